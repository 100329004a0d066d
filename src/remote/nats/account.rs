//! Whether the account has JetStream, and how much it may store.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::requests::Api;
use crate::remote::failure::{Cause, Failure, code};

/// How long a node that has just started may take to hear of those that have JetStream.
const DISCOVERY: Duration = Duration::from_secs(2);

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Account {
    /// The bytes in use, those of every replica.
    pub(super) memory: u64,
    pub(super) storage: u64,
    limits: Limits,
    /// In place of `limits`: those for streams of each number of replicas, under `R1`, `R3`, ….
    tiers: HashMap<String, Tier>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tier {
    limits: Limits,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_memory: i64,
    max_storage: i64,
    max_streams: i64,
}

impl Account {
    pub(super) async fn read(api: &Api) -> Result<Self, Failure> {
        api.call("INFO", &Value::Null).await
    }

    /// Fails if there is no JetStream. The node itself need have none, so the account is asked.
    pub(super) async fn find(api: &Api, domain: Option<&str>) -> Result<Self, Failure> {
        let began = Instant::now();
        loop {
            match Self::read(api).await {
                Err(failure) if failure.code == Some(code::NO_JETSTREAM) => return Err(failure),
                Err(failure) if failure.cause == Cause::NoResponders => {
                    if began.elapsed() > DISCOVERY {
                        return Err(no_jetstream(domain));
                    }
                    tokio::time::sleep(DISCOVERY / 20).await;
                }
                // A user may be barred from asking, and a cluster may be between leaders.
                found => return Ok(found.unwrap_or_default()),
            }
        }
    }

    pub(super) fn limits_streams(&self) -> bool {
        self.limits.max_streams > 0
    }

    /// The most bytes that a stream of this sort could hold.
    pub(super) fn capacity(&self, in_memory: bool, replicas: usize) -> u64 {
        let tier = self.tiers.get(&format!("R{replicas}"));
        let limits = tier.map_or(&self.limits, |tier| &tier.limits);
        let limit = if in_memory { limits.max_memory } else { limits.max_storage };
        match limit_of(limit) {
            u64::MAX => u64::MAX,
            limit => limit / replicas.max(1) as u64,
        }
    }
}

/// JetStream writes "no limit" as 0 or -1.
pub(super) fn limit_of(setting: i64) -> u64 {
    if setting > 0 { setting.unsigned_abs() } else { u64::MAX }
}

fn no_jetstream(domain: Option<&str>) -> Failure {
    Failure::setting(match domain {
        Some(domain) => format!("it knows no `domain` named `{domain}` for this account"),
        None => "JetStream is off; start it with `-js`, or on a leaf node set \
                 `remote::Options::domain` to the hub's"
            .to_owned(),
    })
}
