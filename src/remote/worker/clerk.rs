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

use super::Counter;
use super::courier::{self, Outcome};
use super::held::{Delivery, Held};
use super::holdings::{Ack, Holdings, Stub};
use super::orders::Orders;
use crate::Result;
use crate::engine::{MutexGuard, StepContext};
use crate::remote::broker::{Broker, unique};
use crate::remote::queue::Queue;
use crate::remote::wire::{self, Body, Ending, Report, Work};

const TICK: Duration = Duration::from_millis(25);
/// The tick of a worker with nothing in hand, and the pause after something has failed.
const REST: Duration = Duration::from_millis(250);
/// How many runs are remembered to have ended, for the sake of items that were on their way.
const REMEMBERED: usize = 64;

/// Starts a clerk, which lasts until the context stops or has drained.
pub(super) fn start(
    broker: Arc<Broker>,
    job: &'static str,
    counter: Arc<Counter>,
    context: StepContext,
) {
    broker.clone().spawn(context.clone(), async move {
        let mut clerk = None;
        let work = async {
            let queue = Queue::new(broker.clone(), job);
            clerk.insert(Clerk::new(queue, counter.clone(), context.clone()).await?).work().await
        };
        broker.attend(job, &context, work).await;
        if let Some(clerk) = clerk {
            broker.part(clerk.leave()).await;
        }
        counter.holdings.lock().closed = true;
        counter.outflow.wake();
    });
}

struct Clerk {
    queue: Queue,
    counter: Arc<Counter>,
    context: StepContext,
    id: u64,
    orders: Orders,
    /// The runs to which a report is under way.
    reporting: HashSet<u64>,
    reports: JoinSet<(u64, Vec<Stub>, Outcome)>,
    /// The runs that do not answer: since when, and when they were last tried.
    absent: HashMap<u64, (Instant, Instant)>,
    ended: VecDeque<u64>,
    chores: JoinSet<Done>,
    /// No items are asked for while the consumer is being looked after.
    mending: bool,
    surveying: bool,
    up_since: Option<Instant>,
    last_beat: Instant,
}

/// The outcome of something slow.
enum Done {
    Download(u64, Result<Option<Bytes>>),
    Mending(Result<Duration>),
    Survey { crowded: bool },
    Purge,
}

impl Clerk {
    async fn new(queue: Queue, counter: Arc<Counter>, context: StepContext) -> Result<Self> {
        Ok(Self {
            orders: Orders::new(&queue).await?,
            up_since: queue.broker.up_since(),
            queue,
            counter,
            context,
            id: unique(),
            reporting: HashSet::new(),
            reports: JoinSet::new(),
            absent: HashMap::new(),
            ended: VecDeque::new(),
            chores: JoinSet::new(),
            mending: false,
            surveying: false,
            last_beat: Instant::now(),
        })
    }

    fn holdings(&self) -> MutexGuard<'_, Holdings> {
        self.counter.holdings.lock()
    }

    async fn work(&mut self) -> Result<()> {
        let (queue, counter) = (self.queue.clone(), self.counter.clone());
        let lease = queue.insist(|| queue.set_consumer()).await?;
        self.holdings().lease = lease;
        // The other workers must keep to the same lease.
        queue.tell(queue.notice_subject(), wire::inline(0, &lease.as_nanos().to_be_bytes())).await;
        let mut notices = queue.subscribe(queue.notice_subject()).await?;
        tracing::info!(target: "pipeln", job = queue.job, broker = queue.broker.hosts, "serving");

        let mut ticked = Instant::now();
        loop {
            self.act().await;
            let idle = self.holdings().is_empty();
            if idle && self.context.scope.is_draining() && !self.orders.are_open() {
                return Ok(());
            }
            let due = ticked + if idle { REST } else { TICK };
            tokio::select! {
                Some(message) = self.orders.messages.next() => {
                    self.receive(message);
                    while let Some(Some(message)) = self.orders.messages.next().now_or_never() {
                        self.receive(message);
                    }
                }
                Some(notice) = notices.next() => self.heed(notice).await,
                () = counter.clerk.notified() => {}
                Some(Ok((run, stubs, outcome))) = self.reports.join_next() => {
                    self.reported(run, stubs, outcome);
                }
                Some(Ok(done)) = self.chores.join_next() => self.finish(done)?,
                () = tokio::time::sleep_until(due.into()) => {}
            }
            if due <= Instant::now() {
                ticked = Instant::now();
                self.tick();
            }
        }
    }

    /// Does whatever the holdings call for.
    async fn act(&mut self) {
        let draining = self.context.scope.is_draining();
        let (may_admit, stalled, runs, (room, worth)) = {
            let mut holdings = self.holdings();
            if draining {
                holdings.release_all(Ack::Back, Held::is_unstarted);
            }
            (
                holdings.may_admit(),
                holdings.is_stalled(),
                holdings.runs_with_news(),
                holdings.room(),
            )
        };
        if may_admit {
            self.counter.intake.wake();
        }
        if !stalled {
            self.counter.outflow.wake();
        }
        if self.queue.broker.up_since().is_none() {
            return;
        }
        for run in runs {
            if !self.absent.contains_key(&run) {
                self.report(run);
            }
        }
        if !draining && !self.mending {
            self.orders.place(&self.queue, room, worth).await;
        }
        self.acknowledge().await;
    }

    async fn acknowledge(&self) {
        let acks = std::mem::take(&mut self.holdings().acks);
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
        if !self.orders.count(&message) {
            self.mend();
        }
        if message.status.is_some() {
            return;
        }
        let mut holdings = self.counter.holdings.lock();
        let Some(delivery) = Delivery::of(&message) else {
            holdings.acks.extend(message.reply.map(|reply| (reply, Ack::Done)));
            drop(holdings);
            let (job, subject) = (self.queue.job, message.subject.as_str());
            return tracing::warn!(target: "pipeln", job, subject, "removed a malformed message");
        };
        if self.ended.contains(&delivery.run) {
            return holdings.acks.push((delivery.reply, Ack::Done));
        }
        let absent = self.absent.contains_key(&delivery.run);
        let Some(ticket) = holdings.add(delivery) else { return };
        match wire::open(message.payload) {
            _ if absent => holdings.release(ticket, Ack::Later),
            Ok(Body::Inline(body)) => holdings.fill(ticket, Work::read(body)),
            Ok(Body::Stored(name)) => {
                let queue = self.queue.clone();
                self.chores.spawn(async move {
                    Done::Download(ticket, queue.insist(|| queue.download(&name)).await)
                });
            }
            Err(error) => holdings.fill(ticket, Err(error)),
        }
    }

    /// A notice asks whether anyone serves, or says that a run has ended or a worker has joined.
    async fn heed(&mut self, notice: Message) {
        match (notice.reply, wire::id_of(&notice.payload)) {
            (Some(reply), _) => self.queue.tell(reply, Bytes::new()).await,
            (None, Some(0)) => {
                let lease = self.holdings().lease.as_nanos().to_be_bytes();
                if notice.payload != wire::inline(0, &lease) {
                    self.mend();
                }
            }
            (None, Some(run)) => {
                self.ended.truncate(REMEMBERED);
                self.ended.push_front(run);
                self.forget(run);
            }
            (None, None) => {}
        }
    }

    fn forget(&mut self, run: u64) {
        self.absent.remove(&run);
        self.holdings().release_all(Ack::Done, |item| item.delivery.run == run);
    }

    /// Sends the news of `run`, unless a report is under way. An absent run is tried without news.
    fn report(&mut self, run: u64) {
        if self.reporting.contains(&run) {
            return;
        }
        let mut holdings = self.counter.holdings.lock();
        let room = self.queue.client().max_payload().saturating_sub(wire::HEADER + Report::FRAME);
        let (entries, stubs) = holdings.report(run, room);
        if entries.is_empty() && !self.absent.contains_key(&run) {
            return;
        }
        let report = Report { worker: self.id, lease: holdings.lease, entries };
        let queue = self.queue.clone();
        self.reporting.insert(run);
        self.reports
            .spawn(async move { (run, stubs, courier::deliver(&queue, run, report).await) });
    }

    fn reported(&mut self, run: u64, stubs: Vec<Stub>, outcome: Outcome) {
        self.reporting.remove(&run);
        let mut holdings = self.counter.holdings.lock();
        match outcome {
            Outcome::Verdicts(verdicts) => {
                self.absent.remove(&run);
                std::iter::zip(stubs, verdicts)
                    .for_each(|(stub, verdict)| holdings.obey(stub, verdict));
            }
            Outcome::Unsendable(error) => {
                for (ticket, _) in stubs {
                    holdings.cut_short(ticket, Ending::failed(&error));
                }
            }
            Outcome::Unanswered if self.ended.contains(&run) => {}
            Outcome::Unanswered => {
                let now = Instant::now();
                let since = self.absent.get(&run).map_or(now, |(since, _)| *since);
                self.absent.insert(run, (since, now));
                holdings.release_all(Ack::Later, |item| {
                    item.delivery.run == run && item.is_unstarted()
                });
                holdings.list_all(|item| item.delivery.run == run);
                if now - since > holdings.lease {
                    drop(holdings);
                    self.bury(run);
                }
            }
        }
    }

    /// Removes the work of a pipeline that seems dead. If it is not, it sends that again.
    fn bury(&mut self, run: u64) {
        let queue = self.queue.clone();
        tracing::warn!(target: "pipeln", job = queue.job, "a pipeline is gone; dropped its items");
        self.forget(run);
        self.chores.spawn(async move { queue.purge(run).map(|()| Done::Purge).await });
    }

    /// Makes sure that there is a consumer, and learns its lease.
    fn mend(&mut self) {
        if !std::mem::replace(&mut self.mending, true) {
            let queue = self.queue.clone();
            self.chores.spawn(async move {
                tokio::time::sleep(REST).await;
                Done::Mending(queue.insist(|| queue.ensure_consumer()).await)
            });
        }
    }

    fn finish(&mut self, done: Done) -> Result<()> {
        let mut holdings = self.counter.holdings.lock();
        match done {
            Done::Download(ticket, Ok(Some(body))) => holdings.fill(ticket, Work::read(body)),
            // It has expired or been withdrawn. A pipeline that still wants it sends it again.
            Done::Download(ticket, Ok(None)) => holdings.release(ticket, Ack::Done),
            Done::Download(ticket, Err(error)) => holdings.fill(ticket, Err(error)),
            Done::Mending(lease) => (self.mending, holdings.lease) = (false, lease?),
            Done::Survey { crowded } => (self.surveying, holdings.crowded) = (false, crowded),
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
            self.orders.forget();
            self.holdings().list_all(|_| true);
        }
        if !self.orders.review() || reconnected {
            self.mend();
        }
        let due = self.absent.iter().filter(|(_, (_, tried))| tried.elapsed() > REST);
        for run in due.map(|(run, _)| *run).collect::<Vec<_>>() {
            self.report(run);
        }

        let mut holdings = self.counter.holdings.lock();
        holdings.tick();

        if reconnected
            || self.last_beat.elapsed() > (holdings.lease / 5).min(Duration::from_secs(2))
        {
            self.last_beat = Instant::now();
            holdings.beat();
            match holdings.blocking_run() {
                Some(run) if !std::mem::replace(&mut self.surveying, true) => {
                    let queue = self.queue.clone();
                    self.chores.spawn(async move {
                        Done::Survey {
                            crowded: queue.stock(run).await.is_some_and(|it| it.runs > 1),
                        }
                    });
                }
                Some(_) => {}
                None => holdings.crowded = false,
            }
        }
    }

    /// Hands everything to the other workers.
    async fn leave(mut self) {
        // First, or the broker would deal the same items to this worker again.
        let _ = self.orders.messages.unsubscribe().await;
        while let Some(message) = self.orders.messages.next().await {
            self.holdings().acks.extend(message.reply.map(|reply| (reply, Ack::Back)));
        }
        self.holdings().release_all(Ack::Back, |_| true);
        self.acknowledge().await;
    }
}
