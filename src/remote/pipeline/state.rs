//! The decisions of one run of a remote step. Nothing here waits, sends or reads a clock.
//!
//! An item is kept until it has ended, and is sent again if the broker turns out not to have it.
//! So nothing depends on the broker's store, or on a worker's guess that this run is dead.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::items::{Items, Location, Orphan, QUIET};
use super::results::ResultSender;
use super::sender::{Action, Sender};
use super::tracker::Holder;
use super::window::{Cost, SendWindow};
use crate::Error;
use crate::remote::failure::{Cause, Failure, FailureStreak};
use crate::remote::nats::{FreeSpace, QueueLimits, QueueState};
use crate::remote::wire::{self, Answer, Decision, Entry, Report, Work};

pub(crate) const ACTION: &str = "queue an item";
const TICK: Duration = Duration::from_millis(250);
/// How long workers have, after `cancel_on`, to say which items they are running.
const REPORT_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct Settings {
    pub(crate) job: &'static str,
    pub(crate) timeout: Option<Duration>,
    pub(crate) give_up_after: Duration,
    pub(crate) queue: QueueLimits,
    pub(crate) object_capacity: u64,
}

pub(crate) struct RunState {
    job: &'static str,
    items: Items,
    sender: Sender,
    refusals: FailureStreak,
    withdrawn: Vec<u64>,
    /// What was queued when the audit that is under way began.
    auditing: Option<Vec<(u64, Location)>>,
    next_tick: Instant,
    last_audit: Instant,
    last_report: Instant,
    /// When an item last ended, or the store last turned out to be full.
    last_change: Instant,
    /// The queue may hold messages of items that have ended.
    has_strays: bool,
    /// Since when only the running items are wanted.
    finishing: Option<Instant>,
    warned_unserved: bool,
    warned_full: bool,
}

impl RunState {
    pub(crate) fn new(settings: Settings, now: Instant) -> Self {
        let Settings { job, timeout, give_up_after, queue, object_capacity } = settings;
        Self {
            job,
            items: Items::new(SendWindow::new(queue, object_capacity, now)),
            sender: Sender { timeout, ..Sender::default() },
            refusals: FailureStreak::new(job, ACTION, give_up_after),
            withdrawn: Vec::new(),
            auditing: None,
            next_tick: now + TICK,
            last_audit: now,
            last_report: now,
            last_change: now,
            has_strays: false,
            finishing: None,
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

    /// From now on nothing is sent or started, and only the running items are waited for.
    pub(crate) fn finish(&mut self, now: Instant) {
        (self.finishing, self.has_strays) = (Some(now), true);
    }

    pub(crate) fn is_finishing(&self) -> bool {
        self.finishing.is_some()
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_finishing() && self.items.by_id.is_empty()
    }

    /// Whether the queue may hold anything of the run's.
    pub(crate) fn may_have_queued(&self) -> bool {
        self.has_strays || self.sender.has_resent || !self.items.window.is_empty()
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
        !self.sender.publishes.is_empty()
    }

    /// When to call [`poll`](Self::poll) again, if nothing happens before.
    pub(crate) fn deadline(&self, now: Instant) -> Instant {
        let waits =
            [self.items.window.paused_until(), self.sender.gathering_until(&self.items, now)];
        waits.into_iter().flatten().filter(|until| *until > now).fold(self.next_tick, Instant::min)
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
        if let Some(since) = self.finishing {
            self.items.cancel_idle(now - since >= REPORT_WAIT, now);
        } else if up_since.is_some() {
            while self.sender.gathering_until(&self.items, now).is_none()
                && self.sender.send_next(&mut self.items, now)
            {}
        }
        self.sender
            .actions
            .extend(self.items.window.nodes.begins_measuring().then_some(Action::Measure));
        if !self.withdrawn.is_empty() {
            self.sender.actions.push(Action::Withdraw(std::mem::take(&mut self.withdrawn)));
        }
        self.sender.actions.extend(self.items.orphans.drain(..).map(Action::Remove));
        Ok(std::mem::take(&mut self.sender.actions))
    }

    fn tick(&mut self, up_since: Instant, now: Instant) {
        let alive =
            self.items.by_id.iter().map(|(id, it)| (*id, it.tracker.check_alive(up_since, now)));
        for (id, crashed) in alive.filter(|(_, alive)| alive.is_err()).collect::<Vec<_>>() {
            self.has_strays = true;
            self.items.end(id, crashed);
        }
        for number in self.sender.publishes.lost(now) {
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
            self.sender.actions.push(Action::Audit { look_for_workers });
        }
    }

    /// Takes the place that the stream has given to a message, or why it has not.
    pub(crate) fn confirmed(&mut self, number: u64, stored: Result<u64, Failure>, now: Instant) {
        let Some(ids) = self.sender.publishes.remove(number, now) else { return };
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
        self.sender.uploading -= cost.bytes;
        let item =
            self.items.by_id.get_mut(&id).filter(|item| item.location == Location::Uploading);
        match (name, item) {
            (Ok(name), Some(item)) => {
                let message = wire::stored(id, &name);
                (item.cost, item.object) = (Some(cost), Some(name));
                self.sender.publish(&mut self.items, vec![id], message, now);
            }
            (Ok(name), None) => self.items.orphans.push(Orphan { name, cost, held: None }),
            (Err(failure), Some(_)) if failure.cause == Cause::TooLarge => {
                self.items.window.release(cost);
                self.too_large(id, &failure);
            }
            (Err(failure), Some(_)) => {
                self.refused(failure, now);
                self.items.window.release(cost);
                self.items.send_again(id);
            }
            (Err(_), None) => self.items.window.release(cost),
        }
    }

    pub(crate) fn measured(&mut self, free: Result<FreeSpace, Failure>, now: Instant) {
        let free = match free {
            Ok(free) => free,
            Err(failure) => {
                self.items.window.nodes.failed(now);
                return self.refusals.failed(failure, now);
            }
        };
        let stored = self.items.window.stored();
        self.items.window.nodes.measured(free, stored, now);
        let Some(&id) = self.items.due.first().filter(|_| stored == 0) else { return };
        let size = self.items.window.cost(Work::FRAME + self.items.by_id[&id].bytes.len()).bytes;
        let why = format!("{size} bytes do not fit (the nodes' `max_file_store`)");
        if size > free.at_best {
            self.too_large(id, &Failure::new(Cause::TooLarge, why));
        } else if size > free.now {
            self.refusals.failed(Failure::new(Cause::Full, why), now);
        }
    }

    fn too_large(&mut self, id: u64, failure: &Failure) {
        self.refusals.succeeded();
        let cause = format!("the broker has no room for an item: {failure}");
        self.items.end(id, Err(Error::failed(cause)));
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
        if self.items.due.is_empty()
            && self.sender.publishes.is_empty()
            && self.sender.uploading == 0
        {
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
        self.sender.batching.observe(item_time, now);
        let by = Holder { worker, lease };
        let before = self.items.by_id.len();
        let decide = |(id, entry)| match entry {
            Entry::Claim { .. } if self.finishing.is_some() => Decision::Settled,
            entry => self.items.decide(id, entry, by, up_since, now),
        };
        let answer = Answer(entries.into_iter().map(decide).collect());
        if self.items.by_id.len() < before {
            self.last_change = now;
        }
        answer
    }
}
