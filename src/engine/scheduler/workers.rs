//! What each worker is doing.

use std::ops::Range;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Vacant,
    /// Starting, ending or pulling from upstream.
    Away,
    /// Waiting to be woken for work.
    Idle,
    /// Woken, and not here yet.
    Notified,
    Busy,
    /// Busy with items that are known to be quick.
    Quick,
    /// Waiting for room for the results of a `flat_map`.
    AwaitingCredit,
    /// Waiting for a place in a later step.
    AwaitingLoan,
}

#[derive(Debug)]
struct Slot {
    activity: Activity,
    /// The worker has been spawned, and has not yet come for items.
    starting: bool,
    /// Covers the items of its batch, and with [`Activity::AwaitingCredit`] begins at the one
    /// that runs.
    items: Range<u64>,
    /// How many items a multiplexing worker runs.
    running: usize,
    /// When the batch was taken and how many of its items have ended, if it shows their speed.
    timing: Option<(Instant, usize)>,
    /// When the worker last took items or credit.
    visited: Option<Instant>,
    /// The batch holds more than the running item, so a tick must look at it.
    reclaimable: bool,
    listed_idle: bool,
    listed_reclaimable: bool,
}

#[derive(Debug, Default)]
pub(super) struct Workers {
    slots: Vec<Slot>,
    /// How many slots there are for each [`Activity`].
    counts: [usize; 8],
    running: usize,
    /// Workers that have not reached `on_done`, and those that are in it.
    active: usize,
    exiting: usize,
    /// Slots that may be idle, reclaimable or awaiting credit. Each knows whether it really is.
    idle: Vec<usize>,
    reclaimable: Vec<usize>,
    awaiting_credit: Vec<usize>,
}

impl Workers {
    pub(super) fn slots(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn count(&self, activity: Activity) -> usize {
        self.counts[activity as usize]
    }

    pub(super) fn live(&self) -> usize {
        self.slots.len() - self.count(Activity::Vacant)
    }

    pub(super) fn working(&self) -> usize {
        self.count(Activity::Busy) + self.count(Activity::Quick)
    }

    pub(super) fn active(&self) -> usize {
        self.active
    }

    pub(super) fn exiting(&self) -> usize {
        self.exiting
    }

    /// How many items the multiplexing workers run.
    pub(super) fn running(&self) -> usize {
        self.running
    }

    pub(super) fn is_any_starting(&self) -> bool {
        self.slots.iter().any(|slot| slot.starting)
    }

    pub(super) fn activity(&self, slot: usize) -> Activity {
        self.slots.get(slot).map_or(Activity::Vacant, |slot| slot.activity)
    }

    /// The workers whose batch may hold item `seq`.
    pub(super) fn holding(&self, seq: u64) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(move |&slot| self.slots[slot].items.contains(&seq))
    }

    pub(super) fn first_vacant(&self) -> usize {
        let is_vacant = |slot: &Slot| slot.activity == Activity::Vacant;
        let reused =
            (self.count(Activity::Vacant) > 0).then(|| self.slots.iter().position(is_vacant));
        reused.flatten().unwrap_or(self.slots.len())
    }

    pub(super) fn set(&mut self, index: usize, activity: Activity) {
        let slot = &mut self.slots[index];
        self.counts[slot.activity as usize] -= 1;
        self.counts[activity as usize] += 1;
        slot.activity = activity;
        if activity == Activity::Idle && !std::mem::replace(&mut slot.listed_idle, true) {
            self.idle.push(index);
        }
    }

    pub(super) fn set_running(&mut self, slot: usize, running: usize) {
        self.running -= std::mem::replace(&mut self.slots[slot].running, running);
        self.running += running;
    }

    /// Fills a vacant slot, or the next new one.
    pub(super) fn spawn(&mut self, slot: usize, activity: Activity) {
        if slot == self.slots.len() {
            self.counts[Activity::Vacant as usize] += 1;
            self.slots.push(Slot {
                activity: Activity::Vacant,
                starting: false,
                items: 0..0,
                running: 0,
                timing: None,
                visited: None,
                reclaimable: false,
                listed_idle: false,
                listed_reclaimable: false,
            });
        }
        debug_assert_eq!(self.activity(slot), Activity::Vacant);
        self.set(slot, activity);
        self.slots[slot].starting = true;
        self.active += 1;
    }

    /// Says whether the worker was idle, and so must be woken.
    pub(super) fn notify(&mut self, slot: usize) -> bool {
        let idle = self.activity(slot) == Activity::Idle;
        if idle {
            self.set(slot, Activity::Notified);
        }
        idle
    }

    /// Notifies the worker that was busy last, as its caches are the warmest.
    pub(super) fn notify_any(&mut self) -> Option<usize> {
        while let Some(slot) = self.idle.pop() {
            self.slots[slot].listed_idle = false;
            if self.notify(slot) {
                return Some(slot);
            }
        }
        None
    }

    pub(super) fn begin_batch(&mut self, slot: usize, items: Range<u64>, now: Instant) {
        self.slots[slot].items = items;
        self.slots[slot].timing.get_or_insert((now, 0));
    }

    /// The worker has taken items or credit, and goes on.
    pub(super) fn resume(&mut self, index: usize, quick: bool, reclaimable: bool, now: Instant) {
        self.set(index, if quick { Activity::Quick } else { Activity::Busy });
        let slot = &mut self.slots[index];
        (slot.visited, slot.reclaimable) = (Some(now), reclaimable);
        if reclaimable && !std::mem::replace(&mut slot.listed_reclaimable, true) {
            self.reclaimable.push(index);
        }
    }

    pub(super) fn count_ended(&mut self, slot: usize, items: usize) {
        self.slots[slot].timing.iter_mut().for_each(|(_, ended)| *ended += items);
    }

    /// The batch has waited for something, so its time says nothing of the next one's.
    pub(super) fn stop_timing(&mut self, slot: usize) {
        self.slots[slot].timing = None;
    }

    pub(super) fn since_visit(&self, slot: usize, now: Instant) -> Duration {
        self.slots[slot].visited.map_or(Duration::ZERO, |at| now.saturating_duration_since(at))
    }

    /// Whether a worker has been busy for `delay` without a visit.
    pub(super) fn is_any_late(&self, now: Instant, delay: Duration) -> bool {
        let works = |slot: &usize| matches!(self.activity(*slot), Activity::Busy | Activity::Quick);
        (0..self.slots.len()).filter(works).any(|slot| self.since_visit(slot, now) >= delay)
    }

    /// Gives how many items the batch had and how long they took, if that shows their speed.
    pub(super) fn end_batch(&mut self, index: usize, now: Instant) -> Option<(usize, Duration)> {
        self.set(index, Activity::Away);
        let slot = &mut self.slots[index];
        (slot.reclaimable, slot.starting, slot.items) = (false, false, 0..0);
        slot.timing.take().map(|(since, ended)| (ended, now.saturating_duration_since(since)))
    }

    /// The items of a multiplexing worker outlast its batch, so their time runs on.
    pub(super) fn time_from(&mut self, slot: usize, since: Instant) {
        self.slots[slot].timing = Some((since, 0));
    }

    pub(super) fn await_credit(&mut self, slot: usize, seq: u64) {
        self.slots[slot].items.start = seq;
        self.reclaimed(slot);
        if self.activity(slot) != Activity::AwaitingCredit {
            self.set(slot, Activity::AwaitingCredit);
            self.awaiting_credit.push(slot);
        }
    }

    /// Offers `grant` each worker that awaits credit, with its item. Those it accepts are busy.
    pub(super) fn offer_credit(&mut self, mut grant: impl FnMut(usize, u64) -> bool) {
        let mut awaiting = std::mem::take(&mut self.awaiting_credit);
        awaiting.retain(|&slot| {
            let waits = self.activity(slot) == Activity::AwaitingCredit;
            let granted = waits && grant(slot, self.slots[slot].items.start);
            if granted {
                self.set(slot, Activity::Busy);
            }
            waits && !granted
        });
        self.awaiting_credit = awaiting;
    }

    pub(super) fn may_have_reclaimable(&self) -> bool {
        !self.reclaimable.is_empty()
    }

    /// The workers whose batch can be reclaimed, and is at least `delay` old.
    pub(super) fn overdue(&mut self, now: Instant, delay: Duration) -> Vec<usize> {
        self.reclaimable.retain(|&slot| {
            self.slots[slot].listed_reclaimable = self.slots[slot].reclaimable;
            self.slots[slot].reclaimable
        });
        let late = |slot: &usize| self.since_visit(*slot, now) >= delay;
        self.reclaimable.iter().copied().filter(late).collect()
    }

    /// The batch is down to the running item.
    pub(super) fn reclaimed(&mut self, slot: usize) {
        self.slots[slot].reclaimable = false;
    }

    /// The worker takes no more items, and goes to its `on_done`.
    pub(super) fn exit(&mut self, slot: usize) {
        self.set(slot, Activity::Away);
        self.slots[slot].starting = false;
        self.active -= 1;
        self.exiting += 1;
    }

    pub(super) fn vacate(&mut self, slot: usize) {
        self.set(slot, Activity::Vacant);
        self.exiting -= 1;
    }
}
