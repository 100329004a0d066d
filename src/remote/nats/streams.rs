//! Making a job's two streams, and checking those that an operator has made.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};

use super::account::limit_of;
use super::broker::Broker;
use super::removal::Removal;
use crate::remote::failure::{Cause, Failure, code};

/// How long the broker keeps work and objects. A pipeline that is still alive sends them again.
const EXPIRY: Duration = Duration::from_secs(3600);
/// The fewest replicas of which a majority outlives any one node.
pub(super) const REPLICAS: usize = 3;
/// How long a cluster that has just started may take to count its nodes.
const PEERS_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
pub(super) struct StreamInfo {
    pub(super) config: StreamConfig,
    pub(super) state: StreamState,
    #[serde(default)]
    cluster: ClusterInfo,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct StreamConfig {
    subjects: Vec<String>,
    retention: String,
    storage: String,
    max_bytes: i64,
    max_msgs: i64,
    max_msg_size: i64,
    discard: String,
    pub(super) max_msgs_per_subject: i64,
    pub(super) num_replicas: usize,
    pub(super) allow_direct: bool,
    no_ack: bool,
    sealed: bool,
    deny_purge: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct StreamState {
    pub(super) first_seq: u64,
    pub(super) last_seq: u64,
    pub(super) num_subjects: u64,
    /// How many messages there are on each subject that was asked about.
    pub(super) subjects: HashMap<String, u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ClusterInfo {
    name: String,
    leader: String,
}

impl StreamInfo {
    pub(super) fn is_clustered(&self) -> bool {
        // A leaf node by itself gives its own name as its cluster's.
        !self.cluster.name.is_empty() && self.cluster.name != self.cluster.leader
    }
}

impl StreamConfig {
    /// The most bytes that the stream could hold, as far as the broker tells.
    pub(super) fn capacity(&self, broker: &Broker) -> u64 {
        let of_account = broker.account.capacity(self.storage == "memory", self.num_replicas);
        limit_of(self.max_bytes).min(of_account)
    }

    pub(super) fn max_message(&self, broker: &Broker) -> usize {
        limit_of(self.max_msg_size).min(broker.client.max_payload() as u64) as usize
    }

    pub(super) fn max_messages(&self) -> u64 {
        limit_of(self.max_msgs)
    }

    /// How many messages a subject can have before a new one pushes out an old one, unannounced.
    pub(super) fn max_kept(&self) -> u64 {
        let of_stream = if self.discard == "new" { u64::MAX } else { self.max_messages() };
        of_stream.min(limit_of(self.max_msgs_per_subject))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Work,
    Objects,
}

pub(super) struct Stream {
    pub(super) name: String,
    pub(super) removal: Removal,
    job: &'static str,
    purpose: Purpose,
    subjects: Vec<String>,
    warned: AtomicBool,
}

impl Stream {
    pub(super) fn of_work(job: &'static str) -> Self {
        let (name, subjects) = (format!("pipeln-{job}"), vec![format!("pipeln.{job}.work.*")]);
        Self {
            removal: Removal::new(&name),
            name,
            job,
            purpose: Purpose::Work,
            subjects,
            warned: false.into(),
        }
    }

    /// The stream behind the object store `pipeln-JOB`.
    pub(super) fn of_objects(job: &'static str) -> Self {
        let name = format!("OBJ_pipeln-{job}");
        let subjects = ["C", "M"].map(|sort| format!("$O.pipeln-{job}.{sort}.>")).into();
        Self {
            removal: Removal::new(&name),
            name,
            job,
            purpose: Purpose::Objects,
            subjects,
            warned: false.into(),
        }
    }

    /// `counted` is a subject whose messages to count.
    pub(super) async fn info(
        &self,
        broker: &Broker,
        counted: Option<&str>,
    ) -> Result<StreamInfo, Failure> {
        let body = counted.map_or(Value::Null, |subject| json!({ "subjects_filter": subject }));
        broker.api.call(&format!("STREAM.INFO.{}", self.name), &body).await
    }

    /// Like [`info`](Self::info), but makes a stream that is missing, and checks one that is not.
    pub(super) async fn ensure(
        &self,
        broker: &Broker,
        counted: Option<&str>,
    ) -> Result<StreamInfo, Failure> {
        let info = match self.info(broker, counted).await {
            Err(failure) if failure.code == Some(code::NO_STREAM) => self.create(broker).await,
            found => found,
        }?;
        self.check(&info.config)?;
        // A node answers for a stream that has lost its majority as if all were well.
        if info.config.num_replicas > 1 && info.cluster.leader.is_empty() {
            let text = "the stream has no leader, as when most of its replicas are down";
            return Err(Failure::new(Cause::Other, text));
        }
        if !self.warned.swap(true, Relaxed) {
            self.warn(&info, broker.options.replicas);
        }
        Ok(info)
    }

    /// Without the option, takes as many replicas as the cluster and the account allow.
    async fn create(&self, broker: &Broker) -> Result<StreamInfo, Failure> {
        let (options, began) = (&broker.options, Instant::now());
        let mut replicas = options.replicas.unwrap_or(REPLICAS);
        loop {
            let (call, config) =
                (format!("STREAM.CREATE.{}", self.name), self.config(broker, replicas));
            let failure = match broker.api.call(&call, &config).await {
                Err(failure) => failure,
                made => return made,
            };
            let may_take_fewer = options.replicas.is_none() && replicas > 1;
            match failure.code {
                Some(code::NAME_IN_USE) => return self.info(broker, None).await,
                Some(code::NO_PEERS | code::SERVER_FULL) if began.elapsed() < PEERS_TIMEOUT => {
                    tokio::time::sleep(PEERS_TIMEOUT / 10).await;
                }
                Some(code::NOT_CLUSTERED) if may_take_fewer => replicas = 1,
                Some(_) if may_take_fewer && failure.cause != Cause::Other => replicas -= 1,
                _ => return Err(failure),
            }
        }
    }

    fn config(&self, broker: &Broker, replicas: usize) -> Value {
        let for_objects = self.purpose == Purpose::Objects;
        json!({
            "name": self.name,
            "subjects": self.subjects,
            "retention": self.retention(),
            "discard": "new",
            "storage": "file",
            "max_age": EXPIRY.as_nanos() as u64,
            "max_bytes": broker.options.max_bytes.map_or(-1, |bytes| bytes.try_into().unwrap_or(i64::MAX)),
            "num_replicas": replicas,
            "allow_rollup_hdrs": for_objects,
            "allow_direct": for_objects,
        })
    }

    fn retention(&self) -> &'static str {
        match self.purpose {
            Purpose::Work => "workqueue",
            Purpose::Objects => "limits",
        }
    }

    fn check(&self, config: &StreamConfig) -> Result<(), Failure> {
        let is_covered = |ours: &&String| config.subjects.iter().any(|theirs| covers(theirs, ours));
        let for_objects = self.purpose == Purpose::Objects;
        let fault = match self.subjects.iter().find(|ours| !is_covered(ours)) {
            Some(subject) => &format!("lacks `{subject}` among its `subjects`"),
            None if config.sealed => "is `sealed`",
            None if config.no_ack => "has `no_ack` set",
            None if for_objects && config.deny_purge => "has `deny_purge` set",
            None if for_objects && config.retention == "interest" => "has the `retention` interest",
            None => return Ok(()),
        };
        Err(Failure::setting(format!("the stream `{}` {fault}", self.name)))
    }

    fn warn(&self, info: &StreamInfo, wanted: Option<usize>) {
        let config = &info.config;
        let (job, stream, replicas) = (self.job, &self.name, config.num_replicas);
        if info.is_clustered() && replicas < wanted.unwrap_or(REPLICAS).min(REPLICAS) {
            let count = if replicas == 1 { "one replica" } else { "two replicas" };
            tracing::warn!(
                target: "pipeln", job, stream,
                "the stream has {count} on a cluster, so the loss of one node can stop the job"
            );
        }
        if self.purpose == Purpose::Work && config.retention != self.retention() {
            tracing::warn!(
                target: "pipeln", job, stream,
                "the stream's `retention` is not workqueue, so it keeps finished work or drops new"
            );
        }
    }
}

/// Whether every subject that matches `inner` also matches `outer`.
fn covers(outer: &str, inner: &str) -> bool {
    let mut inner = inner.split('.');
    for word in outer.split('.') {
        match (word, inner.next()) {
            (">", Some(_)) => return true,
            ("*", Some(ours)) if ours != ">" => {}
            (_, Some(ours)) if ours == word => {}
            _ => return false,
        }
    }
    inner.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_subject_is_covered_only_by_one_that_is_as_wide() {
        for outer in ["a.b.*", "a.*.*", "a.>", "a.b.>", ">"] {
            assert!(covers(outer, "a.b.*"), "{outer}");
        }
        for outer in ["a.b.c", "a.b", "a.*", "a.b.*.>", "a.c.*", ""] {
            assert!(!covers(outer, "a.b.*"), "{outer}");
        }
        assert!(!covers("a.*", "a.>"));
    }
}
