//! The one consumer from which all of a job's workers take work.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::account::limit_of;
use super::requests::Api;
use crate::remote::failure::{Failure, HA_ASSETS, code};

pub(super) const NAME: &str = "workers";
/// The requests for work that may be open at once. A machine has up to one for each idle worker.
const MAX_WAITING: u64 = 4096;

/// What a worker must keep to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ConsumerLimits {
    /// The silence after which a message is delivered again.
    pub(crate) lease: Duration,
    /// The most messages that one request may ask for, and the longest that it may stay open.
    pub(crate) max_batch: usize,
    pub(crate) max_expires: Duration,
}

#[derive(Deserialize)]
pub(super) struct Consumer {
    config: Map<String, Value>,
    #[serde(default)]
    num_pending: u64,
    #[serde(default)]
    num_ack_pending: u64,
}

impl Consumer {
    pub(super) async fn read(api: &Api, stream: &str) -> Result<Option<Self>, Failure> {
        match api.call(&format!("CONSUMER.INFO.{stream}.{NAME}"), &Value::Null).await {
            Err(failure) if failure.code == Some(code::NO_CONSUMER) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Makes the consumer, or changes `old` as little as a job needs: its limits stay.
    pub(super) async fn write(
        api: &Api,
        stream: &str,
        old: Option<Self>,
        lease: Duration,
    ) -> Result<Self, Failure> {
        let mut config = match &old {
            Some(old) => Value::Object(old.config.clone()),
            None => json!({
                "durable_name": NAME,
                "deliver_policy": "all",
                "replay_policy": "instant",
                "max_ack_pending": -1,
                "max_waiting": MAX_WAITING,
            }),
        };
        config["ack_policy"] = "explicit".into();
        config["ack_wait"] = (lease.as_nanos() as u64).into();
        // Deliveries are not limited here, since the broker would tell nobody that they ran out.
        config["max_deliver"] = (-1).into();
        if let Some(config) = config.as_object_mut() {
            let unfit =
                ["filter_subject", "filter_subjects", "deliver_subject", "headers_only", "backoff"];
            config.retain(|name, _| !unfit.contains(&name.as_str()));
        }
        if let Some(old) = old.filter(|old| Some(&old.config) == config.as_object()) {
            return Ok(old);
        }
        let call = format!("CONSUMER.CREATE.{stream}.{NAME}");
        let made = api.call(&call, &json!({ "stream_name": stream, "config": config })).await;
        made.map_err(|failure| match failure.code {
            Some(code::SERVER_FULL) => {
                Failure::setting(format!("insufficient resources ({HA_ASSETS})"))
            }
            _ => failure,
        })
    }

    pub(super) fn limits(&self) -> ConsumerLimits {
        let limit = |name| limit_of(self.config.get(name).and_then(Value::as_i64).unwrap_or(0));
        ConsumerLimits {
            lease: Duration::from_nanos(limit("ack_wait")),
            max_batch: limit("max_batch").try_into().unwrap_or(usize::MAX),
            max_expires: Duration::from_nanos(limit("max_expires")),
        }
    }

    /// How many messages it has yet to deliver, or to hear the end of.
    pub(super) fn unfinished(&self) -> u64 {
        self.num_pending.saturating_add(self.num_ack_pending)
    }
}
