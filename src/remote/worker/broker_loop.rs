//! A worker's talk with the broker and the pipelines, on the connection's thread: it does what
//! [`WorkerState`] decides.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Message, StatusCode, Subject, Subscriber};
use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use tokio::task::JoinSet;

use super::messages::{Ack, Delivery, MessageKey};
use super::pull_requests::PullRequest;
use super::report_sender::ReportSender;
use super::shared::Shared;
use super::state::{ACTION, Action, Outcome, Settings, WorkerState};
use crate::Result;
use crate::engine::StepContext;
use crate::remote::failure::{Cause, Failure};
use crate::remote::nats::{self, Broker, ConsumerLimits, ObjectStore, Queue};
use crate::remote::wire::{self, Notice};

const SET_UP: &str = "use the job's stream and consumer";

/// Starts the loop, which lasts until the step stops or has drained.
pub(super) fn start(
    broker: Arc<Broker>,
    job: &'static str,
    shared: Arc<Shared>,
    context: StepContext,
) {
    broker.clone().spawn(context.clone(), async move {
        let mut broker_loop = None;
        let work = async {
            let opened = BrokerLoop::open(Queue::new(broker.clone(), job), shared.clone()).await?;
            broker_loop.insert(opened).work(&context).await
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
    objects: Arc<ObjectStore>,
    reports: Arc<ReportSender>,
    shared: Arc<Shared>,
    state: WorkerState,
    pull_subject: Subject,
    /// Where the broker delivers work.
    inbox: Subject,
    deliveries: Subscriber,
    notices: Subscriber,
    tasks: JoinSet<Done>,
}

/// The outcome of something slow.
enum Done {
    Report(u64, Outcome),
    Download(u64, Result<Option<Bytes>>),
    Repair(Result<ConsumerLimits>),
    RunCount(u64),
    Purge,
}

impl BrokerLoop {
    async fn open(queue: Queue, shared: Arc<Shared>) -> Result<Self> {
        let consumer = queue.retry(SET_UP, || queue.ensure_consumer(true)).await?;
        shared.in_flight.lock().lease = consumer.lease;
        // The other workers must keep to the same lease.
        queue.publish(queue.notice_subject(), Notice::Lease(consumer.lease).write()).await;
        let (broker, job, id, now) = (&queue.broker, queue.job, nats::unique(), Instant::now());
        let inbox = Subject::from(queue.client().new_inbox());
        let objects = ObjectStore::new(broker.clone(), job, id);
        let (give_up_after, max_payload) =
            (broker.options.give_up_after, broker.client.max_payload());
        let settings = Settings { job, id, give_up_after, max_payload, consumer };
        tracing::info!(target: "pipeln", job, broker = broker.hosts, "serving");
        Ok(Self {
            state: WorkerState::new(settings, broker.up_since().unwrap_or(now), now),
            deliveries: queue.subscribe(inbox.clone()).await?,
            notices: queue.subscribe(queue.notice_subject()).await?,
            reports: ReportSender::new(queue.clone(), objects.clone()),
            pull_subject: queue.pull_subject(),
            tasks: JoinSet::new(),
            queue,
            objects,
            shared,
            inbox,
        })
    }

    async fn work(&mut self, context: &StepContext) -> Result<()> {
        let (shared, mut timer) = (self.shared.clone(), pin!(tokio::time::sleep(Duration::ZERO)));
        while let Some(deadline) = self.act(context.scope.is_draining()).await? {
            if timer.deadline() != deadline.into() {
                timer.as_mut().reset(deadline.into());
            }
            tokio::select! {
                Some(message) = self.deliveries.next() => {
                    self.receive(message);
                    while let Some(Some(message)) = self.deliveries.next().now_or_never() {
                        self.receive(message);
                    }
                }
                Some(notice) = self.notices.next() => self.read_notice(notice).await,
                () = shared.broker_loop.notified() => {}
                Some(Ok(done)) = self.tasks.join_next() => self.finish(done)?,
                () = &mut timer => {}
            }
        }
        Ok(())
    }

    /// Does what there is to do. Gives the time at which to look again, unless it has drained.
    async fn act(&mut self, draining: bool) -> Result<Option<Instant>> {
        let up_since = self.queue.broker.up_since();
        let (actions, acks, deadline, wanted) = {
            let mut in_flight = self.shared.in_flight.lock();
            let actions = self.state.poll(&mut in_flight, draining, up_since, Instant::now());
            let acks = if up_since.is_some() { in_flight.take_acks() } else { Vec::new() };
            let drained = draining && self.state.is_drained(&in_flight);
            let deadline = (!drained).then(|| self.state.deadline(&in_flight));
            (
                actions,
                acks,
                deadline,
                [in_flight.may_admit(), !in_flight.is_stalled(), in_flight.has_unwanted()],
            )
        };
        let Shared { source, sink, canceller, .. } = &*self.shared;
        for (waker, _) in
            [source, sink, canceller].into_iter().zip(wanted).filter(|(_, wanted)| *wanted)
        {
            waker.wake();
        }
        self.acknowledge(acks).await;
        for action in actions.map_err(|failure| self.queue.error(ACTION, failure))? {
            self.perform(action).await;
        }
        Ok(deadline)
    }

    async fn acknowledge(&self, acks: Vec<(Subject, Ack)>) {
        for (subject, ack) in acks {
            let word = match ack {
                Ack::Done => "",
                Ack::Working => "+WPI",
                Ack::Back => "-NAK",
                Ack::Later => r#"-NAK {"delay":500000000}"#,
            };
            self.queue.publish(subject, word).await;
        }
    }

    async fn perform(&mut self, action: Action) {
        let (queue, objects) = (self.queue.clone(), self.objects.clone());
        let task = match action {
            Action::Pull(PullRequest { messages, expires }) => {
                let request = format!(r#"{{"batch":{messages},"expires":{}}}"#, expires.as_nanos());
                let (subject, inbox) = (self.pull_subject.clone(), self.inbox.clone());
                let _ = queue.client().publish_with_reply(subject, inbox, request.into()).await;
                return;
            }
            Action::Report { run, report, item_time } => {
                let reports = self.reports.clone();
                async move { Done::Report(run, reports.send(run, report, item_time).await) }.boxed()
            }
            Action::Download { ticket, name } => async move {
                let body = queue.retry("fetch a large item", || objects.download(&name)).await;
                Done::Download(ticket, body)
            }
            .boxed(),
            Action::Repair => async move {
                Done::Repair(queue.retry(SET_UP, || queue.ensure_consumer(false)).await)
            }
            .boxed(),
            Action::CountRuns(run) => {
                async move { Done::RunCount(queue.state(run).await.map_or(0, |it| it.runs)) }
                    .boxed()
            }
            Action::Purge(run) => async move {
                tokio::join!(queue.purge(run), objects.remove_chunks_of(run, Duration::MAX));
                Done::Purge
            }
            .boxed(),
        };
        self.tasks.spawn(task);
    }

    fn receive(&mut self, message: Message) {
        let now = Instant::now();
        if let Some(status) = message.status {
            let unfilled =
                message.headers.as_ref().and_then(|all| all.get("Nats-Pending-Messages"));
            let unfilled = unfilled.and_then(|count| count.as_str().parse().ok());
            return self.state.request_ended(unfilled, refusal(status, message.description), now);
        }
        let mut in_flight = self.shared.in_flight.lock();
        if let Some(delivery) = delivery_of(&message) {
            return self.state.delivered(&mut in_flight, delivery, message.payload, now);
        }
        self.state.delivered_malformed(message.payload.len());
        message.reply.into_iter().for_each(|reply| in_flight.decline(reply, Ack::Done));
        drop(in_flight);
        let (job, subject) = (self.queue.job, message.subject.as_str());
        tracing::warn!(target: "pipeln", job, subject, "removed a malformed message");
    }

    /// A notice that wants a reply asks whether anybody serves the job.
    async fn read_notice(&mut self, message: Message) {
        if let Some(reply) = message.reply {
            self.queue.publish(reply, Bytes::new()).await;
        } else if let Some(notice) = Notice::read(&message.payload) {
            self.state.notice(&mut self.shared.in_flight.lock(), notice, Instant::now());
        }
    }

    fn finish(&mut self, done: Done) -> Result<()> {
        let (in_flight, now) = (&mut *self.shared.in_flight.lock(), Instant::now());
        match done {
            Done::Report(run, outcome) => self.state.reported(in_flight, run, outcome, now),
            Done::Download(ticket, body) => WorkerState::downloaded(in_flight, ticket, body, now),
            Done::Repair(limits) => self.state.repaired(in_flight, limits?, now),
            Done::RunCount(runs) => self.state.counted_runs(in_flight, runs),
            Done::Purge => {}
        }
        Ok(())
    }

    /// Hands everything to the other workers.
    async fn leave(mut self) {
        self.tasks.shutdown().await;
        // First, or the broker would deal the same items to this worker again.
        let _ = self.deliveries.unsubscribe().await;
        let mut acks = Vec::new();
        while let Some(message) = self.deliveries.next().await {
            acks.extend(message.reply.map(|reply| (reply, Ack::Back)));
        }
        let (reports, item_time) = {
            let mut in_flight = self.shared.in_flight.lock();
            let reports = self.state.last_reports(&in_flight);
            in_flight.release_all(Ack::Back, |_| true);
            acks.extend(in_flight.take_acks());
            (reports, in_flight.item_time)
        };
        for (run, report) in reports {
            let (subject, headers) =
                (self.queue.report_subject(run), wire::with_item_time(item_time));
            let message = wire::inline(0, &report.write());
            let _ = self.queue.client().publish_with_headers(subject, headers, message).await;
        }
        self.acknowledge(acks).await;
        self.objects.remove_all().await;
    }
}

/// Why the broker has ended a request for work, unless it has simply expired.
fn refusal(status: StatusCode, description: Option<String>) -> Option<Failure> {
    let text = match (status, description.unwrap_or_default()) {
        (StatusCode::TIMEOUT, _) => return None,
        (StatusCode::NO_RESPONDERS, _) => "the consumer is gone, or has no leader".to_owned(),
        (_, text) if text.contains("MaxWaiting") => {
            format!("{text} (the consumer's `max_waiting`)")
        }
        (status, text) => format!("{status} {text}"),
    };
    Some(Failure::new(Cause::Other, text))
}

/// `None` if the message names no run and item.
fn delivery_of(message: &Message) -> Option<Delivery> {
    let reply = message.reply.clone()?;
    // `$JS.ACK.stream.consumer.count.seq…`, or the same after a domain and an account.
    let words = reply.split('.').count();
    let mut numbers = reply.split('.').skip(if words == 9 { 4 } else { 6 }).map(str::parse);
    let (count, stream_seq) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    let (run, id) = (Queue::run_of(&message.subject)?, wire::id_of(&message.payload)?);
    Some(Delivery { key: MessageKey { stream_seq, run, id }, reply, count })
}
