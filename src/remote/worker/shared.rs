//! What the broker loop shares with the source and the sink of a served step.

use futures::task::AtomicWaker;
use tokio::sync::Notify;

use super::in_flight::InFlight;
use crate::engine::Mutex;

pub(super) struct Shared {
    pub(super) in_flight: Mutex<InFlight>,
    /// Notified when the step has changed what is in flight.
    pub(super) broker_loop: Notify,
    /// Woken when an item may start.
    pub(super) source: AtomicWaker,
    /// Woken when the step's results have room again, or the broker loop has ended.
    pub(super) sink: AtomicWaker,
    /// The sink too, woken when an item inside the step is no longer wanted.
    pub(super) canceller: AtomicWaker,
}
