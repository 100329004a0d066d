//! A job's names at the broker, and its stream and consumer there.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy};
use async_nats::jetstream::{self, Context};
use async_nats::{Client, Subject, Subscriber};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::broker::Broker;
use crate::{Error, Result};

/// How long the broker keeps work and objects. A pipeline that is still alive sends them again.
pub(super) const EXPIRY: Duration = Duration::from_secs(3600);
const CONSUMER: &str = "workers";

#[derive(Clone)]
pub(super) struct Queue {
    pub(super) broker: Arc<Broker>,
    pub(super) job: &'static str,
    pub(super) jetstream: Context,
}

/// What the stream holds.
#[derive(Deserialize)]
pub(super) struct StreamState {
    first_seq: u64,
    last_seq: u64,
    /// How many runs have work in it.
    #[serde(default, rename = "num_subjects")]
    pub(super) runs: u64,
    #[serde(default)]
    subjects: HashMap<String, usize>,
}

impl StreamState {
    pub(super) fn spans(&self, seq: u64) -> bool {
        (self.first_seq..=self.last_seq).contains(&seq)
    }

    /// How many messages are those of the run that was asked about.
    pub(super) fn of_run(&self) -> usize {
        self.subjects.values().sum()
    }
}

impl Queue {
    /// Call on the connection's thread.
    pub(super) fn new(broker: Arc<Broker>, job: &'static str) -> Self {
        Self { jetstream: jetstream::new(broker.client.clone()), broker, job }
    }

    pub(super) fn client(&self) -> &Client {
        &self.broker.client
    }

    /// The name of the job's stream, and of its object store.
    pub(super) fn name(&self) -> String {
        format!("pipeln-{}", self.job)
    }

    pub(super) fn work_subject(&self, run: u64) -> Subject {
        format!("pipeln.{}.work.{run:016x}", self.job).into()
    }

    pub(super) fn run_of(work_subject: &str) -> Option<u64> {
        u64::from_str_radix(work_subject.rsplit_once('.')?.1, 16).ok()
    }

    pub(super) fn report_subject(&self, run: u64) -> Subject {
        format!("pipeln.{}.report.{run:016x}", self.job).into()
    }

    /// Where every worker of the job listens.
    pub(super) fn notice_subject(&self) -> Subject {
        format!("pipeln.{}.notice", self.job).into()
    }

    pub(super) fn pull_subject(&self) -> Subject {
        format!("$JS.API.CONSUMER.MSG.NEXT.{}.{CONSUMER}", self.name()).into()
    }

    pub(super) async fn subscribe(&self, subject: Subject) -> Result<Subscriber> {
        self.client().subscribe(subject).await.map_err(|why| self.error("subscribe", why))
    }

    /// Publishes a message whose loss the protocol makes up for.
    pub(super) async fn tell(&self, subject: Subject, payload: impl Into<Bytes>) {
        let _ = self.client().publish(subject, payload.into()).await;
    }

    /// Makes the stream, unless it exists: an operator may have given it limits or replicas.
    pub(super) async fn ensure_stream(&self) -> Result<()> {
        let config = stream::Config {
            name: self.name(),
            subjects: vec![format!("pipeln.{}.work.*", self.job)],
            retention: RetentionPolicy::WorkQueue,
            discard: DiscardPolicy::New,
            max_age: EXPIRY,
            ..Default::default()
        };
        let stream = self.jetstream.get_or_create_stream(config).await;
        stream.map(drop).map_err(|why| self.error("make the job's stream", why))
    }

    /// Makes or updates the workers' consumer, and gives the silence after which it redelivers.
    pub(super) async fn set_consumer(&self) -> Result<Duration> {
        self.ensure_stream().await?;
        // Deliveries are not limited here, since the broker would tell nobody that they ran out.
        let config = pull::Config {
            durable_name: Some(CONSUMER.into()),
            ack_policy: AckPolicy::Explicit,
            ack_wait: self.broker.options.redeliver_after,
            max_ack_pending: -1,
            max_waiting: 4096,
            ..Default::default()
        };
        let made = self.jetstream.create_consumer_on_stream(config, self.name()).await;
        let made = made.map_err(|why| self.error("make the job's consumer", why))?;
        Ok(made.cached_info().config.ack_wait)
    }

    /// Like [`set_consumer`](Self::set_consumer), but leaves one that exists as it is.
    pub(super) async fn ensure_consumer(&self) -> Result<Duration> {
        let found: Result<PullConsumer, _> =
            self.jetstream.get_consumer_from_stream(CONSUMER, self.name()).await;
        match found {
            Ok(consumer) => Ok(consumer.cached_info().config.ack_wait),
            Err(_) => self.set_consumer().await,
        }
    }

    /// Tries until it works, or has failed for as long as the user would wait.
    pub(super) async fn retry<R, F>(&self, attempt: impl Fn() -> F) -> Result<R>
    where
        F: Future<Output = Result<R>>,
    {
        let (began, mut warned) = (Instant::now(), false);
        loop {
            match attempt().await {
                Err(error) if began.elapsed() < self.broker.options.give_up_after => {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!(target: "pipeln", job = self.job, %error, "trying again");
                    }
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// `None` if the broker does not say.
    pub(super) async fn stream_state(&self, run: u64) -> Option<StreamState> {
        #[derive(Deserialize)]
        struct Info {
            state: StreamState,
        }
        self.ensure_stream().await.ok()?;
        let filter = HashMap::from([("subjects_filter", self.work_subject(run).to_string())]);
        let info = self.jetstream.request(format!("STREAM.INFO.{}", self.name()), &filter).await;
        info.ok().map(|info: Info| info.state)
    }

    /// Removes a run's queued work.
    pub(super) async fn purge(&self, run: u64) {
        let filter = HashMap::from([("filter", self.work_subject(run).to_string())]);
        let subject = format!("STREAM.PURGE.{}", self.name());
        let _: Result<IgnoredAny, _> = self.jetstream.request(subject, &filter).await;
    }

    pub(super) fn error(&self, to: &str, why: impl Display) -> Error {
        Error::refused(&format!("{to} at the broker {}", self.broker.hosts), why)
    }
}
