//! How many items the queues of a splitter may take. It has no item, lock, waker or clock.
//!
//! The fullest queue sets the pace. But one reader may serve several branches, and wait for one
//! that needs more items than the others have room for, as a `batch` does. So while a reader waits
//! for an empty queue and nobody waits for the full ones, their *lead* may grow.

use std::time::{Duration, Instant};

use super::size_check::SizeCheck;
use crate::engine::MAX_CHUNK;
use crate::engine::scheduler::{Budget, Window};

/// How far a branch can always get ahead of the slowest, and how much further at most.
const MIN_LEAD: usize = 16;
const MAX_LEAD: usize = 16_384;
/// After this long unread, a queue may hold [`MIN_LEAD`] more. That grows with the square of the
/// time, so a reader that is only slow gains little, and one that is stuck soon has enough.
const LEAD_TIME: Duration = Duration::from_millis(100);
/// The bounds of the time between two looks at a full queue.
const LOOK_EVERY: (Duration, Duration) = (Duration::from_millis(25), Duration::from_secs(1));
/// How long a queue may hold up the others unread before a warning names it.
const NEGLECT: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
struct Queue {
    /// Its items, and those that its consumer has read ahead.
    held: usize,
    /// Since when it has held up another, unread.
    blocks_since: Option<Instant>,
    warned: bool,
}

pub(super) struct Room {
    budget: Budget,
    exact: bool,
    queues: Vec<Queue>,
    /// In lockstep, the items that have been distributed and not retired. These fill the window.
    unretired: Option<usize>,
    /// How many items beyond the window the queues may hold, as far as memory allows.
    lead: usize,
    /// Since when a reader has waited for queues that nobody reads.
    stuck_since: Option<Instant>,
    size_check: SizeCheck,
}

/// What a consumer whose queue is empty should do besides waiting.
#[derive(Default)]
pub(super) struct Starved {
    /// The queues to warn of.
    pub(super) neglected: Vec<usize>,
    pub(super) pull_at: Option<Instant>,
}

impl Room {
    /// For branches.
    pub(super) fn new(queues: usize, item_bytes: usize) -> Self {
        Self::with_window(queues, Window::adaptive(MIN_LEAD, item_bytes))
    }

    pub(super) fn with_window(queues: usize, window: Window) -> Self {
        let (exact, queues) = (window.is_fixed(), vec![Queue::default(); queues]);
        let (budget, size_check) = (Budget::new(window, MAX_LEAD), SizeCheck::new());
        Self { budget, exact, queues, unretired: None, lead: 0, stuck_since: None, size_check }
    }

    /// For queues whose items fill the window until they are [retired](Self::retire).
    pub(super) fn in_lockstep(queues: usize, window: Window) -> Self {
        Self { unretired: Some(0), ..Self::with_window(queues, window) }
    }

    /// Whether the bound is a promise.
    pub(super) fn is_exact(&self) -> bool {
        self.exact
    }

    fn held(&self) -> usize {
        let fullest = || self.queues.iter().map(|queue| queue.held).max().unwrap_or(0);
        self.unretired.unwrap_or_else(fullest)
    }

    /// The items whose size the budget is to learn: all of them, once there is a lead.
    fn measured(&self) -> usize {
        if self.lead > 0 { self.held() } else { 0 }
    }

    /// How many items to ask upstream for.
    pub(super) fn room(&self) -> usize {
        self.budgeted_room().max(self.size_check.room(self.held())).min(MAX_CHUNK)
    }

    fn budgeted_room(&self) -> usize {
        self.budget.room(self.held(), self.held().min(self.lead))
    }

    /// A wake-up for a sliver of room would cost more than the items that fit into it.
    pub(super) fn is_worth_a_wake_up(&self) -> bool {
        self.room() > (self.budget.size() / 4).min(MAX_CHUNK / 2) / MIN_LEAD * MIN_LEAD
    }

    /// Whether a full queue holds up the others, in a way that time may change.
    pub(super) fn needs_watching(&self) -> bool {
        !self.exact && self.unretired.is_none() && !self.is_worth_a_wake_up()
    }

    pub(super) fn most_to_give(&self, want: usize, spare: usize) -> usize {
        self.budget.most_to_give(want, spare)
    }

    pub(super) fn adapt(&mut self, now: Instant, resident: impl Fn() -> Option<usize>) {
        self.budget.adapt(now, self.measured(), &resident);
        self.budget.excuse_surplus(self.measured());
        let (held, leading) = (self.held(), self.held().min(self.lead));
        let lacks_memory = self.budgeted_room() == 0 && self.budget.excused(leading) < leading;
        let stuck = self.stuck_since.zip(self.budget.item_bytes()).filter(|_| lacks_memory);
        let Some((stuck_since, item_bytes)) = stuck else {
            return self.size_check.cancel();
        };
        if self.room() > 0 || !self.size_check.is_due(now, stuck_since) {
            return;
        }
        let Some(resident) = resident() else { return self.size_check.cancel() };
        if self.size_check.refutes(now, item_bytes, held, resident) {
            self.budget.forget_item_size();
        }
    }

    /// Notes that upstream has given `items`, and how many of them each queue got.
    pub(super) fn distribute(&mut self, items: usize, shares: impl Iterator<Item = usize>) {
        self.queues.iter_mut().zip(shares).for_each(|(queue, share)| queue.held += share);
        self.unretired.iter_mut().for_each(|held| *held += items);
        self.budget.pass(items);
    }

    pub(super) fn retire(&mut self, items: usize) {
        self.unretired.iter_mut().for_each(|held| *held -= items);
    }

    /// Notes that a queue's consumer has pulled or left, after which the queue holds `held`.
    pub(super) fn read(&mut self, index: usize, held: usize) {
        let before = std::mem::replace(&mut self.queues[index], Queue { held, ..Queue::default() });
        if self.held() < before.held {
            self.budget.end_stall();
            self.size_check.cancel();
        }
        if before.blocks_since.is_some() {
            self.stuck_since = None;
        }
    }

    /// Notes that the consumer of queue `index` has to wait. `is_awaited` says of a queue whether
    /// the reader at the end of its branch is waiting for a result.
    pub(super) fn starve(
        &mut self,
        index: usize,
        now: Instant,
        is_awaited: impl Fn(usize) -> bool,
    ) -> Starved {
        if !self.needs_watching() {
            return Starved::default();
        }
        let (held, mut neglected, mut longest) = (self.held(), Vec::new(), Duration::ZERO);
        for (at, queue) in self.queues.iter_mut().enumerate().filter(|(_, q)| q.held == held) {
            let unread = now - *queue.blocks_since.get_or_insert(now);
            longest = longest.max(unread);
            if unread >= NEGLECT && !std::mem::replace(&mut queue.warned, true) {
                neglected.push(at);
            }
        }
        let mut full = (0..self.queues.len()).filter(|&at| self.queues[at].held == held);
        if longest >= LOOK_EVERY.0 && is_awaited(index) && !full.any(&is_awaited) {
            let stuck = (now - *self.stuck_since.get_or_insert(now)).div_duration_f32(LEAD_TIME);
            self.lead = self.lead.max((MIN_LEAD as f32 * stuck * stuck) as usize).min(MAX_LEAD);
        } else {
            self.stuck_since = None;
        }
        let look_at = now + (longest / 4).clamp(LOOK_EVERY.0, LOOK_EVERY.1);
        let measure_at = self.budget.deadline(self.measured());
        let deadlines = [Some(look_at), measure_at, self.size_check.deadline(held)];
        Starved { neglected, pull_at: deadlines.into_iter().flatten().min() }
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// A broadcast to two queues, on a virtual clock. The consumer of the first takes every item.
    struct World {
        room: Room,
        now: Instant,
        item_bytes: usize,
        /// The items in the second queue, and the most that there were.
        lead: usize,
        peak: usize,
        warnings: usize,
        /// Until when the rest of the program grows, and by how many bytes a millisecond.
        other_growth: (Duration, usize),
        began: Instant,
    }

    impl World {
        fn new(item_bytes: usize) -> Self {
            let now = Instant::now();
            Self {
                room: Room::new(2, 8),
                now,
                began: now,
                other_growth: Default::default(),
                item_bytes,
                lead: 0,
                peak: 0,
                warnings: 0,
            }
        }

        /// The first consumer pulls until it is `need` ahead, or until `time` has passed.
        fn run_ahead(&mut self, need: usize, time: Duration, second_is_awaited: bool) {
            let until = self.now + time;
            while self.lead < need && self.now < until {
                let (lasts, rate) = self.other_growth;
                let other = (self.now - self.began).min(lasts).as_millis() as usize * rate;
                self.room.adapt(self.now, || Some(self.peak * self.item_bytes + other));
                let items = self.room.room().min(need - self.lead);
                self.room.distribute(items, [items; 2].into_iter());
                self.room.read(0, 0);
                self.lead += items;
                self.peak = self.peak.max(self.lead);
                self.now += Duration::from_micros(10) * items as u32;
                if items == 0 {
                    let starved = self.room.starve(0, self.now, |at| at == 0 || second_is_awaited);
                    self.warnings += starved.neglected.len();
                    let at = starved.pull_at.expect("a starved consumer has a deadline");
                    self.now = at.max(self.now + Duration::from_micros(10)).min(until);
                }
            }
        }

        fn read_second(&mut self, items: usize) {
            self.lead -= items.min(self.lead);
            self.room.read(1, self.lead);
        }
    }

    fn run(seed: u64) {
        let (rng, minute) = (&mut Rng::with_seed(seed), Duration::from_secs(60));
        // One reader zips a branch that has batches with one that has none.
        let (mut world, batch) = (World::new(1 << rng.u8(3..11)), rng.usize(1..4_000));
        for round in 0..4 {
            let began = world.now;
            world.run_ahead(batch, minute, false);
            assert_eq!(world.lead, batch, "the reader hangs");
            assert!(world.now - began < if round == 0 { NEGLECT } else { LEAD_TIME });
            world.read_second(batch);
        }

        // The same while the rest of the program grows, which passes for the items' size.
        let (mut world, batch) = (World::new(1 << rng.u8(3..11)), rng.usize(1..4_000));
        world.other_growth = (Duration::from_millis(rng.u64(..5_000)), 1 << rng.u8(10..21));
        world.run_ahead(batch, minute, false);
        assert_eq!(world.lead, batch, "the reader hangs");

        // The same after a stretch in which both kept up, and the window grew deep.
        let mut world = World::new(1 << rng.u8(3..11));
        for _ in 0..rng.usize(..400) {
            world.run_ahead(world.room.room(), minute, false);
            world.read_second(usize::MAX);
        }
        world.run_ahead(batch, minute, false);
        assert_eq!(world.lead, batch, "the reader hangs");

        // A branch with a slow step, or with a reader that pauses briefly, sets the pace.
        let (mut world, has_slow_step) = (World::new(8), rng.bool());
        for _ in 0..40 {
            let pause = Duration::from_millis(rng.u64(20..if has_slow_step { 9_000 } else { 120 }));
            world.run_ahead(usize::MAX, pause, has_slow_step);
            world.read_second(1);
        }
        assert!(
            world.peak <= if has_slow_step { MIN_LEAD + 8 } else { 3 * MIN_LEAD },
            "{}",
            world.peak
        );

        // Large items gain nothing from a reader that keeps pausing for long.
        let mut world = World::new(1 << rng.u8(14..21));
        for _ in 0..40 {
            world.run_ahead(usize::MAX, Duration::from_millis(rng.u64(..5_000)), false);
            world.read_second(rng.usize(1..4));
        }
        assert!(world.peak * world.item_bytes <= 64 << 20, "{}", world.peak);

        // A branch that nobody reads is named once, and holds a bounded number of bytes.
        let mut world = World::new(1 << rng.u8(3..21));
        world.run_ahead(usize::MAX, minute, false);
        assert!(
            world.peak <= 2 * MAX_LEAD && world.peak * world.item_bytes <= 64 << 20,
            "{}",
            world.peak
        );
        assert_eq!(world.warnings, 1);
    }

    #[test]
    fn simulated_branches_get_a_longer_lead_only_when_their_reader_is_stuck() {
        crate::seeds::for_each(300, run);
    }
}
