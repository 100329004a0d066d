//! How many items a step or a queue may hold.
//!
//! That is its window, and extra room for items that are *held back*: they wait for an earlier
//! result, for their key or for another branch, and would keep out the very items that could run.
//! Nothing says what an item owns on the heap, so the extra room is judged by how the program's
//! resident memory grows as it fills.

use std::time::Instant;

use super::tuning::*;
use super::window::Window;

#[derive(Debug)]
pub(crate) struct Budget {
    window: Window,
    /// How many held-back items do not count against the window, now and at most.
    extra: usize,
    max_extra: usize,
    /// The largest size that held-back items were seen to have, and the resident size before them.
    /// It is a maximum because memory that is freed and used again shows no growth.
    learned: Option<ItemSize>,
    stall: Option<Stall>,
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
    /// The first measurement: the items held back, and the resident size.
    baseline: Option<(usize, usize)>,
    /// The items held back at the last measurement.
    measured: usize,
}

impl Budget {
    /// `max_extra` is ignored for a fixed window, which is exact.
    pub(crate) fn new(window: Window, max_extra: usize) -> Self {
        let max_extra = if window.is_fixed() { 0 } else { max_extra };
        Self { window, extra: 0, max_extra, learned: None, stall: None }
    }

    /// The window's size.
    pub(crate) fn size(&self) -> usize {
        self.window.size()
    }

    pub(crate) fn set_floor(&mut self, floor: usize) {
        self.window.set_floor(floor);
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
    }

    /// Notes that held-back items have moved on. Memory that grows now may be the consumer's.
    pub(crate) fn end_stall(&mut self) {
        self.stall = None;
    }

    /// Sizes the window and the extra room anew. `resident` gives the program's resident bytes,
    /// and is seldom called.
    pub(crate) fn adapt(
        &mut self,
        now: Instant,
        held_back: usize,
        resident: impl FnOnce() -> Option<usize>,
    ) {
        self.window.adapt(now);
        if held_back == 0 || self.max_extra == 0 {
            return self.end_stall();
        }
        let first = Stall { measure_at: now + MEASURE_EVERY, baseline: None, measured: 0 };
        let stall = self.stall.get_or_insert(first);
        if now < stall.measure_at || held_back == stall.measured {
            return;
        }
        let Some(resident) = resident() else {
            self.max_extra = 0;
            return;
        };
        (stall.measure_at, stall.measured) = (now + MEASURE_EVERY, held_back);
        let is_first = stall.baseline.is_none();
        let (items_before, resident_before) = *stall.baseline.get_or_insert((held_back, resident));
        let (added, growth) =
            (held_back.saturating_sub(items_before), resident.saturating_sub(resident_before));
        if is_first {
            // The memory was given back, so the items can be measured afresh.
            self.learned.take_if(|size| resident < size.resident_before + SIGNIFICANT_BYTES);
        } else if growth >= SIGNIFICANT_BYTES && added > 0 {
            let size = self.learned.get_or_insert(ItemSize { bytes: 0, resident_before });
            size.bytes = size.bytes.max(growth.div_ceil(added));
        }
        let affordable = self.learned.map_or(usize::MAX, |size| {
            (HELD_BACK_BYTES / size.bytes).saturating_sub(self.window.size())
        });
        // Never by more than has been measured, so that large items show before there are many.
        self.extra = self.extra.max(2 * added + 1).min(affordable).min(self.max_extra);
    }

    /// When to [`adapt`](Self::adapt) again, if that may make room although nothing else happens.
    pub(crate) fn deadline(&self, held_back: usize) -> Option<Instant> {
        let stall = self.stall.filter(|stall| stall.measured != held_back)?;
        (self.extra < held_back.min(self.max_extra)).then_some(stall.measure_at)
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
    fn room_that_small_items_earned_is_lost_to_large_ones() {
        let mut budget = Budget::new(Window::adaptive(6, 8), 500);
        fill(&mut budget, 100, 0);
        assert!(fill(&mut budget, 4 << 20, 0) <= 10);
    }
}
