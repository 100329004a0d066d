//! The stream behind a job's object store, and the layout of an object in it.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use serde::{Deserialize, Serialize};

use crate::remote::failure::Failure;
use crate::remote::nats::broker::Broker;
use crate::remote::nats::streams::{REPLICAS, Stream, StreamConfig};

pub(super) const CHUNK: usize = 256 << 10;
/// How long a chunk may take, once those before it are through.
pub(super) const CHUNK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Description {
    pub(super) name: String,
    pub(super) bucket: String,
    /// The end of its chunks' subject.
    pub(super) nuid: String,
    pub(super) size: usize,
    pub(super) chunks: usize,
    #[serde(skip_serializing)]
    pub(super) deleted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) metadata: Option<Metadata>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Metadata {
    /// The chunks' numbers in the stream, with commas between them.
    #[serde(rename = "pipeln-chunks")]
    pub(super) chunks: String,
}

pub(super) struct Bucket {
    pub(super) broker: Arc<Broker>,
    pub(super) name: String,
    pub(super) stream: Stream,
    /// Locked while it is read, so that many transfers ask once.
    config: tokio::sync::Mutex<Option<Arc<StreamConfig>>>,
}

impl Bucket {
    pub(super) fn new(broker: Arc<Broker>, job: &'static str) -> Self {
        let (name, stream) = (format!("pipeln-{job}"), Stream::of_objects(job));
        Self { broker, name, stream, config: Default::default() }
    }

    pub(super) async fn capacity(&self) -> u64 {
        match self.stream.info(&self.broker, None).await {
            Ok(info) => info.config.capacity(&self.broker),
            Err(_) => {
                let Broker { account, options, .. } = &*self.broker;
                let clustered = self.broker.client.server_info().cluster.is_some();
                let replicas = options.replicas.unwrap_or(if clustered { REPLICAS } else { 1 });
                account.capacity(false, replicas).min(options.max_bytes.unwrap_or(u64::MAX))
            }
        }
    }

    pub(super) async fn config(&self) -> Result<Arc<StreamConfig>, Failure> {
        let mut known = self.config.lock().await;
        match &*known {
            Some(config) => Ok(config.clone()),
            None => {
                let info = self.stream.ensure(&self.broker, None).await?;
                Ok(known.insert(Arc::new(info.config)).clone())
            }
        }
    }

    /// After a failure the stream may be gone, or have other limits.
    pub(super) fn forget_config(&self) {
        if let Ok(mut known) = self.config.try_lock() {
            *known = None;
        }
    }

    pub(super) fn chunk_subject(&self, nuid: &str) -> String {
        format!("$O.{}.C.{nuid}", self.name)
    }

    pub(super) fn description_subject(&self, name: &str) -> String {
        format!("$O.{}.M.{}", self.name, URL_SAFE.encode(name))
    }
}
