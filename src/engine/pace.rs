//! How much to take at once and to hold, judged by how fast items flow.
//!
//! Everything here is sized in time. A buffer that holds a few milliseconds of flow is deep for
//! cheap items, and shallow for large ones, because those are slow to make.

use std::time::{Duration, Instant};

/// The most items that move in one pull.
pub(crate) const MAX_CHUNK: usize = 4096;

/// Work that takes this long an item gains nothing from batching.
const SLOW: Duration = Duration::from_millis(1);

/// How many items fit into `span`, if `count` of them took `elapsed`.
fn fit(span: Duration, count: usize, elapsed: Duration) -> usize {
    (count as f32 * span.as_secs_f32() / elapsed.as_secs_f32().max(1e-9)) as usize
}

/// How many items a step may hold.
#[derive(Debug)]
pub(crate) struct Window {
    size: usize,
    floor: usize,
    ceiling: usize,
    passed: usize,
    total: usize,
    since: Instant,
}

impl Window {
    /// How much of the flow an adaptive window holds.
    const HORIZON: Duration = Duration::from_millis(6);
    const MAX_ITEMS: usize = 16_384;
    const MAX_BYTES: usize = 4 << 20;

    pub(crate) fn adaptive(floor: usize, item_bytes: usize) -> Self {
        let ceiling = Self::MAX_ITEMS.min(Self::MAX_BYTES / item_bytes.max(1));
        Self { size: floor, floor, ceiling, passed: 0, total: 0, since: Instant::now() }
    }

    pub(crate) fn fixed(size: usize) -> Self {
        Self { ceiling: 0, ..Self::adaptive(size, 0) }
    }

    /// The smallest adaptive window for this many workers: one running and about one waiting each.
    pub(crate) fn floor_for(workers: usize) -> usize {
        workers.saturating_add(workers.saturating_add(2).min(32 + workers / 4))
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.ceiling == 0
    }

    pub(crate) fn set_floor(&mut self, floor: usize) {
        self.floor = floor;
        self.size = self.size.min(self.ceiling).max(floor);
    }

    /// Notes that `count` items have left.
    pub(crate) fn pass(&mut self, count: usize) {
        self.passed = self.passed.saturating_add(count);
    }

    /// Sizes the window anew once it has turned over, or has clearly failed to.
    pub(crate) fn adapt(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.since);
        if self.passed < self.size && elapsed < 2 * Self::HORIZON {
            return;
        }
        self.total = self.total.saturating_add(self.passed);
        // Filling the steps downstream looks like a fast flow too, so depth has to be earned.
        let earned = self.floor.saturating_add(self.total / 8).min(self.size.saturating_mul(4));
        let size = fit(Self::HORIZON, self.passed, elapsed).min(earned);
        self.size = size.min(self.ceiling).max(self.floor);
        (self.passed, self.since) = (0, now);
    }
}

/// How many items a worker takes at once.
#[derive(Debug)]
pub(super) struct Pace {
    batch: usize,
    each: Duration,
    slice: Duration,
}

impl Pace {
    /// Batches are to take about `slice`.
    pub(super) fn new(slice: Duration) -> Self {
        Self { batch: 1, each: SLOW, slice }
    }

    pub(super) fn batch(&self) -> usize {
        self.batch
    }

    /// The time that an item takes.
    pub(super) fn each(&self) -> Duration {
        self.each
    }

    pub(super) fn is_slow(&self) -> bool {
        self.each >= SLOW
    }

    pub(super) fn observe(&mut self, count: usize, elapsed: Duration) {
        if count > 0 {
            let most = self.batch.max(count.saturating_mul(4)).min(MAX_CHUNK);
            self.batch = fit(self.slice, count, elapsed).clamp(1, most);
            self.each = elapsed / count.try_into().unwrap_or(u32::MAX);
        }
    }

    pub(super) fn reset(&mut self) {
        *self = Self::new(self.slice);
    }
}

/// How many items to ask for at once, for a consumer that has no window.
#[derive(Debug)]
pub(crate) struct PullSize {
    size: usize,
    counted: usize,
    total: usize,
    since: Instant,
}

impl PullSize {
    const MAX: usize = 2048;
    /// Reading the clock for each lone item would cost more than a cheap step does.
    const MIN_COUNT: usize = 16;

    pub(crate) fn new() -> Self {
        Self { size: 1, counted: 0, total: 0, since: Instant::now() }
    }

    /// Call when the items counted so far are used up.
    #[inline]
    pub(crate) fn size(&mut self) -> usize {
        if self.counted >= self.size.max(Self::MIN_COUNT) {
            self.adapt();
        }
        self.size
    }

    #[inline]
    pub(crate) fn count(&mut self, items: usize) {
        self.counted += items;
    }

    fn adapt(&mut self) {
        let now = Instant::now();
        self.total = self.total.saturating_add(self.counted);
        let earned = (self.total / 32).clamp(1, Self::MAX);
        self.size = fit(SLOW, self.counted, now - self.since).clamp(1, earned);
        (self.counted, self.since) = (0, now);
    }
}

/// Ends a run of the user's code inside one pull when it has turned slow.
pub(crate) struct Stopwatch {
    started: Option<Instant>,
    done: usize,
    next_look: usize,
}

impl Stopwatch {
    /// Between looks at the clock.
    const LAP: usize = 64;

    #[inline]
    pub(crate) fn new() -> Self {
        Self { started: None, done: 0, next_look: 2 }
    }

    /// How many items may run before the next look.
    #[inline]
    pub(crate) fn lap(&self) -> usize {
        self.next_look - self.done
    }

    /// Counts `items`, and says whether it is time to hand over what there is.
    #[inline]
    pub(crate) fn is_up(&mut self, items: usize) -> bool {
        self.done += items;
        if self.done < self.next_look {
            return false;
        }
        self.next_look = self.done + self.done.min(Self::LAP);
        let now = Instant::now();
        now - *self.started.get_or_insert(now) >= SLOW
    }
}
