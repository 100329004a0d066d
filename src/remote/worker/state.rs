//! A worker's decisions about the broker and the pipelines. Nothing here waits, sends or reads a
//! clock.
//!
//! An item is acknowledged only once its pipeline has settled it, or is gone. Each pipeline has
//! one report under way at a time, which gathers all that has happened since the last.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::in_flight::InFlight;
use super::items::Reported;
use super::messages::{Ack, Delivery};
use super::pull_requests::{PullRequest, PullRequests};
use crate::remote::failure::{Failure, FailureStreak};
use crate::remote::nats::ConsumerLimits;
use crate::remote::wire::{self, Batch, Body, Decision, Ending, Notice, Report, Work};
use crate::{Error, Result};

pub(crate) const ACTION: &str = "get work";
const TICK: Duration = Duration::from_millis(25);
/// The tick of a worker with no items, and the pause after something has failed.
const IDLE_TICK: Duration = Duration::from_millis(250);
const MAX_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// How many ended runs and withdrawn items are remembered, for the sake of messages on their way.
const MAX_ENDED_RUNS: usize = 64;
const MAX_WITHDRAWN: usize = 4096;

/// What the worker must do, and the method of [`WorkerState`] that takes the outcome.
pub(crate) enum Action {
    /// `delivered` and `request_ended`.
    Pull(PullRequest),
    /// `reported`.
    Report { run: u64, report: Report, item_time: Duration },
    /// `downloaded`.
    Download { ticket: u64, name: String },
    /// Make sure that there is a consumer: `repaired`.
    Repair,
    /// Ask how many runs have work in the queue, on behalf of this one: `counted_runs`.
    CountRuns(u64),
    /// Remove all that a dead run has at the broker.
    Purge(u64),
}

/// What became of a report.
pub(crate) enum Outcome {
    /// One for each entry.
    Decisions(Vec<Decision>),
    /// The pipeline has died, or is out of reach.
    Unanswered,
    /// This worker's connection broke, which says nothing of the pipeline.
    Interrupted,
    /// The report is too large for a message, and the object store does not take it.
    Unsendable(Error),
}

pub(crate) struct Settings {
    pub(crate) job: &'static str,
    pub(crate) id: u64,
    pub(crate) give_up_after: Duration,
    pub(crate) max_payload: usize,
    pub(crate) consumer: ConsumerLimits,
}

/// A run that does not answer.
struct Absence {
    since: Instant,
    tried: Instant,
}

enum Consumer {
    Working,
    /// No work is asked for until it has been looked at, which begins at this time.
    InDoubt(Instant),
    Repairing,
}

pub(crate) struct WorkerState {
    job: &'static str,
    id: u64,
    /// The bytes that the entries of a report may take.
    report_room: usize,
    pull_requests: PullRequests,
    consumer: Consumer,
    refusals: FailureStreak,
    actions: Vec<Action>,
    /// The runs to which a report is under way, and what it is about.
    reporting: BTreeMap<u64, Vec<Reported>>,
    absent: BTreeMap<u64, Absence>,
    ended: VecDeque<u64>,
    withdrawn: BTreeSet<(u64, u64)>,
    counting_runs: bool,
    up_since: Instant,
    last_tick: Instant,
    last_heartbeat: Instant,
}

impl WorkerState {
    pub(crate) fn new(settings: Settings, up_since: Instant, now: Instant) -> Self {
        let Settings { job, id, give_up_after, max_payload, consumer } = settings;
        let frame = wire::MAX_HEADERS + wire::HEADER + Report::FRAME;
        Self {
            job,
            id,
            report_room: max_payload.min(Report::MAX_GATHERED).saturating_sub(frame),
            pull_requests: PullRequests::new(consumer, max_payload, now),
            consumer: Consumer::Working,
            refusals: FailureStreak::new(job, ACTION, give_up_after),
            actions: Vec::new(),
            reporting: BTreeMap::new(),
            absent: BTreeMap::new(),
            ended: VecDeque::new(),
            withdrawn: BTreeSet::new(),
            counting_runs: false,
            up_since,
            last_tick: now,
            last_heartbeat: now,
        }
    }

    /// Whether a worker that takes no more items can end.
    pub(crate) fn is_drained(&self, in_flight: &InFlight) -> bool {
        in_flight.is_empty() && !self.pull_requests.are_open()
    }

    /// When to call [`poll`](Self::poll) again, if nothing happens before.
    pub(crate) fn deadline(&self, in_flight: &InFlight) -> Instant {
        self.last_tick + if in_flight.is_empty() { IDLE_TICK } else { TICK }
    }

    /// Gives what there is to do, or the reason to give up. `up_since` is when the connection was
    /// last made, if it is up.
    pub(crate) fn poll(
        &mut self,
        in_flight: &mut InFlight,
        draining: bool,
        up_since: Option<Instant>,
        now: Instant,
    ) -> Result<Vec<Action>, Failure> {
        if draining {
            in_flight.hand_back_all(Ack::Back, |_| true, now);
        }
        let ticks = self.deadline(in_flight) <= now;
        if ticks {
            self.last_tick = now;
        }
        let Some(up_since) = up_since else { return Ok(Vec::new()) };
        if std::mem::replace(&mut self.up_since, up_since) != up_since {
            self.reconnected(in_flight, now);
        }
        if ticks {
            self.tick(in_flight, now);
        }
        self.refusals.check(Some(up_since), now)?;

        let idle = |run: &u64| !self.absent.contains_key(run) && !self.reporting.contains_key(run);
        for run in in_flight.items.runs_with_news().filter(idle).collect::<Vec<_>>() {
            self.report(in_flight, run);
        }
        match self.consumer {
            Consumer::Working if !draining => {
                self.actions.extend(self.pull_requests.fill(in_flight.room()).map(Action::Pull));
            }
            Consumer::InDoubt(from) if from <= now => {
                self.consumer = Consumer::Repairing;
                self.actions.push(Action::Repair);
            }
            _ => {}
        }
        Ok(std::mem::take(&mut self.actions))
    }

    /// What was under way is lost, and the pipelines may not be back yet.
    fn reconnected(&mut self, in_flight: &mut InFlight, now: Instant) {
        self.absent.clear();
        self.pull_requests.reconnected(now);
        self.doubt_consumer(now);
        in_flight.items.list_all(|_| true);
        in_flight.heartbeat();
    }

    fn tick(&mut self, in_flight: &mut InFlight, now: Instant) {
        if !self.pull_requests.review(now) {
            self.refusals.failed(Failure::timed_out(), now);
            self.doubt_consumer(now);
        }
        let due = self.absent.iter().filter(|(run, absence)| {
            now - absence.tried > IDLE_TICK && !self.reporting.contains_key(run)
        });
        for run in due.map(|(run, _)| *run).collect::<Vec<_>>() {
            self.report(in_flight, run);
        }
        in_flight.tick(now);

        if now - self.last_heartbeat > (in_flight.lease / 5).min(MAX_HEARTBEAT_INTERVAL) {
            self.last_heartbeat = now;
            in_flight.heartbeat();
            match in_flight.blocking_run(now) {
                Some(run) if !std::mem::replace(&mut self.counting_runs, true) => {
                    self.actions.push(Action::CountRuns(run));
                }
                Some(_) => {}
                None => in_flight.crowded = false,
            }
        }
        // A worker that is too busy to ask is not being refused.
        if matches!(self.consumer, Consumer::Working) && !self.pull_requests.are_open() {
            self.refusals.succeeded();
        }
    }

    fn doubt_consumer(&mut self, now: Instant) {
        if matches!(self.consumer, Consumer::Working) {
            self.consumer = Consumer::InDoubt(now + IDLE_TICK);
        }
    }

    pub(crate) fn repaired(
        &mut self,
        in_flight: &mut InFlight,
        limits: ConsumerLimits,
        now: Instant,
    ) {
        (self.consumer, in_flight.lease) = (Consumer::Working, limits.lease);
        self.pull_requests.limits = limits;
        // So that the next tick finds it asking again.
        self.last_tick = now;
    }

    pub(crate) fn counted_runs(&mut self, in_flight: &mut InFlight, runs: u64) {
        (self.counting_runs, in_flight.crowded) = (false, runs > 1);
    }

    /// A request has expired, or the broker has refused it, without `unfilled` of its messages.
    pub(crate) fn request_ended(
        &mut self,
        unfilled: Option<usize>,
        refusal: Option<Failure>,
        now: Instant,
    ) {
        self.pull_requests.ended(unfilled);
        match refusal {
            Some(failure) => {
                self.refusals.failed(failure, now);
                self.doubt_consumer(now);
            }
            None => self.refusals.succeeded(),
        }
    }

    /// Takes a message that names no run and item, so that nobody can be told of it.
    pub(super) fn delivered_malformed(&mut self, bytes: usize) {
        self.pull_requests.delivered(bytes, 1);
    }

    pub(crate) fn delivered(
        &mut self,
        in_flight: &mut InFlight,
        delivery: Delivery,
        message: Bytes,
        now: Instant,
    ) {
        let (run, id, bytes) = (delivery.key.run, delivery.key.id, message.len());
        let mut object = None;
        let mut items = match wire::open(message) {
            Ok(Body::Inline(body)) => vec![(id, Some(Work::read(body)))],
            Ok(Body::Stored(name)) => {
                object = Some(name);
                vec![(id, None)]
            }
            Ok(Body::Batch(body)) => match Batch::read(body) {
                Ok(items) => items.into_iter().map(|(id, work)| (id, Some(Ok(work)))).collect(),
                Err(error) => vec![(id, Some(Err(error)))],
            },
            Ok(Body::Part(_)) => {
                vec![(id, Some(Err(wire::malformed("it is a report, and not work"))))]
            }
            Err(error) => vec![(id, Some(Err(error)))],
        };
        self.pull_requests.delivered(bytes, items.len());
        self.refusals.succeeded();
        if self.ended.contains(&run) {
            return in_flight.decline(delivery.reply, Ack::Done);
        }
        if self.absent.contains_key(&run) {
            return in_flight.decline(delivery.reply, Ack::Later);
        }
        items.retain(|(id, _)| !self.withdrawn.contains(&(run, *id)));
        if let Some((ticket, name)) = in_flight.add(delivery, items, now).zip(object) {
            self.actions.push(Action::Download { ticket, name });
        }
    }

    pub(crate) fn downloaded(
        in_flight: &mut InFlight,
        ticket: u64,
        body: Result<Option<Bytes>>,
        now: Instant,
    ) {
        match body.transpose() {
            Some(body) => in_flight.fill(ticket, body.and_then(Work::read), now),
            // It has expired or been withdrawn. A pipeline that still wants it sends it again.
            None => in_flight.release(ticket, Ack::Done),
        }
    }

    pub(crate) fn notice(&mut self, in_flight: &mut InFlight, notice: Notice, now: Instant) {
        match notice {
            Notice::Lease(lease) if lease == in_flight.lease => {}
            Notice::Lease(_) => self.doubt_consumer(now),
            Notice::RunEnded(run) => {
                self.take_no_more(run);
                self.forget(in_flight, run);
            }
            Notice::Finishing(run) => {
                self.take_no_more(run);
                in_flight.release_all(Ack::Done, |item| item.run() == run && item.is_unstarted());
                in_flight.items.list_all(|item| item.run() == run);
            }
            Notice::Withdrawn(run, ids) => {
                for id in ids {
                    match in_flight.items.ticket_of(run, id) {
                        Some(ticket) => in_flight.release(ticket, Ack::Done),
                        None => drop(self.withdrawn.insert((run, id))),
                    }
                    if self.withdrawn.len() > MAX_WITHDRAWN {
                        self.withdrawn.pop_first();
                    }
                }
            }
        }
    }

    fn take_no_more(&mut self, run: u64) {
        self.ended.truncate(MAX_ENDED_RUNS);
        self.ended.push_front(run);
    }

    fn forget(&mut self, in_flight: &mut InFlight, run: u64) {
        self.absent.remove(&run);
        self.withdrawn.retain(|(of, _)| *of != run);
        in_flight.release_all(Ack::Done, |item| item.run() == run);
    }

    /// For each run, the report of a worker that leaves. With a lease of zero, the pipeline lets
    /// others start its items at once.
    pub(super) fn last_reports(&self, in_flight: &InFlight) -> BTreeMap<u64, Report> {
        let mut reports = BTreeMap::new();
        let empty = || Report { worker: self.id, lease: Duration::ZERO, entries: Vec::new() };
        for item in in_flight.items.iter() {
            if let Some(entry) = item.started_entry() {
                reports.entry(item.run()).or_insert_with(empty).entries.push((item.id, entry));
            }
        }
        reports
    }

    /// Sends the news of `run`. An absent run is tried without news.
    fn report(&mut self, in_flight: &mut InFlight, run: u64) {
        let (entries, reported) = in_flight.report(run, self.report_room);
        if !entries.is_empty() || self.absent.contains_key(&run) {
            self.reporting.insert(run, reported);
            let report = Report { worker: self.id, lease: in_flight.lease, entries };
            self.actions.push(Action::Report { run, report, item_time: in_flight.item_time });
        }
    }

    pub(crate) fn reported(
        &mut self,
        in_flight: &mut InFlight,
        run: u64,
        outcome: Outcome,
        now: Instant,
    ) {
        let reported = self.reporting.remove(&run).unwrap_or_default();
        match outcome {
            Outcome::Decisions(decisions) => {
                self.absent.remove(&run);
                for (reported, decision) in std::iter::zip(reported, decisions) {
                    in_flight.apply(reported, decision, now);
                }
            }
            Outcome::Unsendable(error) => {
                for Reported { ticket, .. } in reported {
                    in_flight.cut_short(ticket, Ending::failed(&error), now);
                }
            }
            Outcome::Interrupted => in_flight.items.list_all(|item| item.run() == run),
            Outcome::Unanswered if self.ended.contains(&run) => self.forget(in_flight, run),
            Outcome::Unanswered => self.unanswered(in_flight, run, now),
        }
    }

    fn unanswered(&mut self, in_flight: &mut InFlight, run: u64, now: Instant) {
        let since = self.absent.get(&run).map_or(now, |absence| absence.since);
        self.absent.insert(run, Absence { since, tried: now });
        in_flight.hand_back_all(Ack::Later, |of| of == run, now);
        in_flight.items.list_all(|item| item.run() == run);
        // If the pipeline is not dead after all, it sends its items again.
        if now - since > in_flight.lease {
            tracing::warn!(target: "pipeln", job = self.job, "a pipeline is gone; dropped its items");
            self.forget(in_flight, run);
            self.actions.push(Action::Purge(run));
        }
    }
}
