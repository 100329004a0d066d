//! How many items a step or a queue may hold.
//!
//! That is its window, and extra room for items that are *held back*: they wait for an earlier
//! result, for their key or for another branch, and would keep out the very items that could run.
//! Nothing says what an item owns on the heap, so the extra room is judged by how the program's
//! resident memory grows as it fills.

use std::time::Instant;

use super::slowdown::Slowdown;
use super::tuning::*;
use super::window::Window;

#[derive(Debug)]
pub(crate) struct Budget {
    window: Window,
    /// The window's floor, and how far large items may lower it.
    floor: usize,
    least: usize,
    slowdown: Slowdown,
    /// How many held-back items do not count against the window, now and at most.
    extra: usize,
    max_extra: usize,
    stall: Option<Stall>,
    /// What earlier stalls have shown, while it is too little to go by.
    evidence: Sample,
    /// The largest size that held-back items were seen to have, and the resident size before them.
    /// It is a maximum because memory that is freed and used again shows no growth.
    learned: Option<ItemSize>,
}

/// Held-back items and resident bytes, or the growth of both.
#[derive(Clone, Copy, Debug, Default)]
struct Sample {
    items: usize,
    bytes: usize,
}

#[derive(Clone, Copy, Debug)]
struct ItemSize {
    bytes: usize,
    resident_before: usize,
}

/// A stretch in which items are held back and none of them leaves.
#[derive(Clone, Copy, Debug)]
struct Stall {
    measure_at: Instant,
    first: Option<Sample>,
    last: Sample,
}

impl Stall {
    fn growth(&self) -> Sample {
        let first = self.first.unwrap_or_default();
        let bytes = self.last.bytes.saturating_sub(first.bytes);
        Sample { items: self.last.items - first.items, bytes }
    }
}

impl Budget {
    /// `max_extra` is ignored for a fixed window, which is exact.
    pub(crate) fn new(window: Window, max_extra: usize) -> Self {
        let max_extra = if window.is_fixed() { 0 } else { max_extra };
        let (slowdown, evidence) = Default::default();
        let (floor, least) = (window.size(), window.size());
        Self {
            window,
            floor,
            least,
            slowdown,
            extra: 0,
            max_extra,
            stall: None,
            evidence,
            learned: None,
        }
    }

    /// The window's size.
    pub(crate) fn size(&self) -> usize {
        self.window.size()
    }

    /// The window holds `floor` items at least, or as few as `least` that have shown to be large.
    pub(crate) fn set_floor(&mut self, floor: usize, least: usize) {
        (self.floor, self.least) = (floor, least);
        self.fit_floor();
    }

    fn fit_floor(&mut self) {
        self.window.set_floor(self.fitting().clamp(self.least, self.floor));
    }

    /// How many of `held_back` items take no place in the window.
    pub(crate) fn excused(&self, held_back: usize) -> usize {
        held_back.min(self.extra)
    }

    /// How many more items fit beside `held` items, of which `held_back` are held back.
    pub(crate) fn room(&self, held: usize, held_back: usize) -> usize {
        self.size().saturating_sub(held - self.excused(held_back))
    }

    /// How many items to give a consumer that has room for `want` and would read `spare` ahead.
    pub(crate) fn most_to_give(&self, want: usize, spare: usize) -> usize {
        want.saturating_add(spare).min(self.size() / READ_AHEAD_SHARE).max(want)
    }

    /// Notes that `count` items have left.
    pub(crate) fn pass(&mut self, count: usize) {
        self.window.pass(count);
        self.slowdown.pass(count);
    }

    /// Notes that held-back items have moved on. Memory that grows now may be the consumer's.
    pub(crate) fn end_stall(&mut self) {
        let Some(growth) = self.stall.take().map(|stall| stall.growth()) else { return };
        if self.evidence.bytes + growth.bytes >= SIGNIFICANT_BYTES {
            self.evidence = Sample::default();
        } else if growth.bytes > 0 {
            self.evidence.items += growth.items;
            self.evidence.bytes += growth.bytes;
        }
    }

    /// The size that held-back items are taken to have, if they have shown one.
    pub(crate) fn item_bytes(&self) -> Option<usize> {
        self.learned.map(|size| size.bytes)
    }

    /// Measures the items afresh.
    pub(crate) fn forget_item_size(&mut self) {
        (self.learned, self.stall, self.evidence) = (None, None, Sample::default());
        self.fit_floor();
    }

    /// Gives extra room to those of `held_back` that are here already and past the window, as
    /// after it has shrunk. Room is earned as more come in, and none could.
    pub(crate) fn excuse_surplus(&mut self, held_back: usize) {
        let surplus = held_back.saturating_sub(self.size()).min(self.affordable());
        if surplus > self.extra {
            self.extra = surplus;
            self.end_stall();
        }
    }

    /// How many items of the learned size fit into a step's memory.
    fn fitting(&self) -> usize {
        self.learned.map_or(usize::MAX, |size| HELD_BACK_BYTES / size.bytes)
    }

    fn affordable(&self) -> usize {
        self.fitting().saturating_sub(self.size()).min(self.max_extra)
    }

    /// Sizes the window and the extra room anew. `resident` gives the program's resident bytes,
    /// and is seldom called.
    pub(crate) fn adapt(
        &mut self,
        now: Instant,
        held_back: usize,
        resident: impl Fn() -> Option<usize>,
    ) {
        self.window.adapt(now);
        if !self.window.is_deep() {
            self.slowdown = Slowdown::default();
        } else if self.slowdown.fills_memory(now, self.size(), &resident) {
            self.window.restart();
        }
        if self.stall.is_some_and(|stall| held_back < stall.last.items.max(1)) {
            self.end_stall();
        }
        if held_back == 0 || self.max_extra == 0 {
            return;
        }
        let measure_at = now + MEASURE_EVERY;
        let stall =
            self.stall.get_or_insert(Stall { measure_at, first: None, last: Sample::default() });
        if now < stall.measure_at || held_back == stall.last.items {
            return;
        }
        let Some(bytes) = resident() else {
            stall.measure_at = now + MEASURE_RETRY;
            return;
        };
        (stall.measure_at, stall.last) = (measure_at, Sample { items: held_back, bytes });
        if stall.first.is_none() {
            stall.first = Some(stall.last);
            // If their memory was given back, the items can be measured afresh.
            self.learned.take_if(|size| bytes < size.resident_before + SIGNIFICANT_BYTES / 2);
        }
        let growth = stall.growth();
        let mut sample = growth;
        if sample.bytes < SIGNIFICANT_BYTES {
            sample.items += self.evidence.items;
            sample.bytes += self.evidence.bytes;
        }
        if sample.bytes >= SIGNIFICANT_BYTES {
            let resident_before = bytes.saturating_sub(sample.bytes);
            let size = self.learned.get_or_insert(ItemSize { bytes: 0, resident_before });
            size.bytes = size.bytes.max(sample.bytes.div_ceil(sample.items.max(1)));
        }
        self.fit_floor();
        self.window.shrink_to(self.fitting());
        // By no more than has been measured, so that large items show before there are many.
        let earned = self.extra.min(held_back) + 2 * growth.items + 1;
        self.extra = self.extra.max(earned).min(self.affordable());
    }

    /// When to [`adapt`](Self::adapt) again, if that may make room although nothing else happens.
    pub(crate) fn deadline(&self, held_back: usize) -> Option<Instant> {
        let stall = self.stall.filter(|stall| stall.last.items != held_back)?;
        (self.extra <= held_back && self.extra < self.max_extra).then_some(stall.measure_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Holds back items of `bytes` each for as long as there is room, and says how many.
    fn fill(budget: &mut Budget, bytes: usize, reused: usize) -> usize {
        let (start, mut held) = (Instant::now(), 0usize);
        for step in 0..2_000 {
            held += budget.room(held, held).min(2);
            let resident = || Some(held.max(reused) * bytes);
            budget.adapt(start + MEASURE_EVERY * step, held, resident);
        }
        budget.end_stall();
        held
    }

    #[test]
    fn small_items_get_all_the_extra_room_and_an_exact_bound_none() {
        assert_eq!(fill(&mut Budget::new(Window::adaptive(6, 8), 500), 100, 0), 506);
        assert_eq!(fill(&mut Budget::new(Window::fixed(6), 500), 100, 0), 6);
    }

    #[test]
    fn large_items_stay_within_the_bytes_however_often_their_memory_is_reused() {
        let (mut budget, mut most) = (Budget::new(Window::adaptive(6, 8), 500), 0);
        for _ in 0..20 {
            most = most.max(fill(&mut budget, 1 << 20, most));
        }
        assert!((24..=34).contains(&most), "{most}");
    }

    #[test]
    fn room_grows_again_after_memory_could_not_be_measured() {
        let (mut budget, start) = (Budget::new(Window::adaptive(6, 8), 500), Instant::now());
        (0..10).for_each(|step| budget.adapt(start + MEASURE_EVERY * step, 6, || None));
        assert_eq!(budget.room(6, 6), 0);
        assert_eq!(fill(&mut budget, 100, 0), 506);
    }

    /// A budget that a quick flow has made deep, and the time by then.
    fn deep() -> (Budget, Instant) {
        let (mut budget, mut now) = (Budget::new(Window::adaptive(6, 8), 0), Instant::now());
        while budget.size() < MAX_WINDOW {
            now += MEASURE_EVERY;
            budget.pass(budget.size());
            budget.adapt(now, 0, || panic!("a quick flow needs no measuring"));
        }
        (budget, now)
    }

    #[test]
    fn a_short_pause_costs_the_window_only_if_memory_grows() {
        for (growth, size) in [(0, MAX_WINDOW), (4 << 20, 6)] {
            let (mut budget, start) = deep();
            for step in 1..=6 {
                budget.adapt(start + MEASURE_EVERY * step, 0, || Some(step as usize * growth));
            }
            assert_eq!(budget.size(), size);
        }
    }

    #[test]
    fn only_a_new_flow_earns_a_lost_window_back() {
        let (mut budget, mut now) = deep();
        for step in 1..=6 {
            now += MEASURE_EVERY;
            budget.adapt(now, 0, || Some(step << 22));
        }
        let mut pass = |count| {
            now += MEASURE_EVERY;
            budget.pass(count);
            budget.adapt(now, 0, || Some(0));
            budget.size()
        };
        assert_eq!(pass(4_000), 6, "the items that were read ahead before");
        assert_eq!((0..100).map(|_| pass(4_000)).last(), Some(MAX_WINDOW));
    }

    #[test]
    fn large_items_lower_the_floor_until_their_size_is_forgotten() {
        let mut budget = Budget::new(Window::adaptive(0, 8), 500);
        budget.set_floor(18, 12);
        fill(&mut budget, 4 << 20, 0);
        assert_eq!(budget.size(), 12);
        budget.forget_item_size();
        assert_eq!(budget.size(), 18);
    }

    #[test]
    fn room_that_small_items_earned_is_lost_to_large_ones() {
        let mut budget = Budget::new(Window::adaptive(6, 8), 500);
        fill(&mut budget, 100, 0);
        assert!(fill(&mut budget, 4 << 20, 0) <= 10);
    }
}
