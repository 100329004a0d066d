//! Downloading an object.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Message;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};

use super::bucket::{Bucket, CHUNK, CHUNK_TIMEOUT, Description};
use crate::engine::Mutex;
use crate::remote::failure::{Cause, Failure, code};
use crate::remote::nats::requests::{Request, read_reply};
use crate::remote::wire::MAX_BODY;

/// A cluster goes on sending some direct reads to a node that hangs, until two pings of two minutes
/// have gone unanswered.
const LEADER_ONLY_FOR: Duration = Duration::from_secs(360);

#[derive(Deserialize)]
struct StoredMessage<'a> {
    subject: String,
    seq: u64,
    #[serde(borrow, default)]
    data: Cow<'a, str>,
}

pub(super) struct Reader {
    bucket: Arc<Bucket>,
    /// When a direct read was last denied or went unanswered.
    direct_failed: Mutex<Option<Instant>>,
}

impl Reader {
    pub(super) fn new(bucket: Arc<Bucket>) -> Self {
        Self { bucket, direct_failed: Mutex::default() }
    }

    pub(super) async fn download(&self, name: &str) -> Result<Option<Bytes>, Failure> {
        match self.read(name).await {
            Err(failure) if matches!(failure.code, Some(code::NO_MESSAGE | code::NO_STREAM)) => {
                Ok(None)
            }
            read => read,
        }
    }

    async fn read(&self, name: &str) -> Result<Option<Bytes>, Failure> {
        let asked = json!({ "last_by_subj": self.bucket.description_subject(name) });
        let (reply, config) = tokio::join!(self.get(asked), self.bucket.config());
        let mut text = Vec::new();
        append_stored(&reply?, None, &mut text)?;
        let description = serde_json::from_slice::<Description>(&text).ok();
        let Some(description) = description.filter(|it| !it.deleted && it.size <= MAX_BODY) else {
            return Ok(None);
        };

        let subject = self.bucket.chunk_subject(&description.nuid);
        let list = description.metadata.unwrap_or_default().chunks;
        let seqs: Vec<u64> = list.split(',').map_while(|seq| seq.parse().ok()).collect();
        let mut body = Vec::with_capacity(description.size);
        if seqs.len() == description.chunks {
            let failed = *self.direct_failed.lock();
            let direct =
                config?.allow_direct && failed.is_none_or(|at| at.elapsed() > LEADER_ONLY_FOR);
            if !(direct && self.read_direct(&subject, &seqs, &mut body).await) {
                body.clear();
                let read = |reply| append_stored(&reply, Some(&subject), &mut body).map(drop);
                self.read_chunks("STREAM.MSG.GET", &seqs, read).await?;
            }
        } else {
            // The first release lists no chunks, so each is found from the one before it.
            let mut seq = 0;
            while body.len() < description.size {
                let reply = self.get(json!({ "seq": seq + 1, "next_by_subj": subject })).await?;
                seq = append_stored(&reply, Some(&subject), &mut body)?;
            }
        }
        Ok((body.len() == description.size).then(|| body.into()))
    }

    /// Reads the bare bytes from any replica. One may lag, so `false` only means: ask the leader.
    async fn read_direct(&self, subject: &str, seqs: &[u64], body: &mut Vec<u8>) -> bool {
        let read = |reply: Message| {
            let stored_as = reply.headers.as_ref().and_then(|headers| headers.get("Nats-Subject"));
            if stored_as.is_none_or(|stored_as| stored_as.as_str() != subject) {
                return Err(no_such_chunk());
            }
            body.extend_from_slice(&reply.payload);
            Ok(())
        };
        let read = self.read_chunks("DIRECT.GET", seqs, read).await;
        if read.as_ref().is_err_and(|failure| failure.code.is_none()) {
            *self.direct_failed.lock() = Some(Instant::now());
        }
        read.is_ok()
    }

    async fn read_chunks(
        &self,
        call: &str,
        seqs: &[u64],
        read: impl FnMut(Message) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let api = &self.bucket.broker.api;
        let subject = api.subject(&format!("{call}.{}", self.bucket.stream.name));
        let ask = |seq: u64| (Request::new(subject.clone(), format!(r#"{{"seq":{seq}}}"#)), CHUNK);
        api.requests.transfer(seqs.iter().copied().map(ask), CHUNK_TIMEOUT, read).await
    }

    /// Asks the stream's leader for a message.
    async fn get(&self, which: Value) -> Result<Message, Failure> {
        let api = &self.bucket.broker.api;
        let subject = api.subject(&format!("STREAM.MSG.GET.{}", self.bucket.stream.name));
        api.requests.send(Request::new(subject, which.to_string()), CHUNK_TIMEOUT).await
    }
}

/// Appends the bytes of a message that the leader has sent, and gives its number.
fn append_stored(
    reply: &Message,
    subject: Option<&str>,
    out: &mut Vec<u8>,
) -> Result<u64, Failure> {
    #[derive(Deserialize)]
    struct Found<'a> {
        #[serde(borrow)]
        message: StoredMessage<'a>,
    }
    let Found { message } = read_reply(&reply.payload)?;
    // A store that was emptied uses the same numbers again.
    if subject.is_some_and(|subject| subject != message.subject) {
        return Err(no_such_chunk());
    }
    let decoded = STANDARD.decode_vec(&*message.data, out);
    decoded.map(|()| message.seq).map_err(|why| Failure::new(Cause::Other, why.to_string()))
}

fn no_such_chunk() -> Failure {
    Failure::from_api(404, code::NO_MESSAGE, "no message found")
}
