//! Removing some of a stream's messages, so that their room is free again.
//!
//! Before 2.9.15, a server goes on counting what a purge by subject has removed against its own
//! limit and the account's, until it restarts. So there, messages are deleted one by one.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::broker::Broker;
use super::requests::{Api, Request, read_reply};
use crate::remote::failure::{Cause, Failure, code};

/// What a deletion counts for in the connection's window, which lets 256 be under way.
const DELETION_WEIGHT: usize = 16 << 10;

pub(super) struct Removal {
    stream: String,
    /// The user may not read or delete single messages, or the stream forbids it.
    must_purge: AtomicBool,
}

impl Removal {
    pub(super) fn new(stream: &str) -> Self {
        Self { stream: stream.into(), must_purge: false.into() }
    }

    fn should_delete(&self, broker: &Broker) -> bool {
        !self.must_purge.load(Relaxed) && !broker.client.is_server_compatible(2, 9, 15)
    }

    /// Removes the messages on `subject`, whose numbers are `seqs`.
    pub(super) async fn known(
        &self,
        broker: &Broker,
        subject: &str,
        seqs: &[u64],
    ) -> Result<(), Failure> {
        if self.should_delete(broker) && self.worked(self.delete(&broker.api, seqs).await)? {
            return Ok(());
        }
        self.purge(&broker.api, subject).await
    }

    /// Removes the messages on `subject`. Finding them may take `time`, and then the rest is purged.
    pub(super) async fn all(
        &self,
        broker: &Broker,
        subject: &str,
        time: Duration,
    ) -> Result<(), Failure> {
        if self.should_delete(broker)
            && self.worked(self.find_and_delete(&broker.api, subject, time).await)?
        {
            return Ok(());
        }
        self.purge(&broker.api, subject).await
    }

    /// `false` if a purge must do it.
    fn worked(&self, deleted: Result<bool, Failure>) -> Result<bool, Failure> {
        match deleted {
            Err(failure) if failure.cause == Cause::Setting => {
                self.must_purge.store(true, Relaxed);
                Ok(false)
            }
            Err(failure) if failure.code == Some(code::NO_STREAM) => Ok(true),
            deleted => deleted,
        }
    }

    /// `false` if one was not deleted, for whatever reason.
    async fn delete(&self, api: &Api, seqs: &[u64]) -> Result<bool, Failure> {
        let subject = api.subject(&format!("STREAM.MSG.DELETE.{}", self.stream));
        let request = |seq: u64| {
            (
                Request::new(subject.clone(), format!(r#"{{"seq":{seq},"no_erase":true}}"#)),
                DELETION_WEIGHT,
            )
        };
        let mut all = true;
        let read = |reply: async_nats::Message| {
            all &= read_reply::<IgnoredAny>(&reply.payload).is_ok();
            Ok(())
        };
        api.requests.transfer(seqs.iter().copied().map(request), Api::TIMEOUT, read).await?;
        Ok(all)
    }

    async fn find_and_delete(
        &self,
        api: &Api,
        subject: &str,
        time: Duration,
    ) -> Result<bool, Failure> {
        #[derive(Deserialize)]
        struct Found {
            message: Numbered,
        }
        #[derive(Deserialize)]
        struct Numbered {
            seq: u64,
        }

        let (call, began) = (format!("STREAM.MSG.GET.{}", self.stream), Instant::now());
        let mut seqs = Vec::new();
        while began.elapsed() < time {
            let from = seqs.last().map_or(1, |last| last + 1);
            match api.call(&call, &json!({ "seq": from, "next_by_subj": subject })).await {
                Ok(Found { message }) => seqs.push(message.seq),
                Err(failure) if failure.code == Some(code::NO_MESSAGE) => {
                    return self.delete(api, &seqs).await;
                }
                Err(failure) => return Err(failure),
            }
        }
        self.delete(api, &seqs).await.map(|_| false)
    }

    async fn purge(&self, api: &Api, subject: &str) -> Result<(), Failure> {
        let call = format!("STREAM.PURGE.{}", self.stream);
        match api.call::<IgnoredAny>(&call, &json!({ "filter": subject })).await {
            Err(failure) if failure.code != Some(code::NO_STREAM) => Err(failure),
            _ => Ok(()),
        }
    }
}
