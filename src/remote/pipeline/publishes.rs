//! The messages that have gone to the queue, and that the broker has yet to confirm.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// A message is taken to be lost this long after those before it were confirmed, with more for
/// its bytes on a slow link.
const TIMEOUT: Duration = Duration::from_secs(3);
const SLOWEST_BYTES_PER_SECOND: u64 = 128 << 10;

struct Publish {
    ids: Vec<u64>,
    bytes: u64,
    sent: Instant,
}

#[derive(Default)]
pub(super) struct Publishes {
    /// By their number, which is never used again.
    open: BTreeMap<u64, Publish>,
    next_number: u64,
    bytes: u64,
    /// When the oldest was last confirmed. Later ones say nothing of one that they have passed.
    advanced: Option<Instant>,
}

impl Publishes {
    pub(super) fn next_number(&self) -> u64 {
        self.next_number
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// When the newest of them was sent.
    pub(super) fn last_sent(&self) -> Option<Instant> {
        self.open.last_key_value().map(|(_, publish)| publish.sent)
    }

    /// Notes a message with these items, under the [next number](Self::next_number).
    pub(super) fn add(&mut self, ids: Vec<u64>, bytes: usize, now: Instant) {
        self.bytes += bytes as u64;
        self.open.insert(self.next_number, Publish { ids, bytes: bytes as u64, sent: now });
        self.next_number += 1;
    }

    /// Gives the items of a message that has been answered or lost, unless it was before.
    pub(super) fn remove(&mut self, number: u64, now: Instant) -> Option<Vec<u64>> {
        let publish = self.open.remove(&number)?;
        self.bytes -= publish.bytes;
        if self.open.first_key_value().is_none_or(|(first, _)| *first > number) {
            self.advanced = Some(now);
        }
        Some(publish.ids)
    }

    pub(super) fn lost(&self, now: Instant) -> Vec<u64> {
        let Some((_, oldest)) = self.open.first_key_value() else { return Vec::new() };
        let timeout = TIMEOUT + Duration::from_secs(oldest.bytes / SLOWEST_BYTES_PER_SECOND);
        if self.advanced.is_some_and(|at| now - at <= timeout) {
            return Vec::new();
        }
        let overdue = self.open.iter().take_while(|(_, publish)| now - publish.sent > timeout);
        overdue.map(|(number, _)| *number).collect()
    }
}
