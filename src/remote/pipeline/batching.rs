//! How many items to put into one message.
//!
//! A message costs the broker far more than a small item does. But a batch goes to one machine,
//! so only items that workers have found to be quick share one.

use std::time::{Duration, Instant};

/// The running time of a batch: a fraction of what a worker takes ahead.
const BATCH_TIME: Duration = Duration::from_millis(2);
const MAX_ITEMS: usize = 128;
pub(super) const MAX_BYTES: usize = 64 << 10;
/// A batch that is not full waits for the message before it to be confirmed, but no longer than this.
pub(super) const MAX_DELAY: Duration = Duration::from_millis(1);
/// Items go singly for this long after any sign of a worker that cannot read a batch.
const SINGLY_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Batching {
    item_time: Option<Duration>,
    singly_until: Option<Instant>,
}

impl Batching {
    /// Takes the time that a report gives for an item. A worker of the first release gives none.
    pub(super) fn observe(&mut self, item_time: Option<Duration>, now: Instant) {
        self.item_time = item_time;
        if item_time.is_none() {
            self.singly_until = Some(now + SINGLY_FOR);
        }
    }

    pub(super) fn max_items(&self, now: Instant) -> usize {
        match self.item_time {
            Some(time) if self.singly_until.is_none_or(|until| until <= now) => {
                (BATCH_TIME.as_nanos() / time.as_nanos().max(1)).clamp(1, MAX_ITEMS as u128)
                    as usize
            }
            _ => 1,
        }
    }
}
