//! What the broker loop shares with the source and the sink of a served step.

use futures::task::AtomicWaker;
use tokio::sync::Notify;

use super::in_flight::InFlight;
use crate::engine::Mutex;

/// Where the broker loop and the step's ends meet.
pub(super) struct Shared {
    pub(super) in_flight: Mutex<InFlight>,
    /// Notified when the step has changed the items in flight.
    pub(super) broker_loop: Notify,
    /// Woken when an item may start, and when the step's results have room or the broker loop is done.
    pub(super) source: AtomicWaker,
    pub(super) sink: AtomicWaker,
}
