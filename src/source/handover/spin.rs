//! A short busy wait, for when the other thread is likely to answer sooner than a wake-up would.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Waits in vain make the next ones rarer, so a busy or single core loses next to nothing.
#[derive(Debug, Default)]
pub(super) struct Spinner {
    /// Waits to leave out, and how many were left out after the last failure.
    skip: u32,
    penalty: u32,
}

impl Spinner {
    const MAX_PENALTY: u32 = 256;

    /// Whether to wait this time.
    pub(super) fn is_due(&mut self) -> bool {
        let due = self.skip == 0;
        self.skip = self.skip.saturating_sub(1);
        due
    }

    /// Waits until `counter` is no longer `seen`, but no longer than `limit`.
    pub(super) fn wait(&mut self, counter: &AtomicU64, seen: u64, limit: Duration) {
        let started = Instant::now();
        while counter.load(Relaxed) == seen {
            if started.elapsed() > limit {
                self.penalty = (2 * self.penalty).clamp(1, Self::MAX_PENALTY);
                self.skip = self.penalty;
                return;
            }
            std::hint::spin_loop();
        }
        self.penalty /= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_in_vain_become_rare() {
        let (mut spinner, counter, mut waits) = (Spinner::default(), AtomicU64::new(0), 0);
        for _ in 0..10_000 {
            if spinner.is_due() {
                spinner.wait(&counter, 0, Duration::ZERO);
                waits += 1;
            }
        }
        assert!((30..50).contains(&waits), "{waits}");
    }
}
