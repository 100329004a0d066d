//! What a pool holds, and how much more fits.
//!
//! An item has a place in the window from its admission. The result of a `map` inherits that
//! place. The results of a `flat_map` have a window of their own, and are made against credit.

use std::collections::BTreeMap;
use std::time::Instant;

use super::budget::Budget;
use super::config::{Config, Routing};
use super::dispatch::Span;
use super::reorder::Reorder;
use super::tuning::*;
use super::window::Window;

/// How many items have ended, and how many results were made, in some stretch of the input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Output {
    pub(crate) items: usize,
    pub(crate) results: usize,
}

impl Output {
    pub(crate) fn add(&mut self, other: Self) {
        self.items += other.items;
        self.results += other.results;
    }

    fn remove(&mut self, other: Self) {
        self.items -= other.items;
        self.results -= other.results;
    }
}

#[derive(Debug)]
pub(super) struct Holdings {
    config: Config,
    items: Budget,
    /// For the results of a `flat_map`.
    results: Budget,
    reorder: Reorder<Output>,
    /// Every item before this place has come in.
    admitted: u64,
    /// In order: runs of items that a loan has brought in beyond it, and how many in all.
    ahead: BTreeMap<u64, usize>,
    ahead_items: usize,
    unfinished: usize,
    /// Finished ahead of its turn.
    early: Output,
    /// For the consumer. Only a traced step's consumer takes the ends of items.
    ready: Output,
    /// Results that the consumer has taken and that still count until its next pull.
    read_ahead: usize,
    /// Credit that is out with the workers, spent or not.
    granted: usize,
    /// Queued items that wait for their key.
    blocked: usize,
}

impl Holdings {
    pub(super) fn new(config: Config) -> Self {
        let early = config.max_workers.saturating_mul(EARLY_PER_WORKER).min(MAX_WINDOW);
        let early = if config.ordered && config.max_workers > 1 { early } else { 0 };
        let waiting = if config.routing == Routing::ByPermit { WAITING_FOR_KEY } else { 0 };
        let budget = |bytes, max_extra| match config.maxsize {
            Some(_) => Budget::new(Window::fixed(0), 0),
            None => Budget::new(Window::adaptive(0, bytes), max_extra),
        };
        Self {
            config,
            items: budget(config.item_bytes.max(config.result_bytes), early + waiting),
            results: budget(config.result_bytes, early),
            reorder: Reorder::default(),
            admitted: 0,
            ahead: BTreeMap::new(),
            ahead_items: 0,
            unfinished: 0,
            early: Output::default(),
            ready: Output::default(),
            read_ahead: 0,
            granted: 0,
            blocked: 0,
        }
    }

    /// Fits the windows to a number of workers.
    pub(super) fn resize(&mut self, workers: usize) {
        let (floor, least) = match self.config.maxsize {
            Some(maxsize) => [maxsize.saturating_add(workers); 2].into(),
            None => (Window::floor_for(workers), Window::least_for(workers)),
        };
        self.items.set_floor(floor, least);
        self.results.set_floor(floor, least);
    }

    /// `blocked` queued items wait for their key.
    pub(super) fn adapt(
        &mut self,
        now: Instant,
        blocked: usize,
        resident: &dyn Fn() -> Option<usize>,
    ) {
        self.blocked = blocked;
        self.items.adapt(now, self.held_back(), resident);
        if self.config.kind.flat {
            self.results.adapt(now, self.early.results, resident);
        }
    }

    /// When to adapt again, if that may make room.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let results = self.results.deadline(self.early.results);
        self.items.deadline(self.held_back()).into_iter().chain(results).min()
    }

    /// Gives their places in the input to as many of `count` new items as are consecutive there.
    pub(super) fn admit(&mut self, count: usize) -> Span {
        let gap = self.ahead.first_key_value().map(|(seq, _)| (seq - self.admitted) as usize);
        let span = Span::new(self.admitted, gap.map_or(count, |gap| gap.min(count)));
        self.unfinished += span.len;
        self.admitted += span.len as u64;
        while let Some(run) = self.ahead.first_entry().filter(|run| *run.key() == self.admitted) {
            self.admitted += *run.get() as u64;
            self.ahead_items -= run.remove();
        }
        span
    }

    /// Admits items that came with a loan, and gives the place of the first. In order that is
    /// `first`, its place in the step before, and pulls go around them.
    pub(super) fn admit_lent(&mut self, first: u64, count: usize) -> u64 {
        if !self.config.ordered || first == self.admitted || count == 0 {
            return self.admit(count).seq;
        }
        debug_assert!(first > self.admitted, "item {first} has come in before");
        self.ahead.insert(first, count);
        (self.ahead_items, self.unfinished) = (self.ahead_items + count, self.unfinished + count);
        first
    }

    /// Takes in what a worker has made, from item `seq` on.
    pub(super) fn complete(&mut self, seq: u64, output: Output) {
        self.unfinished -= output.items;
        if self.config.kind.flat {
            self.granted -= output.results;
        }
        if self.config.ordered && self.reorder.push(seq, output.items, output).is_none() {
            return self.early.add(output);
        }
        self.release(output);
        if self.config.ordered {
            self.items.end_stall();
            self.results.end_stall();
            while let Some(output) = self.reorder.pop() {
                self.early.remove(output);
                self.release(output);
            }
        }
    }

    fn release(&mut self, output: Output) {
        self.ready.results += output.results;
        if self.config.traced {
            self.ready.items += output.items;
        } else if self.config.kind.flat {
            self.items.pass(output.items);
        } else {
            self.items.pass(output.items - output.results);
        }
    }

    /// Ends the consumer's read-ahead, and says how many results it may take.
    pub(super) fn begin_take(&mut self, want: usize, spare: usize) -> usize {
        let used = std::mem::take(&mut self.read_ahead);
        self.result_budget_mut().pass(used);
        self.result_budget().most_to_give(want, spare)
    }

    /// The consumer has taken this, with room for `want` results.
    pub(super) fn end_take(&mut self, taken: Output, want: usize) {
        let Config { traced, maxsize, kind, .. } = self.config;
        self.ready.remove(taken);
        // With no queue, a worker goes on only when the consumer has dealt with its last result,
        // and so has had the chance to cancel the item.
        let lockstep = traced && kind.flat && maxsize == Some(0);
        self.read_ahead = if lockstep { taken.results } else { taken.results.saturating_sub(want) };
        self.items.pass(taken.items);
        if !traced || kind.flat {
            let left = taken.results - self.read_ahead;
            self.result_budget_mut().pass(left);
        }
    }

    /// Takes in a result that stems from no one item.
    pub(super) fn add_last_result(&mut self) {
        self.ready.results += 1;
    }

    fn result_budget(&self) -> &Budget {
        if self.config.kind.flat { &self.results } else { &self.items }
    }

    fn result_budget_mut(&mut self) -> &mut Budget {
        if self.config.kind.flat { &mut self.results } else { &mut self.items }
    }

    pub(super) fn window(&self) -> usize {
        self.items.size()
    }

    pub(super) fn unfinished(&self) -> usize {
        self.unfinished
    }

    pub(super) fn has_ready(&self) -> bool {
        self.ready != Output::default()
    }

    pub(super) fn is_reading_ahead(&self) -> bool {
        self.read_ahead > 0
    }

    /// Whether enough is ready to be worth waking the consumer for.
    pub(super) fn has_gathered(&self) -> bool {
        self.ready.results.max(self.ready.items) >= self.result_budget().size() / GATHER_SHARE
    }

    pub(super) fn unread(&self) -> usize {
        self.ready.results + self.read_ahead
    }

    /// The places in the window that are taken.
    pub(super) fn held(&self) -> usize {
        let inherited = !self.config.kind.flat && !self.config.traced;
        let done = if inherited { self.unread() } else { self.ready.items };
        self.unfinished + self.early.items + done
    }

    fn held_back(&self) -> usize {
        self.early.items + self.blocked
    }

    /// How many items may be pulled. Those that are ahead must not keep out the ones that they
    /// wait for.
    pub(super) fn room(&self) -> usize {
        let held = self.held() - self.ahead_items;
        self.items.room(held, self.held_back().saturating_sub(self.ahead_items).min(held))
    }

    /// How many items may come with a loan, beside those that other loans have `reserved`.
    pub(super) fn room_to_lend(&self, reserved: usize) -> usize {
        self.items.room(self.held() + reserved, self.held_back())
    }

    /// Whether the results of item `seq` would be ready at once.
    pub(super) fn is_next(&self, seq: u64) -> bool {
        !self.config.ordered || seq == self.reorder.next()
    }

    /// Whether item `seq` may begin. Items that were let in while the window was deep wait once
    /// it has shrunk, in case their results are large.
    pub(super) fn may_begin(&self, seq: u64) -> bool {
        let early = if self.is_next(seq) { 0 } else { self.early.results };
        self.config.kind.flat || self.items.room(self.unread() + early, early) > 0
    }

    /// Gives up to `most` credit to the one of `workers` that runs item `seq`.
    pub(super) fn grant(&mut self, seq: u64, workers: usize, most: usize) -> usize {
        let (size, ordered) = (self.results.size(), self.config.ordered);
        let early = self.early.results - self.results.excused(self.early.results);
        let used = self.unread() + self.granted + early;
        let free = if !self.is_next(seq) {
            // Later items leave room for the one that they wait for.
            (size - size / OLDEST_SHARE).max(workers).min(size - 1).saturating_sub(used)
        } else if ordered && self.config.maxsize.is_none() {
            // They may have filled a window that has shrunk since.
            size.saturating_sub(self.unread())
        } else {
            // The window shrinks with `autoscale` too; that must not stall the oldest item.
            size.saturating_sub(used).max(usize::from(ordered && self.unread() == 0))
        };
        let share = (size / workers.saturating_mul(GRANTS_PER_WORKER)).max(1);
        let credit = free.min(most).min(share);
        self.granted += credit;
        credit
    }

    pub(super) fn return_credit(&mut self, unspent: usize) {
        self.granted -= unspent;
    }
}
