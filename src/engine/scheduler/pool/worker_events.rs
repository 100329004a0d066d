//! The events that come from a worker, in the order of its life.

use std::time::{Duration, Instant};

use super::{Input, Scheduler};
use crate::engine::scheduler::config::Config;
use crate::engine::scheduler::dispatch::Span;
use crate::engine::scheduler::holdings::Output;
use crate::engine::scheduler::messages::{Action, Claim, Credit, CreditRequest, Load};
use crate::engine::scheduler::tuning::{COMPUTING, MAX_CHUNK, UNLIMITED_WORKERS};
use crate::engine::scheduler::workers::Activity;

impl Scheduler {
    /// The worker has made this, from item `seq` on.
    pub(crate) fn complete(&mut self, slot: usize, seq: u64, output: Output) {
        self.workers.count_ended(slot, output.items);
        self.holdings.complete(seq, output);
    }

    /// The worker will not begin these items.
    pub(crate) fn put_back(&mut self, slot: usize, span: Span) {
        self.dispatch.put_back(slot, span);
    }

    pub(crate) fn return_credit(&mut self, unspent: usize) {
        self.holdings.return_credit(unspent);
    }

    /// The batch has turned out slow, and all but its running item has been collected.
    pub(crate) fn reclaimed(&mut self, slot: usize) {
        self.workers.reclaimed(slot);
        self.batch.reset();
        self.result_batch.reset();
        (self.loans.each, self.flush) = (None, true);
    }

    /// As [`reclaimed`](Self::reclaimed), at the worker's own wish.
    pub(crate) fn stalled(&mut self, slot: usize) {
        self.reclaimed(slot);
        self.workers.stop_timing(slot);
        self.workers.set(slot, Activity::Busy);
    }

    /// All of the batch has been collected. `waited` if an item had to wait for something.
    pub(crate) fn end_batch(&mut self, slot: usize, waited: bool, now: Instant) {
        let timing = self.workers.end_batch(slot, now);
        if waited && self.config.kind.multiplexed {
            return self.end_round(slot, timing.unwrap_or_default(), now);
        }
        match timing.filter(|_| !waited) {
            Some((0, _)) => {}
            Some((items, elapsed)) => {
                self.batch.observe(items, elapsed);
                (self.loans.each, self.loans.stuck_since) = (Some(self.batch.each()), None);
            }
            None => self.flush |= waited,
        }
    }

    /// Items that wait are quick if so many of them end that a wake-up for each round would show.
    fn end_round(&mut self, slot: usize, (ended, elapsed): (usize, Duration), now: Instant) {
        self.workers.time_from(slot, if ended == 0 { now - elapsed } else { now });
        // On one thread a wake-up is cheap, and a paused clock would jump during a delay.
        if ended > 0 && elapsed < COMPUTING * ended as u32 && self.cores() > 1 {
            self.batch.observe(ended, elapsed);
        } else {
            self.flush |= ended > 0;
        }
    }

    /// After [`end_batch`](Self::end_batch): the worker comes back without being woken.
    pub(crate) fn yielded(&mut self, slot: usize) {
        self.workers.set(slot, Activity::Notified);
    }

    /// An idle worker has something else to do before it can take items.
    pub(crate) fn stepped_out(&mut self, slot: usize) {
        self.workers.set(slot, Activity::Away);
    }

    /// After [`end_batch`](Self::end_batch): puts the worker's next items into `spans`. Under
    /// `limit_by`, [`key_answered`](Self::key_answered) must follow for each.
    pub(crate) fn claim(
        &mut self,
        slot: usize,
        load: Load,
        now: Instant,
        spans: &mut Vec<Span>,
    ) -> Claim {
        let Config { kind, ordered, .. } = self.config;
        let front = self.dispatch.front(Some(slot));
        // The oldest item must not be left to workers that wait for it to make room.
        let needed = ordered && kind.flat && front.is_some_and(|seq| self.holdings.is_next(seq));
        let places = self.places(slot).max(usize::from(needed));
        self.set_running(slot, load.running);
        if self.stopped || self.is_done() || places + load.running == 0 {
            return Claim::Exit;
        }
        let free = places.saturating_sub(load.running);
        let taken = if free > 0 && self.can_begin(Some(slot)) {
            self.dispatch.take(slot, self.claim_size(free, load), spans)
        } else {
            0
        };
        let Some((&Span { seq, .. }, last)) = spans.first().zip(spans.last()) else {
            // If there is more to pull, the plan wakes this worker again at once.
            self.workers.set(slot, if free > 0 { Activity::Idle } else { Activity::Busy });
            self.dispatch.leave_unserved(slot);
            return Claim::Wait;
        };

        let end = last.seq + last.len as u64;
        let credit = if kind.flat { self.grant(seq) } else { 0 };
        let several = taken > 1 || credit > 1;
        let quick = several || !self.is_slow();
        if kind.multiplexed {
            // How many of the others have had to wait is known at the next visit.
            self.set_running(slot, load.running + 1);
        }
        self.workers.begin_batch(slot, seq..end, now);
        self.resume(slot, quick, several, now);
        Claim::Run { credit, quick }
    }

    /// With no limit on workers, the window follows the items that run, or they would fill it.
    fn set_running(&mut self, slot: usize, running: usize) {
        self.workers.set_running(slot, running);
        if self.target > UNLIMITED_WORKERS {
            self.fit_windows();
        }
    }

    fn claim_size(&self, free: usize, load: Load) -> usize {
        let mut share = self.fair_share();
        if self.input == Input::Ended {
            share = share.min(self.dispatch.len().div_ceil(self.cores()));
        }
        let batch = self.batch_size().min(share).max(1);
        if !self.config.kind.multiplexed || self.config.kind.unbatched {
            return batch;
        }
        // Items that wait fill the free places. No more are taken than would end meanwhile.
        let waiting = free.min(share.max(1)).min(MAX_CHUNK);
        waiting.max(batch.min(load.passing))
    }

    fn resume(&mut self, slot: usize, quick: bool, several: bool, now: Instant) {
        self.workers.resume(slot, quick, several && self.config.kind.reclaimable, now);
        self.last_visit = Some(now);
    }

    fn grant(&mut self, seq: u64) -> usize {
        self.holdings.grant(seq, self.target, self.result_batch.get())
    }

    /// The limit's answer for a claimed item. One that is refused goes back to its queue.
    pub(crate) fn key_answered(&mut self, slot: usize, span: Span, granted: bool) {
        if !granted {
            self.dispatch.put_back(slot, span);
        }
        self.dispatch.keys().into_iter().for_each(|keys| keys.answer(span.key, granted));
    }

    /// The worker has its batch at last. A tick meanwhile has found nothing to reclaim.
    pub(crate) fn keys_granted(&mut self, slot: usize, several: bool, now: Instant) {
        self.resume(slot, several || !self.is_slow(), several, now);
    }

    /// The limit may have a permit for `key` now.
    pub(crate) fn key_ready(&mut self, key: u64) {
        self.dispatch.keys().into_iter().for_each(|keys| keys.wake(key));
    }

    /// Gives the answer with the credit to add. After `None`, the pool takes back the batch's other
    /// items.
    pub(crate) fn request_credit(
        &mut self,
        slot: usize,
        request: CreditRequest,
        now: Instant,
    ) -> Option<(Credit, usize)> {
        let CreditRequest { seq, made, left, backlog, quick } = request;
        self.result_batch.observe(made, self.workers.since_visit(slot, now));
        let cancelled = self.is_cancelled(seq);
        let more = if left == 0 && !cancelled { self.grant(seq) } else { 0 };
        if left + more == 0 && !cancelled {
            self.workers.await_credit(slot, seq);
            return None;
        }
        self.resume(slot, quick, left + more > 1 || backlog, now);
        Some((if cancelled { Credit::Cancelled } else { Credit::Granted }, more))
    }

    pub(crate) fn is_cancelled(&self, seq: u64) -> bool {
        self.cancelled.contains(&seq)
    }

    /// The worker takes no more items. Says whether it is the last, at the step's end.
    pub(crate) fn exit(&mut self, slot: usize) -> bool {
        self.workers.exit(slot);
        self.workers.set_running(slot, 0);
        let last = self.workers.active() == 0 && (self.stopped || self.is_done());
        if last {
            self.last_worker = Some(slot);
            self.actions.extend(self.stopped.then_some(Action::WakeConsumer));
        }
        last
    }

    /// Whether the last worker may run its `on_done`, as the others have ended theirs.
    pub(crate) fn others_have_left(&self) -> bool {
        self.workers.exiting() == 1
    }

    /// An exiting worker gives a result that stems from all of its items.
    pub(crate) fn add_last_result(&mut self) {
        self.holdings.add_last_result();
    }

    /// The worker is gone.
    pub(crate) fn vacate(&mut self, slot: usize) {
        self.workers.vacate(slot);
        if let Some(last) = self.last_worker.filter(|_| self.others_have_left()) {
            self.actions.push(Action::Wake(last));
        }
        // `autoscale` may have asked for this slot again since it was given up.
        if slot < self.eager_slots() {
            self.spawn(slot, Activity::Away);
        }
    }
}
