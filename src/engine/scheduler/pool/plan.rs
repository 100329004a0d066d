//! Who must be woken or spawned, given the state alone.
//!
//! A wake-up costs as much as a thousand cheap items. While items are quick, one that can wait
//! is put off until enough has gathered. Whatever is put off asks for a tick, which bounds the wait.

use std::time::{Duration, Instant};

use super::{Input, Scheduler};
use crate::engine::metrics::Occupancy;
use crate::engine::scheduler::config::Routing;
use crate::engine::scheduler::messages::Action;
use crate::engine::scheduler::tuning::{EARLY_TICK_SHARE, MAX_NOTIFIED, UNLIMITED_WORKERS};
use crate::engine::scheduler::workers::Activity;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Planned {
    All,
    SomePutOff,
}

/// How soon a tick may come that is due `delay` after `now`, and is no deadline.
pub(crate) fn earliest_tick(now: Instant, delay: Duration) -> Instant {
    now + delay / EARLY_TICK_SHARE
}

impl Scheduler {
    /// Adds what follows from the events since the last call to `actions`. `resident` gives the
    /// program's resident bytes.
    pub(crate) fn plan(
        &mut self,
        now: Instant,
        resident: &dyn Fn() -> Option<usize>,
        actions: &mut Vec<Action>,
    ) {
        if !self.stopped {
            self.holdings.adapt(now, self.dispatch.blocked(), resident);
            self.plan_credit();
            self.plan_borrowers(now);
            let planned = [self.plan_workers(), self.plan_consumer()];
            let ticks =
                planned.contains(&Planned::SomePutOff) || self.workers.may_have_reclaimable();
            self.plan_tick(now, ticks);
        }
        actions.append(&mut self.actions);
    }

    /// Asks for a tick at the next deadline, or within the longest delay if the pool `ticks`.
    fn plan_tick(&mut self, now: Instant, ticks: bool) {
        let delay = self.config.kind.longest_delay;
        let deadline = self.holdings.deadline().into_iter().chain(self.loans.deadline()).min();
        let due = deadline.into_iter().chain(ticks.then(|| now + delay)).min();
        if let Some(latest) = due.filter(|&at| self.tick_at.is_none_or(|set| at < set)) {
            let earliest = if due == deadline { latest } else { earliest_tick(now, delay) };
            self.tick_at = Some(latest);
            self.actions.push(Action::Tick { earliest, latest });
        }
    }

    /// Wakes the workers that can have credit now.
    fn plan_credit(&mut self) {
        let Self { workers, holdings, cancelled, actions, .. } = self;
        let (mut woken, most) = (0, self.result_batch.get());
        workers.offer_credit(|slot, seq| {
            if !cancelled.contains(&seq) {
                // In order, the one that can go on may be anywhere in the list.
                let enough = woken == MAX_NOTIFIED && !self.config.ordered;
                match if enough { 0 } else { holdings.grant(seq, self.target, most) } {
                    0 => return false,
                    credit => actions.push(Action::Grant(slot, credit)),
                }
                woken += 1;
            }
            actions.push(Action::Wake(slot));
            true
        });
    }

    /// Whether an item could begin on the worker in `slot`; with `None`, on any worker.
    pub(super) fn can_begin(&self, slot: Option<usize>) -> bool {
        !self.is_lent_out()
            && self.dispatch.front(slot).is_some_and(|seq| self.holdings.may_begin(seq))
    }

    fn plan_workers(&mut self) -> Planned {
        if self.input == Input::Ended {
            self.wake_feeder();
        }
        if self.is_done() {
            while self.notify_any() {}
            return Planned::All;
        }
        let Self { dispatch, workers, holdings, actions, .. } = self;
        dispatch.serve(|slot, seq| {
            let served = workers.activity(slot) != Activity::Idle || holdings.may_begin(seq);
            actions.extend((served && workers.notify(slot)).then_some(Action::Wake(slot)));
            served
        });

        let (can_begin, can_feed) = (self.can_begin(None), self.can_feed());
        let wanted = match can_begin {
            true => self.dispatch.available(None).div_ceil(self.batch_size()).min(MAX_NOTIFIED),
            false => usize::from(can_feed && self.runs_short(None)),
        };
        let pinned = self.config.routing == Routing::ToWorker;
        let computing = self.batch.each() < self.config.kind.computing_below && !pinned;
        while self.workers.count(Activity::Notified) < wanted {
            let awake = [Activity::Quick, Activity::Notified, Activity::AwaitingLoan]
                .map(|activity| self.workers.count(activity));
            if computing && awake.iter().sum::<usize>() >= self.cores() {
                return Planned::SomePutOff;
            }
            // A pinned worker whose own items cannot begin would not pull.
            if !(pinned && self.dispatch.len() > 0) && self.notify_any() {
                continue;
            }
            let vacant = self.workers.first_vacant();
            let useful = can_begin || self.workers.live() == 0;
            if !(self.config.kind.lazy && useful && vacant < self.target_slots()) {
                break;
            }
            self.spawn(vacant, Activity::Notified);
        }
        if can_feed && self.workers.count(Activity::Notified) == 0 {
            // A worker with quick items is back, and feeds the pool, before the feeder would.
            if !self.batch.is_slow() && self.workers.count(Activity::Quick) > 0 {
                return Planned::SomePutOff;
            }
            self.wake_feeder();
        }
        Planned::All
    }

    fn notify_any(&mut self) -> bool {
        self.workers.notify_any().map(|slot| self.actions.push(Action::Wake(slot))).is_some()
    }

    fn wake_feeder(&mut self) {
        self.actions.extend(std::mem::take(&mut self.feeder_waits).then_some(Action::WakeFeeder));
    }

    fn plan_consumer(&mut self) -> Planned {
        let flush = std::mem::take(&mut self.flush);
        if !self.consumer_waits || !(self.holdings.has_ready() || self.has_ended()) {
            return Planned::All;
        }
        let pulling = matches!(self.input, Input::Pulling { .. });
        let streaming = self.config.kind.flat && self.workers.working() > 0;
        let queued = self.dispatch.len() > self.dispatch.blocked();
        let more_coming =
            queued || pulling || streaming || self.can_feed() || self.loans.is_more_coming();
        let full = self.holdings.has_gathered() || self.workers.count(Activity::AwaitingCredit) > 0;
        if more_coming && !(flush || full || self.is_slow()) {
            return Planned::SomePutOff;
        }
        self.wake_consumer();
        Planned::All
    }

    /// What the workers are doing, for a report.
    pub(crate) fn occupancy(&self) -> Occupancy {
        if self.stopped || self.is_done() {
            return Occupancy::default();
        }
        let multiplexed = self.config.kind.multiplexed;
        let working = if multiplexed { self.workers.running() } else { self.workers.working() };
        let working = working + self.loans.places();
        let mut held_up = self.workers.count(Activity::AwaitingCredit)
            + self.workers.count(Activity::AwaitingLoan);
        let in_use = self.workers.live().max(working);
        let workers = if self.target > UNLIMITED_WORKERS { in_use } else { self.target };
        let idle = workers.saturating_sub(working + held_up);
        let (queued, ended) = (self.dispatch.available(None) > 0, self.input == Input::Ended);
        let blocked = if queued { !self.can_begin(None) } else { self.holdings.room() == 0 };
        let starved = if blocked && !ended { 0 } else { idle };
        held_up += idle - starved;
        let supplied = blocked || ended || queued;
        let stranded = working > 0 && supplied && (self.holdings.unread() == 0 || !blocked);
        let spare = if stranded { idle } else { 0 };
        let (held, capacity) = (self.holdings.held(), self.holdings.window());
        Occupancy { working, starved, held_up, spare, held, capacity }
    }
}
