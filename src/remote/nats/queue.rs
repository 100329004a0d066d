//! A job's names at the broker, and its queue of work there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Client, Subject, Subscriber};
use bytes::Bytes;

use super::broker::Broker;
use super::consumer::{self, Consumer, ConsumerLimits};
use super::streams::{Stream, StreamInfo};
use crate::remote::failure::{Cause, Failure, FailureStreak};
use crate::{Error, Result};

const RETRY_EVERY: Duration = Duration::from_millis(250);
/// Within the grace period of a pipeline that fails.
const PURGE_TIME: Duration = Duration::from_millis(300);

#[derive(Clone)]
pub(crate) struct Queue {
    pub(crate) broker: Arc<Broker>,
    pub(crate) job: &'static str,
    stream: Arc<Stream>,
}

/// What the queue takes, as far as the broker tells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueLimits {
    /// The bytes of one message.
    pub(crate) max_message: usize,
    /// The messages of one run, past which it would drop some and not say so.
    pub(crate) max_messages: u64,
    /// The bytes of all messages.
    pub(crate) capacity: u64,
    pub(crate) clustered: bool,
}

/// What the queue holds.
#[derive(Clone, Debug)]
pub(crate) struct QueueState {
    pub(crate) limits: QueueLimits,
    /// The numbers of its messages lie within these.
    pub(crate) span: std::ops::RangeInclusive<u64>,
    /// At most this many are of the run that was asked about, and can still reach a worker.
    pub(crate) of_run: u64,
    /// How many runs have work in it.
    pub(crate) runs: u64,
}

impl Queue {
    pub(crate) fn new(broker: Arc<Broker>, job: &'static str) -> Self {
        Self { broker, job, stream: Arc::new(Stream::of_work(job)) }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.broker.client
    }

    pub(crate) fn work_subject(&self, run: u64) -> Subject {
        format!("pipeln.{}.work.{run:016x}", self.job).into()
    }

    pub(crate) fn run_of(work_subject: &str) -> Option<u64> {
        u64::from_str_radix(work_subject.rsplit_once('.')?.1, 16).ok()
    }

    pub(crate) fn report_subject(&self, run: u64) -> Subject {
        format!("pipeln.{}.report.{run:016x}", self.job).into()
    }

    /// Where every worker of the job listens.
    pub(crate) fn notice_subject(&self) -> Subject {
        format!("pipeln.{}.notice", self.job).into()
    }

    pub(crate) fn pull_subject(&self) -> Subject {
        let call = format!("CONSUMER.MSG.NEXT.{}.{}", self.stream.name, consumer::NAME);
        self.broker.api.subject(&call)
    }

    pub(crate) async fn subscribe(&self, subject: Subject) -> Result<Subscriber> {
        let subscribed = self.client().subscribe(subject).await;
        subscribed
            .map_err(|why| self.error("subscribe", Failure::new(Cause::Other, why.to_string())))
    }

    /// Publishes a message whose loss the protocol makes up for.
    pub(crate) async fn publish(&self, subject: Subject, payload: impl Into<Bytes>) {
        let _ = self.client().publish(subject, payload.into()).await;
    }

    /// Makes the stream, unless it exists.
    pub(crate) async fn ensure_stream(&self) -> Result<QueueLimits, Failure> {
        Ok(self.limits(&self.stream.ensure(&self.broker, None).await?))
    }

    fn limits(&self, info: &StreamInfo) -> QueueLimits {
        let config = &info.config;
        QueueLimits {
            clustered: info.is_clustered(),
            max_message: config.max_message(&self.broker),
            max_messages: config.max_kept(),
            capacity: config.capacity(&self.broker),
        }
    }

    /// Makes the consumer, unless it exists. With `set_lease`, one that exists gets our lease.
    pub(crate) async fn ensure_consumer(&self, set_lease: bool) -> Result<ConsumerLimits, Failure> {
        self.ensure_stream().await?;
        let (api, stream) = (&self.broker.api, &self.stream.name);
        let consumer = match Consumer::read(api, stream).await? {
            Some(consumer) if !set_lease => consumer,
            old => Consumer::write(api, stream, old, self.broker.options.redeliver_after).await?,
        };
        Ok(consumer.limits())
    }

    pub(crate) async fn state(&self, run: u64) -> Result<QueueState, Failure> {
        let subject = self.work_subject(run);
        let (info, consumer) = tokio::join!(
            self.stream.ensure(&self.broker, Some(&subject)),
            Consumer::read(&self.broker.api, &self.stream.name),
        );
        let (info, consumer) = (info?, consumer.ok().flatten());
        // The stream may keep a message that its consumer is done with, and will never deliver.
        let deliverable = consumer.map_or(u64::MAX, |consumer| consumer.unfinished());
        Ok(QueueState {
            limits: self.limits(&info),
            span: info.state.first_seq..=info.state.last_seq,
            of_run: deliverable.min(info.state.subjects.values().sum()),
            runs: info.state.num_subjects,
        })
    }

    /// Like [`purge`](Self::purge), but need not search for the messages whose numbers are `seqs`.
    pub(crate) async fn remove(&self, run: u64, seqs: &[u64]) {
        let _ = self.stream.removal.known(&self.broker, &self.work_subject(run), seqs).await;
        self.purge(run).await;
    }

    /// Removes a run's queued work. What stays is removed by the worker that gets it, or expires.
    pub(crate) async fn purge(&self, run: u64) {
        let _ = self.stream.removal.all(&self.broker, &self.work_subject(run), PURGE_TIME).await;
    }

    /// Tries until it works, a setting rules it out, or it has failed for `give_up_after`.
    ///
    /// That time begins when the first attempt ends. One that took long, because a request was
    /// dropped or a transfer was large, does not show that the broker is still failing.
    pub(crate) async fn retry<R, F>(
        &self,
        action: &'static str,
        attempt: impl Fn() -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R, Failure>>,
    {
        let mut streak = FailureStreak::new(self.job, action, self.broker.options.give_up_after);
        loop {
            let failure = match attempt().await {
                Ok(value) => return Ok(value),
                Err(failure) if failure.cause == Cause::TooLarge => {
                    return Err(self.error(action, failure));
                }
                Err(failure) => failure,
            };
            let now = Instant::now();
            streak.failed(failure, now);
            let checked = streak.check(self.broker.up_since(), now);
            checked.map_err(|failure| self.error(action, failure))?;
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }

    pub(crate) fn error(&self, action: &str, failure: Failure) -> Error {
        failure.into_error(action, &self.broker.hosts)
    }
}
