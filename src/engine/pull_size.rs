//! How much to pull, and how long to run inside a pull, for a consumer that has no window.

use std::time::Instant;

use super::scheduler::fit;
use super::scheduler::tuning::SLOW;

/// How many items to ask for at once, for a consumer that has no window.
#[derive(Debug)]
pub(crate) struct PullSize {
    size: usize,
    counted: usize,
    total: usize,
    since: Instant,
}

impl PullSize {
    /// Half the largest chunk, so that the step before has room to go on.
    const MAX: usize = 2048;
    /// The size grows by one for this many items, so that a short burst does not deepen it.
    const PASSES_PER_PLACE: usize = 32;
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
        let earned = (self.total / Self::PASSES_PER_PLACE).clamp(1, Self::MAX);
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
    /// Between looks at the clock. So many large results can be made before any is noticed.
    const LAP: usize = 16;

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
