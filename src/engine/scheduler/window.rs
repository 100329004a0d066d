//! How much to take at once and to hold, judged by how fast items flow.
//!
//! Everything here is sized in time. A buffer that holds a few milliseconds of flow is deep for
//! cheap items, and shallow for large ones, because those are slow to make.

use std::time::{Duration, Instant};

use super::tuning::*;

/// How many items fit into `span`, if `count` of them took `elapsed`.
pub(crate) fn fit(span: Duration, count: usize, elapsed: Duration) -> usize {
    (count as f32 * span.as_secs_f32() / elapsed.as_secs_f32().max(1e-9)) as usize
}

/// How many items a step may hold.
#[derive(Debug)]
pub(crate) struct Window {
    size: usize,
    floor: usize,
    /// 0 if the size is fixed.
    ceiling: usize,
    passed: usize,
    total: usize,
    since: Option<Instant>,
    /// It has not grown since it was [restarted](Self::restart).
    restarted: bool,
}

impl Window {
    pub(crate) fn adaptive(floor: usize, item_bytes: usize) -> Self {
        let ceiling = (MAX_WINDOW_BYTES / item_bytes.max(1)).clamp(1, MAX_WINDOW);
        Self { size: floor, floor, ceiling, passed: 0, total: 0, since: None, restarted: false }
    }

    pub(crate) fn fixed(size: usize) -> Self {
        Self { ceiling: 0, ..Self::adaptive(size, 0) }
    }

    /// The smallest adaptive window for this many workers: one running and about one waiting each.
    pub(crate) fn floor_for(workers: usize) -> usize {
        workers.saturating_add(workers.saturating_add(2).min(SPARE_ITEMS + workers / SPARE_SHARE))
    }

    /// The same for items that are known to be large: only a few workers have one waiting.
    pub(super) fn least_for(workers: usize) -> usize {
        workers.saturating_add(1 + workers / SPARE_SHARE)
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.ceiling == 0
    }

    pub(super) fn is_deep(&self) -> bool {
        self.size > self.floor
    }

    pub(crate) fn set_floor(&mut self, floor: usize) {
        self.floor = floor;
        self.size = self.size.min(self.ceiling).max(floor);
    }

    /// Gives up depth at once, down to the floor. It can be earned again.
    pub(super) fn shrink_to(&mut self, most: usize) {
        self.size = self.size.min(most).max(self.floor);
    }

    /// Gives up all depth, and the flow that had earned it.
    pub(super) fn restart(&mut self) {
        (self.size, self.passed, self.total, self.since) = (self.floor, 0, 0, None);
        self.restarted = true;
    }

    /// Notes that `count` items have left.
    pub(crate) fn pass(&mut self, count: usize) {
        // What was read ahead from the deep window is counted late, and is no flow of today's items.
        let count = if self.restarted { count.min(self.size) } else { count };
        self.passed = self.passed.saturating_add(count);
    }

    /// Sizes the window anew once it has turned over, or has clearly failed to.
    pub(crate) fn adapt(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(*self.since.get_or_insert(now));
        if self.passed < self.size && elapsed < 2 * HORIZON {
            return;
        }
        self.total = self.total.saturating_add(self.passed);
        let earned = self.floor.saturating_add(self.total / PASSES_PER_PLACE);
        let most = earned.min(self.size.saturating_mul(GROWTH)).min(self.ceiling);
        let flow = fit(HORIZON, self.passed, elapsed);
        let is_slow = flow < self.floor.saturating_mul(SLOW_FLOORS);
        self.size = if is_slow { self.floor } else { flow.min(most).max(self.floor) };
        (self.passed, self.since) = (0, Some(now));
        self.restarted &= !self.is_deep();
    }
}

/// How many items a worker takes at once.
#[derive(Debug)]
pub(crate) struct BatchSize {
    size: usize,
    ceiling: usize,
    each: Duration,
    batch_time: Duration,
}

impl BatchSize {
    pub(crate) fn new(batch_time: Duration, item_bytes: usize) -> Self {
        let ceiling = (MAX_BATCH_BYTES / item_bytes.max(1)).clamp(1, MAX_CHUNK);
        Self { size: 1, ceiling, each: SLOW, batch_time }
    }

    pub(crate) fn get(&self) -> usize {
        self.size
    }

    /// The time that an item takes.
    pub(crate) fn each(&self) -> Duration {
        self.each
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.each >= SLOW
    }

    pub(crate) fn observe(&mut self, count: usize, elapsed: Duration) {
        if count > 0 {
            let most = self.size.max(count.saturating_mul(GROWTH)).min(self.ceiling);
            self.size = fit(self.batch_time, count, elapsed).clamp(1, most);
            self.each = elapsed / count.try_into().unwrap_or(u32::MAX);
        }
    }

    /// Takes the items to be slow until they show otherwise.
    pub(crate) fn reset(&mut self) {
        (self.size, self.each) = (1, SLOW);
    }
}
