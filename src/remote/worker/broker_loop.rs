//! A worker's talk with the broker and the pipelines, on the connection's thread.
//!
//! An item is acknowledged only once its pipeline has settled it, or is gone. Each pipeline has
//! one report under way at a time, which gathers all that has happened since the last.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Message;
use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use tokio::task::JoinSet;

use super::in_flight::{Ack, InFlight, Reported};
use super::item::{Delivery, Item};
use super::pull_requests::PullRequests;
use super::report_sender::{self, Outcome};
use super::shared::Shared;
use crate::Result;
use crate::engine::{MutexGuard, StepContext};
use crate::remote::broker::{Broker, unique};
use crate::remote::queue::Queue;
use crate::remote::wire::{self, Body, Ending, Report, Work};

const TICK: Duration = Duration::from_millis(25);
/// The tick of a worker with nothing in hand, and the pause after something has failed.
const IDLE_TICK: Duration = Duration::from_millis(250);
/// How many runs are remembered to have ended, for the sake of items that were on their way.
const MAX_ENDED_RUNS: usize = 64;

/// Starts a broker loop, which lasts until the context stops or has drained.
pub(super) fn start(
    broker: Arc<Broker>,
    job: &'static str,
    shared: Arc<Shared>,
    context: StepContext,
) {
    broker.clone().spawn(context.clone(), async move {
        let mut broker_loop = None;
        let work = async {
            let queue = Queue::new(broker.clone(), job);
            broker_loop
                .insert(BrokerLoop::new(queue, shared.clone(), context.clone()).await?)
                .work()
                .await
        };
        broker.supervise(job, &context, work).await;
        if let Some(broker_loop) = broker_loop {
            broker.shut_down(broker_loop.leave()).await;
        }
        shared.in_flight.lock().closed = true;
        shared.sink.wake();
    });
}

struct BrokerLoop {
    queue: Queue,
    shared: Arc<Shared>,
    context: StepContext,
    id: u64,
    pull_requests: PullRequests,
    /// The runs to which a report is under way.
    reporting: HashSet<u64>,
    reports: JoinSet<(u64, Vec<Reported>, Outcome)>,
    /// The runs that do not answer: since when, and when they were last tried.
    absent: HashMap<u64, (Instant, Instant)>,
    ended: VecDeque<u64>,
    tasks: JoinSet<Done>,
    /// No items are asked for while the consumer is being looked after.
    repairing: bool,
    counting_runs: bool,
    up_since: Option<Instant>,
    last_heartbeat: Instant,
}

/// The outcome of something slow.
enum Done {
    Download(u64, Result<Option<Bytes>>),
    Repair(Result<Duration>),
    RunCount { crowded: bool },
    Purge,
}

impl BrokerLoop {
    async fn new(queue: Queue, shared: Arc<Shared>, context: StepContext) -> Result<Self> {
        Ok(Self {
            pull_requests: PullRequests::new(&queue).await?,
            up_since: queue.broker.up_since(),
            queue,
            shared,
            context,
            id: unique(),
            reporting: HashSet::new(),
            reports: JoinSet::new(),
            absent: HashMap::new(),
            ended: VecDeque::new(),
            tasks: JoinSet::new(),
            repairing: false,
            counting_runs: false,
            last_heartbeat: Instant::now(),
        })
    }

    fn in_flight(&self) -> MutexGuard<'_, InFlight> {
        self.shared.in_flight.lock()
    }

    async fn work(&mut self) -> Result<()> {
        let (queue, shared) = (self.queue.clone(), self.shared.clone());
        let lease = queue.retry(|| queue.set_consumer()).await?;
        self.in_flight().lease = lease;
        // The other workers must keep to the same lease.
        queue.tell(queue.notice_subject(), wire::inline(0, &lease.as_nanos().to_be_bytes())).await;
        let mut notices = queue.subscribe(queue.notice_subject()).await?;
        tracing::info!(target: "pipeln", job = queue.job, broker = queue.broker.hosts, "serving");

        let mut ticked = Instant::now();
        loop {
            self.act().await;
            let idle = self.in_flight().is_empty();
            if idle && self.context.scope.is_draining() && !self.pull_requests.are_open() {
                return Ok(());
            }
            let due = ticked + if idle { IDLE_TICK } else { TICK };
            tokio::select! {
                Some(message) = self.pull_requests.messages.next() => {
                    self.receive(message);
                    while let Some(Some(message)) = self.pull_requests.messages.next().now_or_never() {
                        self.receive(message);
                    }
                }
                Some(notice) = notices.next() => self.read_notice(notice).await,
                () = shared.broker_loop.notified() => {}
                Some(Ok((run, reported_items, outcome))) = self.reports.join_next() => {
                    self.reported(run, reported_items, outcome);
                }
                Some(Ok(done)) = self.tasks.join_next() => self.finish(done)?,
                () = tokio::time::sleep_until(due.into()) => {}
            }
            if due <= Instant::now() {
                ticked = Instant::now();
                self.tick();
            }
        }
    }

    /// Does whatever the items in flight call for.
    async fn act(&mut self) {
        let draining = self.context.scope.is_draining();
        let (may_admit, stalled, runs, (room, worth)) = {
            let mut in_flight = self.in_flight();
            if draining {
                in_flight.release_all(Ack::Back, Item::is_unstarted);
            }
            (
                in_flight.may_admit(),
                in_flight.is_stalled(),
                in_flight.runs_with_news(),
                in_flight.room(),
            )
        };
        if may_admit {
            self.shared.source.wake();
        }
        if !stalled {
            self.shared.sink.wake();
        }
        if self.queue.broker.up_since().is_none() {
            return;
        }
        for run in runs {
            if !self.absent.contains_key(&run) {
                self.report(run);
            }
        }
        if !draining && !self.repairing {
            self.pull_requests.place(&self.queue, room, worth).await;
        }
        self.acknowledge().await;
    }

    async fn acknowledge(&self) {
        let acks = std::mem::take(&mut self.in_flight().acks);
        for (subject, ack) in acks {
            let word = match ack {
                Ack::Done => "",
                Ack::Working => "+WPI",
                Ack::Back => "-NAK",
                Ack::Later => r#"-NAK {"delay":500000000}"#,
            };
            self.queue.tell(subject, word).await;
        }
    }

    fn receive(&mut self, message: Message) {
        if !self.pull_requests.count(&message) {
            self.repair();
        }
        if message.status.is_some() {
            return;
        }
        let mut in_flight = self.shared.in_flight.lock();
        let Some(delivery) = Delivery::of(&message) else {
            in_flight.acks.extend(message.reply.map(|reply| (reply, Ack::Done)));
            drop(in_flight);
            let (job, subject) = (self.queue.job, message.subject.as_str());
            return tracing::warn!(target: "pipeln", job, subject, "removed a malformed message");
        };
        if self.ended.contains(&delivery.run) {
            return in_flight.acks.push((delivery.reply, Ack::Done));
        }
        let absent = self.absent.contains_key(&delivery.run);
        let Some(ticket) = in_flight.add(delivery) else { return };
        match wire::open(message.payload) {
            _ if absent => in_flight.release(ticket, Ack::Later),
            Ok(Body::Inline(body)) => in_flight.fill(ticket, Work::read(body)),
            Ok(Body::Stored(name)) => {
                let queue = self.queue.clone();
                self.tasks.spawn(async move {
                    Done::Download(ticket, queue.retry(|| queue.download(&name)).await)
                });
            }
            Err(error) => in_flight.fill(ticket, Err(error)),
        }
    }

    /// A notice asks whether anyone serves, or says that a run has ended or a worker has joined.
    async fn read_notice(&mut self, notice: Message) {
        match (notice.reply, wire::id_of(&notice.payload)) {
            (Some(reply), _) => self.queue.tell(reply, Bytes::new()).await,
            (None, Some(0)) => {
                let lease = self.in_flight().lease.as_nanos().to_be_bytes();
                if notice.payload != wire::inline(0, &lease) {
                    self.repair();
                }
            }
            (None, Some(run)) => {
                self.ended.truncate(MAX_ENDED_RUNS);
                self.ended.push_front(run);
                self.forget(run);
            }
            (None, None) => {}
        }
    }

    fn forget(&mut self, run: u64) {
        self.absent.remove(&run);
        self.in_flight().release_all(Ack::Done, |item| item.delivery.run == run);
    }

    /// Sends the news of `run`, unless a report is under way. An absent run is tried without news.
    fn report(&mut self, run: u64) {
        if self.reporting.contains(&run) {
            return;
        }
        let mut in_flight = self.shared.in_flight.lock();
        let room = self.queue.client().max_payload().saturating_sub(wire::HEADER + Report::FRAME);
        let (entries, reported_items) = in_flight.report(run, room);
        if entries.is_empty() && !self.absent.contains_key(&run) {
            return;
        }
        let report = Report { worker: self.id, lease: in_flight.lease, entries };
        let queue = self.queue.clone();
        self.reporting.insert(run);
        self.reports.spawn(async move {
            (run, reported_items, report_sender::deliver(&queue, run, report).await)
        });
    }

    fn reported(&mut self, run: u64, reported_items: Vec<Reported>, outcome: Outcome) {
        self.reporting.remove(&run);
        let mut in_flight = self.shared.in_flight.lock();
        match outcome {
            Outcome::Decisions(decisions) => {
                self.absent.remove(&run);
                std::iter::zip(reported_items, decisions)
                    .for_each(|(reported, decision)| in_flight.apply(reported, decision));
            }
            Outcome::Unsendable(error) => {
                for (ticket, _) in reported_items {
                    in_flight.cut_short(ticket, Ending::failed(&error));
                }
            }
            Outcome::Unanswered if self.ended.contains(&run) => {}
            Outcome::Unanswered => {
                let now = Instant::now();
                let since = self.absent.get(&run).map_or(now, |(since, _)| *since);
                self.absent.insert(run, (since, now));
                in_flight.release_all(Ack::Later, |item| {
                    item.delivery.run == run && item.is_unstarted()
                });
                in_flight.list_all(|item| item.delivery.run == run);
                if now - since > in_flight.lease {
                    drop(in_flight);
                    self.drop_dead(run);
                }
            }
        }
    }

    /// Removes the work of a pipeline that seems dead. If it is not, it sends that again.
    fn drop_dead(&mut self, run: u64) {
        let queue = self.queue.clone();
        tracing::warn!(target: "pipeln", job = queue.job, "a pipeline is gone; dropped its items");
        self.forget(run);
        self.tasks.spawn(async move { queue.purge(run).map(|()| Done::Purge).await });
    }

    /// Makes sure that there is a consumer, and learns its lease.
    fn repair(&mut self) {
        if !std::mem::replace(&mut self.repairing, true) {
            let queue = self.queue.clone();
            self.tasks.spawn(async move {
                tokio::time::sleep(IDLE_TICK).await;
                Done::Repair(queue.retry(|| queue.ensure_consumer()).await)
            });
        }
    }

    fn finish(&mut self, done: Done) -> Result<()> {
        let mut in_flight = self.shared.in_flight.lock();
        match done {
            Done::Download(ticket, Ok(Some(body))) => in_flight.fill(ticket, Work::read(body)),
            // It has expired or been withdrawn. A pipeline that still wants it sends it again.
            Done::Download(ticket, Ok(None)) => in_flight.release(ticket, Ack::Done),
            Done::Download(ticket, Err(error)) => in_flight.fill(ticket, Err(error)),
            Done::Repair(lease) => (self.repairing, in_flight.lease) = (false, lease?),
            Done::RunCount { crowded } => {
                (self.counting_runs, in_flight.crowded) = (false, crowded)
            }
            Done::Purge => {}
        }
        Ok(())
    }

    fn tick(&mut self) {
        let Some(up_since) = self.queue.broker.up_since() else { return };
        let reconnected = self.up_since.replace(up_since) != Some(up_since);
        if reconnected {
            // What was under way is lost, and the pipelines may not be back yet.
            (self.reports, self.reporting) = (JoinSet::new(), HashSet::new());
            self.absent.clear();
            self.pull_requests.forget();
            self.in_flight().list_all(|_| true);
        }
        if !self.pull_requests.review() || reconnected {
            self.repair();
        }
        let due = self.absent.iter().filter(|(_, (_, tried))| tried.elapsed() > IDLE_TICK);
        for run in due.map(|(run, _)| *run).collect::<Vec<_>>() {
            self.report(run);
        }

        let mut in_flight = self.shared.in_flight.lock();
        in_flight.tick();

        if reconnected
            || self.last_heartbeat.elapsed() > (in_flight.lease / 5).min(Duration::from_secs(2))
        {
            self.last_heartbeat = Instant::now();
            in_flight.heartbeat();
            match in_flight.blocking_run() {
                Some(run) if !std::mem::replace(&mut self.counting_runs, true) => {
                    let queue = self.queue.clone();
                    self.tasks.spawn(async move {
                        Done::RunCount {
                            crowded: queue.stream_state(run).await.is_some_and(|it| it.runs > 1),
                        }
                    });
                }
                Some(_) => {}
                None => in_flight.crowded = false,
            }
        }
    }

    /// Hands everything to the other workers.
    async fn leave(mut self) {
        // First, or the broker would deal the same items to this worker again.
        let _ = self.pull_requests.messages.unsubscribe().await;
        while let Some(message) = self.pull_requests.messages.next().await {
            self.in_flight().acks.extend(message.reply.map(|reply| (reply, Ack::Back)));
        }
        self.in_flight().release_all(Ack::Back, |_| true);
        self.acknowledge().await;
    }
}
