//! How much more the nodes of a cluster can store.
//!
//! A node that reaches its `max_file_store` replicates nothing more, not even a deletion, so its
//! streams stay down until an operator steps in. Clients are not told that limit. But a cluster
//! makes a stream only where its `max_bytes` are free, so an empty one is made and deleted again.

use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::account::Account;
use super::broker::Broker;
use crate::remote::failure::{Cause, Failure};

/// Twice what a run ever stores, and what counts as no space at all.
const AMPLE: u64 = 2 << 30;
const NEGLIGIBLE: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct FreeSpace {
    /// Up to a quarter less than there is.
    pub(crate) now: u64,
    /// With all that the account has stored there removed.
    pub(crate) at_best: u64,
}

impl FreeSpace {
    pub(crate) const AMPLE: Self = Self { now: u64::MAX, at_best: u64::MAX };

    /// Takes it to be ample if the broker does not let it be found out. A failure is a passing one.
    pub(crate) async fn measure(broker: &Broker, job: &str) -> Result<Self, Failure> {
        // The stream would take the place of one that the job needs.
        if broker.account.limits_streams() {
            return Ok(Self::AMPLE);
        }
        let (api, name) = (&broker.api, format!("SPACE_pipeln-{job}"));
        let (create, delete) = (format!("STREAM.CREATE.{name}"), format!("STREAM.DELETE.{name}"));
        let mut bytes = AMPLE;
        loop {
            let config = json!({ "name": name, "storage": "file", "max_bytes": bytes });
            let made = api.call::<IgnoredAny>(&create, &config).await;
            if made.as_ref().is_err_and(Failure::is_lack_of_space) {
                bytes -= bytes / 4;
                if bytes < NEGLIGIBLE {
                    return Err(Failure::new(
                        Cause::Full,
                        "the nodes are at their `max_file_store`",
                    ));
                }
                continue;
            }
            // Also after a failure: the answer may have been lost, or a run may have died here.
            let _ = api.call::<IgnoredAny>(&delete, &Value::Null).await;
            match made {
                Ok(_) if bytes < AMPLE => break,
                Err(failure) if !matches!(failure.cause, Cause::Setting | Cause::Full) => {
                    return Err(failure);
                }
                _ => return Ok(Self::AMPLE),
            }
        }
        let used = Account::read(api).await.map_or(0, |account| account.storage);
        Ok(Self { now: bytes, at_best: bytes + used })
    }
}
