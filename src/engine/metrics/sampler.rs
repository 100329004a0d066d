//! Which items of a watched step to time, and how often to take a costly look.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Times every slow item, and a random share of the cheap ones, so that the clock costs little.
#[derive(Debug, Default)]
pub(crate) struct Sampler {
    on: bool,
    /// Items to let pass before the next sample.
    skip: u32,
    /// How many items the next sample stands for, less one.
    skipped: u32,
    /// A running mean of the samples, in nanoseconds, which a run of cheap items has to earn.
    typical: Option<f32>,
    samples: Vec<(Duration, u32)>,
}

impl Sampler {
    /// One item is timed in about this much running time.
    const SPACING_NANOS: f32 = 20_000.0;
    const MAX_SKIP: f32 = 64.0;

    pub(crate) fn switch(&mut self, on: bool) {
        self.on = on;
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.on
    }

    /// Whether to time the item that is about to run.
    #[inline]
    pub(crate) fn is_due(&mut self) -> bool {
        if !self.on {
            return false;
        }
        let due = self.skip == 0;
        self.skip = self.skip.saturating_sub(1);
        due
    }

    /// What [`is_due`](Self::is_due) would say, without counting the item.
    #[inline]
    pub(crate) fn is_next_due(&self) -> bool {
        self.on && self.skip == 0
    }

    /// Lets up to `most` items pass untimed, and says how many.
    #[inline]
    pub(crate) fn pass(&mut self, most: usize) -> usize {
        if !self.on {
            return most;
        }
        let passed = most.min(self.skip as usize);
        self.skip -= passed as u32;
        passed
    }

    /// How many items the one that is due stands for.
    pub(crate) fn weight(&self) -> u32 {
        self.skipped + 1
    }

    pub(crate) fn record(&mut self, time: Duration) {
        self.samples.push((time, self.weight()));
        self.space_out(time);
    }

    /// Chooses the next item to time, given the `time` of the last.
    pub(crate) fn space_out(&mut self, time: Duration) {
        let nanos = time.as_secs_f32() * 1e9;
        let typical = 0.875 * self.typical.unwrap_or(1e3 * Self::SPACING_NANOS) + 0.125 * nanos;
        self.typical = Some(typical);
        // Random gaps cannot fall into step with a pattern in the input.
        let mean_gap = (Self::SPACING_NANOS / typical).min(Self::MAX_SKIP) as u32;
        self.skip = fastrand::u32(0..=2 * mean_gap);
        self.skipped = self.skip;
    }

    /// About how many nanoseconds an item takes.
    pub(crate) fn typical(&self) -> f64 {
        self.typical.map_or(0.0, f64::from)
    }

    pub(crate) fn has_samples(&self) -> bool {
        !self.samples.is_empty()
    }

    /// Each sample, with the number of items that it stands for.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = (Duration, u32)> {
        self.samples.drain(..)
    }
}

/// Lets a rare event always through, and a frequent one now and then.
#[derive(Debug)]
pub(crate) struct Throttle {
    origin: Instant,
    /// In nanoseconds, as are the others.
    interval: u64,
    burst: u64,
    /// The time up to which the allowance is used.
    used: AtomicU64,
}

impl Throttle {
    /// One event an `interval`, and `burst` more after a lull.
    pub(crate) fn new(interval: Duration, burst: u64) -> Self {
        let interval = interval.as_nanos() as u64;
        Self { origin: Instant::now(), interval, burst: burst * interval, used: 0.into() }
    }

    pub(crate) fn allows(&self, now: Instant) -> bool {
        let now = now.saturating_duration_since(self.origin).as_nanos() as u64;
        let take = |used: u64| (used <= now + self.burst).then(|| used.max(now) + self.interval);
        self.used.fetch_update(Relaxed, Relaxed, take).is_ok()
    }
}
