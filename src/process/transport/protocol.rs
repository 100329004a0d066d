//! What passes the turn, and what a new worker is told.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::process::sys::Offsets;

/// The parent's turn bytes.
pub(crate) mod request {
    /// The mailbox holds part of a message; answer [`FULL`](super::reply::FULL).
    pub(crate) const PIECE: u8 = b'p';
    /// It holds the rest of a message: a [`Hello`](super::Hello) the first time.
    pub(crate) const START: u8 = b's';
    /// The same for a batch of items, each after its length.
    pub(crate) const BATCH: u8 = b'b';
    /// The same for a batch whose running times are wanted.
    pub(crate) const WATCHED_BATCH: u8 = b'w';
    /// The same for the status that `on_done` gets.
    pub(crate) const FINISH: u8 = b'f';
    /// The mailbox has been emptied; go on.
    pub(crate) const CONTINUE: u8 = b'g';
    /// The same, but end the running `flat_map` item.
    pub(crate) const CANCEL_ITEM: u8 = b'x';
}

/// The worker's turn bytes.
pub(crate) mod reply {
    pub(crate) const FULL: u8 = b'F';
    /// A `flat_map` has run out of credit.
    pub(crate) const CREDIT: u8 = b'C';
    /// The request is carried out, as far as the tickets allowed.
    pub(crate) const DONE: u8 = b'D';
}

/// Tells a new worker what it is.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) serve: Offsets,
    pub(crate) start: Offsets,
    pub(crate) done: Option<Offsets>,
    pub(crate) verb: Offsets,
    pub(crate) index: usize,
    pub(crate) count: usize,
    pub(crate) flat: bool,
    pub(crate) timeout: Option<Duration>,
    /// End the batch at a failure, so that a retry runs before later items.
    pub(crate) halt: bool,
}
