//! One run of a remote step, on the connection's thread: it queues items and answers reports.
//!
//! An item is kept here until it has ended, and is sent again if the broker turns out not to have
//! it. So nothing depends on the broker's store, or on a worker's guess that this run is dead.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Message, RequestErrorKind, Subject, Subscriber};
use bytes::Bytes;
use futures::StreamExt;
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use super::pending::{Location, Pending};
use super::results::ResultSender;
use crate::engine::StepContext;
use crate::remote::broker::{Broker, unique};
use crate::remote::queue::{Queue, StreamState};
use crate::remote::wire::{self, Body, Report, Work};
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(250);
/// After this long without news of an item, the broker is asked whether it still has it.
const QUIET: Duration = Duration::from_secs(2);
/// After this long without any confirmation, what was sent is taken to be lost.
const UNCONFIRMED: Duration = Duration::from_secs(10);

pub(super) enum Command {
    Submit(u64, Bytes, ResultSender),
    Resume(u64),
    Withdraw(u64),
}

/// Starts a run, which lasts until the pipeline stops or the sender is dropped.
pub(super) fn start(
    broker: Arc<Broker>,
    job: &'static str,
    context: StepContext,
    timeout: Option<Duration>,
) -> mpsc::UnboundedSender<Command> {
    let (sender, mut commands) = mpsc::unbounded_channel();
    broker.clone().spawn(context.clone(), async move {
        let mut run = Run::new(Queue::new(broker.clone(), job), timeout);
        broker.supervise(job, &context, run.work(&mut commands)).await;
        broker.shut_down(run.close()).await;
    });
    sender
}

struct Run {
    queue: Queue,
    id: u64,
    subject: Subject,
    inbox: String,
    timeout: Option<Duration>,
    pending: Pending,
    /// The broker's confirmations, and how many are outstanding.
    publish_acks: Option<Subscriber>,
    unconfirmed: usize,
    tasks: JoinSet<Done>,
    removals: JoinSet<()>,
    last_publish_ack: Instant,
    last_report: Instant,
    /// `None` while an audit is under way.
    last_audit: Option<Instant>,
    /// Since when the broker has taken no work, and the last reason that it gave.
    refusing: Option<(Instant, Error)>,
    withdrew: bool,
    warned: bool,
}

/// The outcome of something slow.
enum Done {
    Upload(u64, Result<String>),
    Download(Subject, Option<Bytes>),
    Audit { quiet: Vec<(u64, Location)>, stream_state: Option<StreamState>, unserved: bool },
}

/// The broker's answer to a piece of work.
#[derive(Deserialize)]
struct PublishAck {
    #[serde(default)]
    seq: u64,
    error: Option<async_nats::jetstream::Error>,
}

impl Run {
    fn new(queue: Queue, timeout: Option<Duration>) -> Self {
        let (id, now) = (unique(), Instant::now());
        Self {
            subject: queue.work_subject(id),
            inbox: queue.client().new_inbox(),
            queue,
            id,
            timeout,
            pending: Pending::default(),
            publish_acks: None,
            unconfirmed: 0,
            tasks: JoinSet::new(),
            removals: JoinSet::new(),
            last_publish_ack: now,
            last_report: now,
            last_audit: Some(now),
            refusing: None,
            withdrew: false,
            warned: false,
        }
    }

    async fn work(&mut self, commands: &mut mpsc::UnboundedReceiver<Command>) -> Result<()> {
        let mut reports = self.queue.subscribe(self.queue.report_subject(self.id)).await?;
        self.publish_acks = Some(self.queue.subscribe(format!("{}.*", self.inbox).into()).await?);
        self.queue.retry(|| self.queue.ensure_stream()).await?;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut batch = Vec::new();
        loop {
            tokio::select! {
                count = commands.recv_many(&mut batch, 256) => {
                    if count == 0 {
                        return Ok(());
                    }
                    for command in batch.drain(..) {
                        self.apply(command).await;
                    }
                }
                Some(report) = reports.next() => self.receive(report).await?,
                Some(receipt) = next(&mut self.publish_acks) => self.confirm(&receipt),
                Some(Ok(done)) = self.tasks.join_next() => self.finish(done).await?,
                _ = ticks.tick() => self.tick().await?,
            }
        }
    }

    async fn apply(&mut self, command: Command) {
        match command {
            Command::Submit(id, bytes, results_to) => {
                self.pending.add(id, bytes, results_to);
                self.send(id).await;
            }
            Command::Resume(id) => self.send(id).await,
            Command::Withdraw(id) => {
                self.withdrew = true;
                self.pending.end(id, Ok(()));
            }
        }
    }

    async fn send(&mut self, id: u64) {
        let Some(item) = self.pending.items.get_mut(&id) else { return };
        if self.queue.broker.up_since().is_none() {
            item.place = Location::Due;
            return;
        }
        let again = std::mem::replace(&mut item.sent_before, true);
        let body = Work { again, timeout: self.timeout, item: item.bytes.clone() }.write();
        if self.queue.fits(body.len()) {
            return self.publish(id, wire::inline(id, &body)).await;
        }
        item.place = Location::Uploading;
        let queue = self.queue.clone();
        self.tasks.spawn(async move { Done::Upload(id, queue.upload(&body).await) });
    }

    async fn publish(&mut self, id: u64, message: Bytes) {
        let reply = format!("{}.{id}", self.inbox);
        match self.queue.client().publish_with_reply(self.subject.clone(), reply, message).await {
            Ok(()) => {
                self.unconfirmed += 1;
                self.place(id, Location::Sent(Instant::now()));
            }
            Err(why) => self.refused(id, self.queue.error("queue an item", why)),
        }
    }

    fn place(&mut self, id: u64, place: Location) {
        if let Some(item) = self.pending.items.get_mut(&id) {
            (item.place, item.heard) = (place, Instant::now());
        }
    }

    fn refused(&mut self, id: u64, error: Error) {
        let since = self.refusing.take().map_or_else(Instant::now, |(since, _)| since);
        self.refusing = Some((since, error));
        self.place(id, Location::Due);
    }

    fn confirm(&mut self, message: &Message) {
        self.unconfirmed = self.unconfirmed.saturating_sub(1);
        self.last_publish_ack = Instant::now();
        let id = message.subject.rsplit('.').next().and_then(|id| id.parse().ok());
        let waits = |id: &u64| self.pending.items.get(id).map(|item| item.place);
        let Some(id) = id.filter(|id| matches!(waits(id), Some(Location::Sent(_)))) else { return };
        let why = match serde_json::from_slice(&message.payload) {
            Ok(PublishAck { seq, error: None }) => {
                self.refusing = None;
                return self.place(id, Location::Queued(seq));
            }
            Ok(PublishAck { error: Some(why), .. }) => why.to_string(),
            Err(_) => "the job's stream does not answer".to_owned(),
        };
        self.refused(id, self.queue.error("queue an item", why));
    }

    async fn receive(&mut self, message: Message) -> Result<()> {
        match (wire::open(message.payload)?, message.reply) {
            (Body::Inline(body), reply) => self.answer(reply, body).await?,
            (Body::Stored(name), Some(reply)) => {
                let queue = self.queue.clone();
                self.tasks.spawn(async move {
                    Done::Download(reply, queue.download(&name).await.ok().flatten())
                });
            }
            (Body::Stored(_), None) => {}
        }
        Ok(())
    }

    async fn answer(&mut self, reply: Option<Subject>, body: Bytes) -> Result<()> {
        let up_since = self.queue.broker.up_since().unwrap_or_else(Instant::now);
        let answer = self.pending.enter(Report::read(body)?, up_since);
        // A queue that is full while workers are at it only holds the pipeline back.
        (self.last_report, self.refusing, self.warned) = (Instant::now(), None, false);
        if let Some(reply) = reply {
            self.queue.tell(reply, wire::inline(0, &answer.write())).await;
        }
        self.remove_orphaned();
        Ok(())
    }

    async fn finish(&mut self, done: Done) -> Result<()> {
        match done {
            Done::Upload(id, Ok(name)) => match self.pending.items.get_mut(&id) {
                Some(item) => {
                    let message = wire::stored(id, &name);
                    self.pending.orphaned_objects.extend(item.object.replace(name));
                    self.publish(id, message).await;
                }
                None => self.pending.orphaned_objects.push(name),
            },
            Done::Upload(id, Err(error)) => self.refused(id, error),
            Done::Download(reply, Some(body)) => self.answer(Some(reply), body).await?,
            // An empty answer makes the worker send its report anew.
            Done::Download(reply, None) => self.queue.tell(reply, Bytes::new()).await,
            Done::Audit { quiet, stream_state, unserved } => {
                self.last_audit = Some(Instant::now());
                if unserved && !std::mem::replace(&mut self.warned, true) {
                    let job = self.queue.job;
                    tracing::warn!(target: "pipeln", job, "nobody serves the job; its items wait");
                }
                if let Some(stream_state) = stream_state {
                    self.resend_lost(quiet, &stream_state).await;
                }
            }
        }
        Ok(())
    }

    /// Sends again what the broker has lost. A copy too many does no harm, as it must be claimed.
    async fn resend_lost(&mut self, mut quiet: Vec<(u64, Location)>, stream_state: &StreamState) {
        let items = &self.pending.items;
        quiet.retain(|(id, place)| {
            items.get(id).is_some_and(|item| item.place == *place && item.is_quiet(QUIET))
        });
        let spanned =
            |place: &Location| matches!(place, Location::Queued(seq) if stream_state.spans(*seq));
        // The broker does not say which of these it lacks, only how many it has.
        let holed =
            stream_state.of_run() < quiet.iter().filter(|(_, place)| spanned(place)).count();
        for (id, place) in quiet {
            if holed || !spanned(&place) {
                self.send(id).await;
            }
        }
    }

    async fn tick(&mut self) -> Result<()> {
        let Some(up_since) = self.queue.broker.up_since() else { return Ok(()) };
        if let Some((since, error)) = &self.refusing
            && since.max(&up_since).elapsed() > self.queue.broker.options.give_up_after
        {
            return Err(error.clone());
        }
        self.pending.drop_dead(up_since);
        self.remove_orphaned();
        let due = self.pending.find(|item| match item.place {
            Location::Sent(at) if at < up_since => up_since.elapsed() > QUIET,
            Location::Sent(at) => at.max(self.last_publish_ack).elapsed() > UNCONFIRMED,
            place => place == Location::Due,
        });
        for id in due {
            self.send(id).await;
        }
        if self.last_audit.is_some_and(|at| at.elapsed() > QUIET / 2) {
            self.audit();
        }
        Ok(())
    }

    /// Looks for items that the broker has lost, and for workers.
    fn audit(&mut self) {
        let quiet = self.pending.items.iter().filter(|(_, item)| item.is_quiet(QUIET));
        let quiet: Vec<_> = quiet.map(|(id, item)| (*id, item.place)).collect();
        if quiet.is_empty() && self.refusing.is_none() {
            return;
        }
        let (queue, run) = (self.queue.clone(), self.id);
        let ask = !self.warned && self.last_report.elapsed() > QUIET;
        self.last_audit = None;
        self.tasks.spawn(async move {
            let stream_state = queue.stream_state(run).await;
            let unserved = ask && {
                let answer = queue.client().request(queue.notice_subject(), Bytes::new()).await;
                answer.is_err_and(|why| why.kind() == RequestErrorKind::NoResponders)
            };
            Done::Audit { quiet, stream_state, unserved }
        });
    }

    fn remove_orphaned(&mut self) {
        while self.removals.try_join_next().is_some() {}
        for name in self.pending.orphaned_objects.drain(..) {
            let queue = self.queue.clone();
            self.removals.spawn(async move { queue.remove_object(&name).await });
        }
    }

    /// Takes back all that is left of the run.
    async fn close(&mut self) {
        self.tasks.abort_all();
        self.queue.tell(self.queue.notice_subject(), wire::inline(self.id, &[])).await;
        if self.withdrew || !self.pending.items.is_empty() {
            // A purge can overtake work that the broker has yet to store.
            let stored = async {
                while self.unconfirmed > 0 && next(&mut self.publish_acks).await.is_some() {
                    self.unconfirmed -= 1;
                }
            };
            let _ = tokio::time::timeout(QUIET, stored).await;
            self.queue.purge(self.id).await;
        }
        let objects = self.pending.items.values_mut().filter_map(|item| item.object.take());
        self.pending.orphaned_objects.extend(objects);
        self.remove_orphaned();
        while self.removals.join_next().await.is_some() {}
    }
}

async fn next(subscriber: &mut Option<Subscriber>) -> Option<Message> {
    subscriber.as_mut()?.next().await
}
