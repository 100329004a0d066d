//! What passes the turn, and what a new worker is told.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::process::sys::Offsets;

/// The parent's turn bytes.
pub(crate) mod request {
    /// The mailbox holds part of a message; answer [`FULL`](super::reply::FULL).
    pub(crate) const PIECE: u8 = b'p';
    /// It holds the rest of a message, which like all others starts with [`Loans`](super::Loans).
    /// Then come a [`Hello`](super::Hello), [`Settings`](super::Settings) and the value of `with`.
    pub(crate) const START: u8 = b's';
    /// The same for a batch of items, each after its length.
    pub(crate) const BATCH: u8 = b'b';
    /// The same for a batch whose running times are wanted.
    pub(crate) const WATCHED_BATCH: u8 = b'w';
    /// The same with nothing in it, for a fold's result.
    pub(crate) const FLUSH: u8 = b'l';
    /// The same for the status that `on_done` gets.
    pub(crate) const FINISH: u8 = b'f';
    /// The mailbox has been emptied; go on.
    pub(crate) const CONTINUE: u8 = b'g';
    /// The same, but end the running `flat_map` item.
    pub(crate) const CANCEL_ITEM: u8 = b'x';
}

/// The worker's turn bytes. Those from 128 up belong to `sys`.
pub(crate) mod reply {
    pub(crate) const FULL: u8 = b'F';
    /// A `flat_map` has run out of credit.
    pub(crate) const CREDIT: u8 = b'C';
    /// The request is carried out, as far as the tickets allowed.
    pub(crate) const DONE: u8 = b'D';
    /// There are notices to read. This one does not pass the turn.
    pub(crate) const NOTICES: u8 = b'N';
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

/// What a new worker is to watch, and to pass on.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) max_memory: Option<usize>,
    /// The most verbose level of `tracing` that the program wants.
    pub(crate) max_level: String,
}

/// The blocks of shared memory that go with a message.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Loans {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) gone_segments: Vec<u32>,
    /// Their files follow on the channel, in this order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) new_segments: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) blocks: Vec<Loan>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Loan {
    pub(crate) id: u64,
    pub(crate) place: Place,
    /// Nobody in the parent will read the block, unless the worker sends it back.
    pub(crate) is_writable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) segment: u32,
    pub(crate) offset: usize,
    pub(crate) len: usize,
}
