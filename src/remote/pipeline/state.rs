//! The decisions of one run of a remote step. Nothing here waits, sends or reads a clock.
//!
//! An item is kept until it has ended, and is sent again if the broker turns out not to have it.
//! So nothing depends on the broker's store, or on a worker's guess that this run is dead.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::batching::{self, Batching};
use super::items::{Items, Location, Orphan, QUIET};
use super::publishes::Publishes;
use super::results::ResultSender;
use super::tracker::{Holder, Outcome};
use super::window::{Cost, SendWindow};
use crate::Error;
use crate::remote::failure::{Cause, Failure, FailureStreak};
use crate::remote::nats::{QueueLimits, QueueState};
use crate::remote::wire::{self, Answer, BATCH_ID, Batch, Decision, Ending, Entry, Report, Work};

pub(crate) const ACTION: &str = "queue an item";
const TICK: Duration = Duration::from_millis(250);

/// What the run must do. Each but the last is answered by the method that it names.
pub(crate) enum Action {
    /// Put a message into the queue: [`RunState::confirmed`].
    Publish { number: u64, message: Bytes },
    /// [`RunState::uploaded`].
    Upload { id: u64, body: Bytes, cost: Cost },
    /// [`RunState::removed`].
    Remove(Orphan),
    /// Ask what the queue holds, and perhaps whether anybody serves it: [`RunState::audited`].
    Audit { look_for_workers: bool },
    /// Tell the workers that these items are not wanted.
    Withdraw(Vec<u64>),
}

pub(crate) struct Settings {
    pub(crate) job: &'static str,
    pub(crate) timeout: Option<Duration>,
    pub(crate) give_up_after: Duration,
    pub(crate) queue: QueueLimits,
    pub(crate) object_capacity: u64,
}

pub(crate) struct RunState {
    job: &'static str,
    timeout: Option<Duration>,
    items: Items,
    publishes: Publishes,
    batching: Batching,
    refusals: FailureStreak,
    actions: Vec<Action>,
    withdrawn: Vec<u64>,
    /// The bytes of the uploads that are under way.
    uploading: u64,
    /// What was queued when the audit that is under way began.
    auditing: Option<Vec<(u64, Location)>>,
    next_tick: Instant,
    last_audit: Instant,
    last_report: Instant,
    /// When an item last ended, or the store last turned out to be full.
    last_change: Instant,
    /// The queue may hold messages of items that have ended.
    has_strays: bool,
    warned_unserved: bool,
    warned_full: bool,
}

impl RunState {
    pub(crate) fn new(settings: Settings, now: Instant) -> Self {
        let Settings { job, timeout, give_up_after, queue, object_capacity } = settings;
        Self {
            job,
            timeout,
            items: Items::new(SendWindow::new(queue, object_capacity, now)),
            publishes: Publishes::default(),
            batching: Batching::default(),
            refusals: FailureStreak::new(job, ACTION, give_up_after),
            actions: Vec::new(),
            withdrawn: Vec::new(),
            uploading: 0,
            auditing: None,
            next_tick: now + TICK,
            last_audit: now,
            last_report: now,
            last_change: now,
            has_strays: false,
            warned_unserved: false,
            warned_full: false,
        }
    }

    pub(crate) fn submit(&mut self, id: u64, bytes: Bytes, sender: ResultSender, now: Instant) {
        self.items.add(id, bytes, sender, now);
    }

    pub(crate) fn resume(&mut self, id: u64) {
        if self.items.location(id) == Some(Location::Parked) {
            self.items.send_again(id);
        }
    }

    pub(crate) fn withdraw(&mut self, id: u64) {
        if self.items.by_id.get(&id).is_some_and(|item| item.sent_before) {
            self.withdrawn.push(id);
            self.has_strays = true;
        }
        self.items.end(id, Ok(()));
    }

    /// Whether the queue may hold anything of the run's.
    pub(crate) fn may_have_queued(&self) -> bool {
        self.has_strays || !self.items.window.is_empty()
    }

    /// The numbers in the stream of the messages with unfinished items.
    pub(crate) fn queued_seqs(&self) -> Vec<u64> {
        let seqs = self.items.by_id.values().filter_map(|item| match item.location {
            Location::Queued { seq, .. } => Some(seq),
            _ => None,
        });
        BTreeSet::from_iter(seqs).into_iter().collect()
    }

    pub(crate) fn has_unconfirmed(&self) -> bool {
        !self.publishes.is_empty()
    }

    /// When to call [`poll`](Self::poll) again, if nothing happens before.
    pub(crate) fn deadline(&self, now: Instant) -> Instant {
        let resume = self.items.window.paused_until().filter(|until| *until > now);
        resume.map_or(self.next_tick, |until| until.min(self.next_tick))
    }

    /// Gives what there is to do, or the reason to give up. `up_since` is when the connection was
    /// last made, if it is up.
    pub(crate) fn poll(
        &mut self,
        up_since: Option<Instant>,
        now: Instant,
    ) -> Result<Vec<Action>, Failure> {
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            up_since.into_iter().for_each(|up_since| self.tick(up_since, now));
        }
        self.refusals.check(up_since, now)?;
        if up_since.is_some() {
            while self.send_next(now) {}
        }
        if !self.withdrawn.is_empty() {
            self.actions.push(Action::Withdraw(std::mem::take(&mut self.withdrawn)));
        }
        self.actions.extend(self.items.orphans.drain(..).map(Action::Remove));
        Ok(std::mem::take(&mut self.actions))
    }

    fn tick(&mut self, up_since: Instant, now: Instant) {
        let alive =
            self.items.by_id.iter().map(|(id, it)| (*id, it.tracker.check_alive(up_since, now)));
        for (id, crashed) in alive.filter(|(_, alive)| alive.is_err()).collect::<Vec<_>>() {
            self.has_strays = true;
            self.items.end(id, crashed);
        }
        for number in self.publishes.lost(now) {
            self.confirmed(number, Err(Failure::timed_out()), now);
        }
        if self.items.window.excess() > 0 && now - self.last_change > QUIET / 2 {
            self.last_change = now;
            self.items.evict();
        } else if self.items.window.excess() == 0 {
            self.items.window.tick(!self.items.due.is_empty(), now);
        }
        if self.items.by_id.is_empty() {
            self.refusals.succeeded();
        }

        let in_doubt =
            || self.refusals.is_failing() || self.items.by_id.values().any(|it| it.is_quiet(now));
        if self.auditing.is_none() && now - self.last_audit > QUIET / 2 && in_doubt() {
            self.auditing = Some(self.items.queued());
            let look_for_workers = !self.warned_unserved && now - self.last_report > QUIET;
            self.actions.push(Action::Audit { look_for_workers });
        }
    }

    /// Sends the oldest item that is due, and those that can share its message.
    fn send_next(&mut self, now: Instant) -> bool {
        let Some((id, cost)) = self.charge_next(now, |_, _| true) else { return false };
        let Some(item) = self.items.by_id.get_mut(&id) else { return false };
        let again = std::mem::replace(&mut item.sent_before, true);
        let work = Work { again, timeout: self.timeout, item: item.bytes.clone() };
        self.has_strays |= again;
        if cost.is_object {
            item.location = Location::Uploading;
            self.uploading += cost.bytes;
            self.actions.push(Action::Upload { id, body: work.write().into(), cost });
            return true;
        }
        item.cost = Some(cost);

        let (mut ids, mut size) = (vec![id], Batch::FRAME + Batch::ITEM_FRAME + work.item.len());
        let max_items = if again { 1 } else { self.batching.max_items(now) };
        let max_size = batching::MAX_BYTES.min(self.items.window.max_message());
        while ids.len() < max_items
            && let Some((id, cost)) = self.charge_next(now, |len, sent_before| {
                !sent_before && size + Batch::ITEM_FRAME + len <= max_size
            })
            && let Some(item) = self.items.by_id.get_mut(&id)
        {
            (item.sent_before, item.cost) = (true, Some(cost));
            size += Batch::ITEM_FRAME + item.bytes.len();
            ids.push(id);
        }
        let message = if ids.len() == 1 {
            work.message(id)
        } else {
            let mut batch = Batch::new(self.publishes.next_number(), self.timeout);
            ids.iter().for_each(|id| batch.add(*id, &self.items.by_id[id].bytes));
            batch.finish()
        };
        self.publish(ids, message, now);
        true
    }

    /// Takes the oldest item that is due, if the window has room and `fits` likes its size and past.
    fn charge_next(
        &mut self,
        now: Instant,
        fits: impl Fn(usize, bool) -> bool,
    ) -> Option<(u64, Cost)> {
        let Items { by_id, due, window, .. } = &mut self.items;
        let item = &by_id[due.first()?];
        let cost = window.cost(Work::FRAME + item.bytes.len());
        let unconfirmed = self.publishes.bytes() + self.uploading;
        if fits(item.bytes.len(), item.sent_before) && window.try_charge(cost, unconfirmed, now) {
            return due.pop_first().map(|id| (id, cost));
        }
        None
    }

    fn publish(&mut self, ids: Vec<u64>, message: Bytes, now: Instant) {
        let number = self.publishes.next_number();
        for id in &ids {
            if let Some(item) = self.items.by_id.get_mut(id) {
                (item.location, item.in_batch) = (Location::Sent(number), ids.len() > 1);
            }
        }
        self.publishes.add(ids, message.len(), now);
        self.actions.push(Action::Publish { number, message });
    }

    /// Takes the place that the stream has given to a message, or why it has not.
    pub(crate) fn confirmed(&mut self, number: u64, stored: Result<u64, Failure>, now: Instant) {
        let Some(ids) = self.publishes.remove(number, now) else { return };
        match &stored {
            Ok(_) => {
                self.refusals.succeeded();
                self.items.window.accepted();
            }
            Err(failure) => self.refused(failure.clone(), now),
        }
        for id in ids {
            let item = self.items.by_id.get_mut(&id);
            match (item.filter(|item| item.location == Location::Sent(number)), &stored) {
                (Some(item), &Ok(seq)) => {
                    (item.location, item.tracker.heard) = (Location::Queued { number, seq }, now);
                }
                (Some(_), Err(_)) => self.items.send_again(id),
                (None, _) => {}
            }
        }
    }

    fn refused(&mut self, error: Failure, now: Instant) {
        let full = error.cause == Cause::Full;
        self.items.window.refused(full, now);
        if full {
            self.last_change = now;
            if !std::mem::replace(&mut self.warned_full, true) {
                let job = self.job;
                tracing::warn!(target: "pipeln", job, %error, "the broker is full; sending less at once");
            }
        }
        self.refusals.failed(error, now);
    }

    /// Takes the name of an item's object, or why there is none.
    pub(crate) fn uploaded(
        &mut self,
        id: u64,
        cost: Cost,
        name: Result<String, Failure>,
        now: Instant,
    ) {
        self.uploading -= cost.bytes;
        let item =
            self.items.by_id.get_mut(&id).filter(|item| item.location == Location::Uploading);
        match (name, item) {
            (Ok(name), Some(item)) => {
                let message = wire::stored(id, &name);
                (item.cost, item.object) = (Some(cost), Some(name));
                self.publish(vec![id], message, now);
            }
            (Ok(name), None) => self.items.orphans.push(Orphan { name, cost, held: None }),
            (Err(failure), Some(_)) if failure.cause == Cause::TooLarge => {
                self.items.window.release(cost);
                self.refusals.succeeded();
                let cause = format!("the broker has no room for an item: {failure}");
                self.items.end(id, Err(Error::failed(cause)));
            }
            (Err(failure), Some(_)) => {
                self.refused(failure, now);
                self.items.window.release(cost);
                self.items.send_again(id);
            }
            (Err(_), None) => self.items.window.release(cost),
        }
    }

    pub(crate) fn removed(&mut self, cost: Cost) {
        self.items.window.release(cost);
    }

    pub(crate) fn audited(
        &mut self,
        state: Result<QueueState, Failure>,
        unserved: bool,
        now: Instant,
    ) {
        let (job, queued) = (self.job, self.auditing.take().unwrap_or_default());
        self.last_audit = now;
        if unserved && !std::mem::replace(&mut self.warned_unserved, true) {
            tracing::warn!(target: "pipeln", job, "nobody serves the job; its items wait");
        }
        let state = match state {
            Ok(state) => state,
            Err(failure) => return self.refusals.failed(failure, now),
        };
        self.items.window.queue = state.limits;
        if self.items.due.is_empty() && self.publishes.is_empty() && self.uploading == 0 {
            self.refusals.succeeded();
        }
        let lost = self.items.lost(queued, &state, now);
        if !lost.is_empty() {
            tracing::warn!(
                target: "pipeln", job, items = lost.len(),
                "the broker has lost items, or they have passed its `max_age`; sending them again"
            );
        }
        lost.into_iter().for_each(|id| self.items.send_again(id));
    }

    /// Takes a worker's report, with the time that it gives for an item.
    pub(crate) fn report(
        &mut self,
        Report { worker, lease, entries }: Report,
        item_time: Option<Duration>,
        up_since: Instant,
        now: Instant,
    ) -> Answer {
        // A queue that is full while workers are at it only holds the pipeline back.
        self.refusals.succeeded();
        (self.last_report, self.warned_unserved) = (now, false);
        self.batching.observe(item_time, now);
        let by = Holder { worker, lease };
        let decide = |(id, entry)| self.decide(id, entry, by, up_since, now);
        Answer(entries.into_iter().map(decide).collect())
    }

    fn decide(
        &mut self,
        id: u64,
        entry: Entry,
        by: Holder,
        up_since: Instant,
        now: Instant,
    ) -> Decision {
        let Some(item) = self.items.by_id.get_mut(&id) else {
            if id & BATCH_ID != 0 {
                self.unbatch(id & !BATCH_ID);
            }
            return Decision::Settled;
        };
        let outcome = match entry {
            Entry::Claim { delivery, alone } => {
                item.tracker.claimed(by, (delivery, alone), up_since, now)
            }
            Entry::Progress(progress) => {
                let is_last = matches!(progress.ending, Some(Ending::Done | Ending::Failed(..)));
                if is_last && item.object.is_some() {
                    item.tracker.sender.hold();
                }
                item.tracker.progressed(by, progress, now)
            }
            Entry::Returned { delivery } => {
                if item.in_batch {
                    item.tracker.returned(delivery);
                    self.items.send_again(id);
                }
                return Decision::Settled;
            }
        };
        match outcome {
            Outcome::Open(decision) => return decision,
            Outcome::Parked => self.items.park(id),
            Outcome::Over(outcome) => {
                self.last_change = now;
                self.items.end(id, outcome);
            }
        }
        Decision::Settled
    }

    /// Sends singly the items of a batch that a worker could not read.
    fn unbatch(&mut self, batch: u64) {
        let inside = self.items.find(|item| match item.location {
            Location::Sent(number) | Location::Queued { number, .. } => number == batch,
            _ => false,
        });
        inside.into_iter().for_each(|id| self.items.send_again(id));
    }
}
