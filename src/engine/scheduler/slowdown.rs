//! Notices that items have turned large, sooner than their flow can show it.
//!
//! A window waits for two horizons before it believes that the flow has slowed, as its consumer
//! may only have lost its core. But memory does not grow while small items stand still.

use std::time::Instant;

use super::tuning::*;

#[derive(Debug, Default)]
pub(super) struct Slowdown {
    /// Items that have left since the flow was last seen to keep up with the window.
    passed: usize,
    measure_at: Option<Instant>,
    /// The resident size when the flow was found to be slow.
    resident_before: Option<usize>,
}

impl Slowdown {
    /// Notes that `count` items have left.
    pub(super) fn pass(&mut self, count: usize) {
        self.passed = self.passed.saturating_add(count);
    }

    /// Whether memory has grown while far fewer items passed than a `window` of this size expects.
    pub(super) fn fills_memory(
        &mut self,
        now: Instant,
        window: usize,
        resident: impl FnOnce() -> Option<usize>,
    ) -> bool {
        if self.passed > window / SLOWDOWN_SHARE {
            *self = Self::default();
        }
        if now < *self.measure_at.get_or_insert(now + SLOWDOWN_TIME) {
            return false;
        }
        let bytes = resident();
        self.measure_at = Some(now + if bytes.is_some() { MEASURE_EVERY } else { MEASURE_RETRY });
        bytes.is_some_and(|bytes| {
            bytes.saturating_sub(*self.resident_before.get_or_insert(bytes)) >= SIGNIFICANT_BYTES
        })
    }
}
