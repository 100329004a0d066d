//! One run of a remote step, on the connection's thread: it does what [`RunState`] decides.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Message, Subject, Subscriber};
use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::items::Orphan;
use super::results::ResultSender;
use super::sender::Action;
use super::state::{ACTION, RunState, Settings};
use super::window::Cost;
use crate::Result;
use crate::engine::{Scope, StepContext};
use crate::remote::failure::{Cause, Failure};
use crate::remote::nats::{self, Broker, FreeSpace, ObjectStore, Queue, QueueState, Request};
use crate::remote::wire::{self, Answer, Assembled, Assembler, Body, Notice, Part, Report};

/// How long to wait for what is only tidiness or a warning.
const BRIEFLY: Duration = Duration::from_secs(2);
/// The most commands that are taken at once.
const MAX_COMMANDS: usize = 1024;
/// The most ids in one notice, which then fits into a small `max_payload` too.
const MAX_WITHDRAWN: usize = 100;

pub(super) enum Command {
    Submit(u64, Bytes, ResultSender),
    Resume(u64),
    Withdraw(u64),
    /// Every item has ended.
    Close,
}

/// Starts a run, which lasts until it is closed, the pipeline stops or the sender is dropped. The
/// receiver fails once the run has removed all that it had at the broker.
pub(super) fn start(
    broker: Arc<Broker>,
    job: &'static str,
    context: StepContext,
    timeout: Option<Duration>,
) -> (mpsc::UnboundedSender<Command>, oneshot::Receiver<()>) {
    let ((sender, mut commands), (running, closed)) =
        (mpsc::unbounded_channel(), oneshot::channel());
    broker.clone().spawn(context.clone(), async move {
        let mut run = None;
        let work = async {
            let opened = Run::open(Queue::new(broker.clone(), job), timeout).await?;
            run.insert(opened).work(&mut commands, &context.scope).await
        };
        broker.supervise(job, &context, work).await;
        if let Some(run) = run {
            broker.shut_down(run.close()).await;
        }
        drop(running);
    });
    (sender, closed)
}

struct Run {
    queue: Queue,
    objects: Arc<ObjectStore>,
    id: u64,
    opened: Instant,
    state: RunState,
    subject: Subject,
    reports: Subscriber,
    parts: Assembler,
    /// The broker confirms each message of the queue at `inbox.NUMBER`.
    inbox: String,
    publish_acks: Subscriber,
    tasks: JoinSet<Done>,
}

/// The outcome of something slow.
enum Done {
    Upload(u64, Cost, Result<String, Failure>),
    Removal(Cost),
    Purge,
    Measurement(Result<FreeSpace, Failure>),
    Download(Subject, Option<Duration>, Option<Bytes>),
    Audit { state: Result<QueueState, Failure>, unserved: bool },
}

impl Run {
    async fn open(queue: Queue, timeout: Option<Duration>) -> Result<Self> {
        let (id, inbox) = (nats::unique(), queue.client().new_inbox());
        let reports = queue.subscribe(queue.report_subject(id)).await?;
        let publish_acks = queue.subscribe(format!("{inbox}.*").into()).await?;
        let objects = ObjectStore::new(queue.broker.clone(), queue.job, id);
        let stream = queue.retry("use the job's stream", || queue.ensure_stream());
        let (limits, object_capacity) = tokio::try_join!(stream, objects.capacity().map(Ok))?;
        let (job, give_up_after) = (queue.job, queue.broker.options.give_up_after);
        let settings = Settings { job, timeout, give_up_after, queue: limits, object_capacity };
        Ok(Self {
            state: RunState::new(settings, Instant::now()),
            opened: Instant::now(),
            subject: queue.work_subject(id),
            parts: Assembler::default(),
            tasks: JoinSet::new(),
            queue,
            objects,
            id,
            reports,
            inbox,
            publish_acks,
        })
    }

    async fn work(
        &mut self,
        commands: &mut mpsc::UnboundedReceiver<Command>,
        scope: &Scope,
    ) -> Result<()> {
        let mut stopped = pin!(scope.token().cancelled());
        let (mut batch, mut timer) = (Vec::new(), pin!(tokio::time::sleep(Duration::ZERO)));
        loop {
            let now = Instant::now();
            let actions = self.state.poll(self.queue.broker.up_since(), now);
            for action in actions.map_err(|failure| self.queue.error(ACTION, failure))? {
                self.perform(action).await;
            }
            if self.state.is_finished() {
                return Ok(());
            }
            let deadline = self.state.deadline(now).into();
            if timer.deadline() != deadline {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                count = commands.recv_many(&mut batch, MAX_COMMANDS) => {
                    let now = Instant::now();
                    for command in batch.drain(..) {
                        match command {
                            Command::Submit(id, item, sender) => self.state.submit(id, item, sender, now),
                            Command::Resume(id) => self.state.resume(id),
                            Command::Withdraw(id) => self.state.withdraw(id),
                            Command::Close => return Ok(()),
                        }
                    }
                    if count == 0 {
                        return Ok(());
                    }
                }
                Some(report) = self.reports.next() => self.receive(report).await?,
                Some(ack) = self.publish_acks.next() => self.confirm(ack),
                Some(Ok(done)) = self.tasks.join_next() => self.finish(done).await?,
                () = &mut stopped, if !self.state.is_finishing() => self.let_finish().await,
                () = &mut timer => self.parts.drop_abandoned(Instant::now()),
            }
        }
    }

    async fn perform(&mut self, action: Action) {
        match action {
            Action::Publish { number, message } => {
                let (subject, reply) = (self.subject.clone(), format!("{}.{number}", self.inbox));
                if let Err(why) =
                    self.queue.client().publish_with_reply(subject, reply, message).await
                {
                    let failure = Failure::new(Cause::Other, why.to_string());
                    self.state.confirmed(number, Err(failure), Instant::now());
                }
            }
            Action::Upload { id, body, cost } => {
                let objects = self.objects.clone();
                self.tasks.spawn(async move { Done::Upload(id, cost, objects.upload(body).await) });
            }
            Action::Remove(orphan) => {
                self.tasks.spawn(remove(self.queue.clone(), self.objects.clone(), orphan));
            }
            Action::Audit { look_for_workers } => {
                self.tasks.spawn(audit(self.queue.clone(), self.id, look_for_workers));
            }
            Action::Measure => {
                let Queue { broker, job, .. } = self.queue.clone();
                // Not among the tasks that are aborted, as it has a stream to delete.
                let task = tokio::spawn(async move { FreeSpace::measure(&broker, job).await });
                self.tasks.spawn(
                    task.map(|free| Done::Measurement(free.unwrap_or(Ok(FreeSpace::AMPLE)))),
                );
            }
            Action::Withdraw(ids) => {
                for ids in ids.chunks(MAX_WITHDRAWN) {
                    self.notify(Notice::Withdrawn(self.id, ids.into())).await;
                }
            }
        }
    }

    /// After `cancel_on`. A worker goes on with an item whose message is removed.
    async fn let_finish(&mut self) {
        self.state.finish(Instant::now());
        self.notify(Notice::Finishing(self.id)).await;
        let (queue, run, seqs) = (self.queue.clone(), self.id, self.queued_seqs());
        self.tasks.spawn(async move { queue.remove(run, &seqs).map(|()| Done::Purge).await });
    }

    /// A broker that came back with an empty store has given the same numbers to other work.
    fn queued_seqs(&self) -> Vec<u64> {
        let same_store = self.queue.broker.up_since().is_some_and(|since| since <= self.opened);
        if same_store { self.state.queued_seqs() } else { Vec::new() }
    }

    async fn notify(&self, notice: Notice) {
        self.queue.publish(self.queue.notice_subject(), notice.write()).await;
    }

    fn confirm(&mut self, ack: Message) {
        if let Some(number) = ack.subject.rsplit('.').next().and_then(|number| number.parse().ok())
        {
            self.state.confirmed(number, nats::read_publish_ack(ack), Instant::now());
        }
    }

    async fn receive(&mut self, message: Message) -> Result<()> {
        let (item_time, sender) = (wire::item_time(&message), wire::id_of(&message.payload));
        match (wire::open(message.payload)?, message.reply) {
            (Body::Inline(body), reply) => self.answer(reply, item_time, body).await?,
            (Body::Part(body), Some(reply)) => {
                match self.parts.add(sender.unwrap_or_default(), Part::read(body)?, Instant::now())
                {
                    Assembled::Whole(body) => self.answer(Some(reply), item_time, body).await?,
                    Assembled::Incomplete => self.reply(reply, &Answer(Vec::new())).await,
                    Assembled::Gap => self.ask_again(reply).await,
                }
            }
            (Body::Stored(name), Some(reply)) => {
                let objects = self.objects.clone();
                self.tasks.spawn(async move {
                    Done::Download(reply, item_time, objects.download(&name).await.ok().flatten())
                });
            }
            (Body::Part(_) | Body::Stored(_), None) => {}
            (Body::Batch(_), _) => return Err(wire::malformed("it is work, and not a report")),
        }
        Ok(())
    }

    async fn answer(
        &mut self,
        reply: Option<Subject>,
        item_time: Option<Duration>,
        body: Bytes,
    ) -> Result<()> {
        let now = Instant::now();
        let up_since = self.queue.broker.up_since().unwrap_or(now);
        let answer = self.state.report(Report::read(body)?, item_time, up_since, now);
        if let Some(reply) = reply {
            self.reply(reply, &answer).await;
        }
        Ok(())
    }

    async fn reply(&self, to: Subject, answer: &Answer) {
        let message = wire::inline(0, &answer.write());
        let _ = self.queue.client().publish_with_headers(to, wire::with_parts(), message).await;
    }

    /// An empty answer makes the worker send its report anew.
    async fn ask_again(&self, to: Subject) {
        self.queue.publish(to, Bytes::new()).await;
    }

    async fn finish(&mut self, done: Done) -> Result<()> {
        match done {
            Done::Upload(id, cost, name) => self.state.uploaded(id, cost, name, Instant::now()),
            Done::Measurement(free) => self.state.measured(free, Instant::now()),
            Done::Purge => {}
            Done::Removal(cost) => self.state.removed(cost),
            Done::Download(reply, time, Some(body)) => self.answer(Some(reply), time, body).await?,
            Done::Download(reply, _, None) => self.ask_again(reply).await,
            Done::Audit { state, unserved } => self.state.audited(state, unserved, Instant::now()),
        }
        Ok(())
    }

    /// Takes back all that is left of the run.
    async fn close(mut self) {
        self.tasks.shutdown().await;
        self.notify(Notice::RunEnded(self.id)).await;
        let objects = self.objects.clone();
        tokio::join!(objects.remove_all(), self.purge());
    }

    async fn purge(&mut self) {
        if !self.state.may_have_queued() {
            return;
        }
        // A purge can overtake work that the broker has yet to store.
        let stored = async {
            while self.state.has_unconfirmed()
                && let Some(ack) = self.publish_acks.next().await
            {
                self.confirm(ack);
            }
        };
        let _ = tokio::time::timeout(BRIEFLY, stored).await;
        self.queue.remove(self.id, &self.queued_seqs()).await;
    }
}

async fn remove(queue: Queue, objects: Arc<ObjectStore>, orphan: Orphan) -> Done {
    let Orphan { name, cost, held } = orphan;
    let mut removing = pin!(queue.retry("remove a large item", || objects.remove(&name)));
    let early = tokio::time::timeout(BRIEFLY, &mut removing).await;
    drop(held);
    let removed = match early {
        Ok(removed) => removed,
        Err(_) => removing.await,
    };
    if let Err(error) = removed {
        tracing::warn!(target: "pipeln", job = queue.job, %error, "left a large item to expire");
    }
    Done::Removal(cost)
}

async fn audit(queue: Queue, run: u64, look_for_workers: bool) -> Done {
    let state = queue.state(run).await;
    let unserved = look_for_workers && {
        let request = Request::new(queue.notice_subject(), Bytes::new());
        let answer = queue.broker.api.requests.send(request, BRIEFLY).await;
        answer.is_err_and(|failure| failure.cause == Cause::NoResponders)
    };
    Done::Audit { state, unserved }
}
