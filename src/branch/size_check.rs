//! Tests the size that the items of a stuck queue were judged to have.
//!
//! That size is the growth of the whole program while they came in. If something else grew
//! meanwhile, a few small items pass for all the memory that a queue may have, and a reader that
//! needs more of them would wait for ever. So now and then more are let in, one sample at a time,
//! until memory grows as their size predicts. If it never does, the size was wrong.

use std::time::{Duration, Instant};

use crate::engine::scheduler::tuning::HELD_BACK_BYTES;

/// How long a reader is stuck before the first check. Each check doubles that, so a queue that is
/// never read gains little.
const FIRST_AFTER: Duration = Duration::from_millis(250);
/// A sample has items of this size together, which the resident size is fine enough to show.
const SAMPLE_BYTES: usize = 1 << 20;
/// How long upstream has to replace the items of a sample, which it may have made long before.
const SAMPLE_TIME: Duration = Duration::from_millis(25);

pub(super) struct SizeCheck {
    after: Duration,
    sample: Option<Sample>,
}

struct Sample {
    /// How many items the queue may hold with it.
    until: usize,
    ends_at: Instant,
    /// The resident size that would bear the items' size out: half of the predicted growth.
    expected: usize,
    /// The growth that was predicted for all samples of this check.
    predicted: usize,
}

impl SizeCheck {
    pub(super) fn new() -> Self {
        Self { after: FIRST_AFTER, sample: None }
    }

    /// How many items the running check lets in beside `held`.
    pub(super) fn room(&self, held: usize) -> usize {
        self.sample.as_ref().map_or(0, |sample| sample.until.saturating_sub(held))
    }

    /// When the running check can go on, if its sample has come in.
    pub(super) fn deadline(&self, held: usize) -> Option<Instant> {
        self.sample.as_ref().filter(|sample| held >= sample.until).map(|sample| sample.ends_at)
    }

    pub(super) fn is_due(&self, now: Instant, stuck_since: Instant) -> bool {
        self.sample.as_ref().map_or(now - stuck_since >= self.after, |sample| now >= sample.ends_at)
    }

    /// Begins a check, or takes it on. Says whether `item_bytes` has turned out too large.
    pub(super) fn refutes(
        &mut self,
        now: Instant,
        item_bytes: usize,
        held: usize,
        resident: usize,
    ) -> bool {
        let predicted = match self.sample.take() {
            None => {
                self.after = self.after.saturating_mul(2);
                0
            }
            Some(sample) if resident >= sample.expected => return false,
            // Earlier samples may have fitted into memory that the queue's old items had freed.
            Some(sample) if sample.predicted >= HELD_BACK_BYTES => return true,
            Some(sample) => sample.predicted,
        };
        let items = SAMPLE_BYTES.div_ceil(item_bytes);
        self.sample = Some(Sample {
            until: held + items,
            ends_at: now + SAMPLE_TIME,
            expected: resident + items * item_bytes / 2,
            predicted: predicted + items * item_bytes,
        });
        false
    }

    pub(super) fn cancel(&mut self) {
        self.sample = None;
    }
}
