//! Uploading objects, and removing them again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use serde_json::json;

use super::bucket::{Bucket, CHUNK, CHUNK_TIMEOUT, Description, Metadata};
use super::reader::Reader;
use crate::engine::Mutex;
use crate::remote::failure::{Cause, Failure};
use crate::remote::nats::account::{Account, limit_of};
use crate::remote::nats::broker::Broker;
use crate::remote::nats::requests::{Request, read_publish_ack};
use crate::remote::nats::streams::StreamConfig;

/// How long to look for chunks whose numbers are not known, before they are purged.
const SEARCH_TIME: Duration = Duration::from_secs(1);
/// What the store takes beside a chunk's bytes, at most.
const CHUNK_OVERHEAD: u64 = 160;
/// A server does not tell its limit. When an object has filled it this often, with nothing else of
/// the account's there, it will never fit.
const MAX_FILLED_ALONE: u32 = 3;

/// The store, as one run or worker uses it. The names of its objects are `OWNER.NUMBER`.
pub(crate) struct ObjectStore {
    bucket: Arc<Bucket>,
    reader: Reader,
    owner: u64,
    /// Each upload holds it for reading.
    uploads: Arc<tokio::sync::RwLock<()>>,
    state: Mutex<State>,
}

/// The numbers of all of an object's messages.
#[derive(Clone)]
struct Messages {
    chunks: Vec<u64>,
    description: Option<u64>,
    /// They hold only on this connection, as a broker may come back with an empty store.
    up_since: Option<Instant>,
}

#[derive(Default)]
struct State {
    next_number: u64,
    /// The objects of which anything may be in the store.
    stored: BTreeMap<String, Option<Messages>>,
    /// Those of them that are not needed, and could not be removed at the time.
    deferred: Vec<String>,
    /// Some chunk went unconfirmed, so it may have arrived after its object was removed.
    unsure: bool,
    closing: bool,
    filled_alone: u32,
}

impl ObjectStore {
    pub(crate) fn new(broker: Arc<Broker>, job: &'static str, owner: u64) -> Arc<Self> {
        let (bucket, (uploads, state)) = (Arc::new(Bucket::new(broker, job)), Default::default());
        Arc::new(Self { reader: Reader::new(bucket.clone()), bucket, owner, uploads, state })
    }

    /// The most bytes that the store could hold, as far as the broker tells. It is not made.
    pub(crate) async fn capacity(&self) -> u64 {
        self.bucket.capacity().await
    }

    /// Gives `None` if there is no such object, or it cannot be a body.
    pub(crate) async fn download(&self, name: &str) -> Result<Option<Bytes>, Failure> {
        self.reader.download(name).await
    }

    /// Stores `body`, and gives its name. What a failure has left of it is removed.
    pub(crate) async fn upload(self: &Arc<Self>, body: Bytes) -> Result<String, Failure> {
        // On a task of its own, since one that was dropped halfway would not know its chunks.
        let (store, under_way) = (self.clone(), self.uploads.clone().read_owned().await);
        let task = tokio::spawn(async move {
            let _under_way = under_way;
            store.store(body).await
        });
        task.await.unwrap_or_else(|why| Err(Failure::new(Cause::Other, why.to_string())))
    }

    async fn store(&self, body: Bytes) -> Result<String, Failure> {
        let config = self.bucket.config().await?;
        let chunk = self.chunk_size(&config, body.len())?;
        let deferred = std::mem::take(&mut self.state.lock().deferred);
        join_all(deferred.into_iter().map(|name| self.remove_or_defer(name))).await;
        let name = {
            let mut state = self.state.lock();
            state.next_number += 1;
            let name = format!("{:016x}.{:x}", self.owner, state.next_number);
            state.stored.insert(name.clone(), None);
            name
        };
        let (mut seqs, up_since) = (Vec::new(), self.bucket.broker.up_since());
        let written = self.write(&name, &body, chunk, &config, &mut seqs).await;
        let mut failure = match written {
            Ok(seq) => {
                let messages = Messages { chunks: seqs, description: Some(seq), up_since };
                let mut state = self.state.lock();
                state.stored.insert(name.clone(), Some(messages));
                state.filled_alone = 0;
                return Ok(name);
            }
            Err(failure) => failure,
        };
        self.bucket.forget_config();
        if failure.code.is_some() || failure.cause == Cause::Cancelled {
            let messages = Messages { chunks: seqs.clone(), description: None, up_since };
            self.state.lock().stored.insert(name.clone(), Some(messages));
        } else {
            self.state.lock().unsure = true;
        }
        if failure.cause == Cause::Full && self.fills_alone(seqs.len() * chunk, &config).await {
            failure = Failure::new(
                Cause::TooLarge,
                format!("{} bytes do not fit: {failure}", body.len()),
            );
        }
        self.remove_or_defer(name).await;
        Err(failure)
    }

    fn chunk_size(&self, config: &StreamConfig, size: usize) -> Result<usize, Failure> {
        // Half, because a chunk that is read from the leader comes in base64, among other fields.
        let chunk = CHUNK
            .min(config.max_message(&self.bucket.broker))
            .min(self.bucket.broker.client.max_payload() / 2);
        let chunks = size.div_ceil(chunk.max(1)) as u64;
        let limit = if chunks > limit_of(config.max_msgs_per_subject) {
            "its `max_msgs_per_subject`"
        } else if chunks >= config.max_messages() {
            "its `max_msgs`"
        } else if size as u64 + (chunks + 4) * CHUNK_OVERHEAD > config.capacity(&self.bucket.broker)
        {
            "its `max_bytes`, or the account's `max_file`"
        } else {
            return Ok(chunk.max(1));
        };
        // An operator may raise the limit before the next such item.
        self.bucket.forget_config();
        let text = format!("{size} bytes do not fit into `{}` ({limit})", self.bucket.stream.name);
        Err(Failure::new(Cause::TooLarge, text))
    }

    /// Adds the number of each chunk that is stored to `seqs`, and gives that of the description.
    async fn write(
        &self,
        name: &str,
        body: &Bytes,
        chunk: usize,
        config: &StreamConfig,
        seqs: &mut Vec<u64>,
    ) -> Result<u64, Failure> {
        let (requests, subject) =
            (&self.bucket.broker.api.requests, self.bucket.chunk_subject(name));
        let chunks =
            body.chunks(chunk).map(|bytes| (Request::new(&*subject, body.slice_ref(bytes)), chunk));
        let read = |ack| read_publish_ack(ack).map(|seq| seqs.push(seq));
        let chunks = chunks.take_while(|_| !self.state.lock().closing);
        requests.transfer(chunks, CHUNK_TIMEOUT, read).await?;
        if seqs.len() * chunk < body.len() {
            return Err(Failure::new(Cause::Cancelled, "the upload was stopped"));
        }
        if !seqs.is_sorted() {
            return Err(Failure::new(Cause::Other, "it stored the chunks out of order"));
        }

        let list = seqs.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
        let mut description = Description {
            name: name.into(),
            bucket: self.bucket.name.clone(),
            nuid: name.into(),
            size: body.len(),
            chunks: seqs.len(),
            deleted: false,
            metadata: Some(Metadata { chunks: list }),
        };
        let room = config.max_message(&self.bucket.broker);
        if json!(description).to_string().len() > room / 2 {
            description.metadata = None;
        }
        let description = json!(description).to_string();
        if description.len() > room {
            let text = format!("the `max_msg_size` of `{}` is too small", self.bucket.stream.name);
            return Err(Failure::setting(text));
        }
        let request = Request::new(self.bucket.description_subject(name), description);
        read_publish_ack(requests.send(request, CHUNK_TIMEOUT).await?)
    }

    /// Whether the store is full of nothing but the `accepted` bytes of one object, once again.
    async fn fills_alone(&self, accepted: usize, config: &StreamConfig) -> bool {
        let Ok(account) = Account::read(&self.bucket.broker.api).await else { return false };
        let used = (account.storage + account.memory) / config.num_replicas.max(1) as u64;
        let mut state = self.state.lock();
        let alone = accepted > 0 && used <= (accepted + accepted / 8) as u64;
        state.filled_alone = if alone { state.filled_alone + 1 } else { 0 };
        state.filled_alone >= MAX_FILLED_ALONE
    }

    pub(crate) async fn remove(&self, name: &str) -> Result<(), Failure> {
        let (broker, removal) = (&*self.bucket.broker, &self.bucket.stream.removal);
        let (description, chunks) =
            (self.bucket.description_subject(name), self.bucket.chunk_subject(name));
        let known = self.state.lock().stored.get(name).cloned().flatten();
        match known.filter(|known| known.up_since == broker.up_since()) {
            Some(known) => tokio::try_join!(
                removal.known(broker, &description, known.description.as_slice()),
                removal.known(broker, &chunks, &known.chunks),
            ),
            None => tokio::try_join!(
                removal.all(broker, &description, SEARCH_TIME),
                removal.all(broker, &chunks, SEARCH_TIME),
            ),
        }?;
        self.state.lock().stored.remove(name);
        Ok(())
    }

    /// Tries once now, and after a failure again before the next upload.
    pub(crate) async fn remove_or_defer(&self, name: String) {
        if self.remove(&name).await.is_err() {
            self.state.lock().deferred.push(name);
        }
    }

    /// Stops the uploads that are under way, and removes all that is left of this owner's.
    pub(crate) async fn remove_all(&self) {
        self.state.lock().closing = true;
        let _ = tokio::time::timeout(CHUNK_TIMEOUT / 2, self.uploads.write()).await;
        let (names, unsure) = {
            let state = self.state.lock();
            (Vec::from_iter(state.stored.keys().cloned()), state.unsure)
        };
        join_all(names.iter().map(|name| self.remove(name))).await;
        if unsure {
            self.remove_chunks_of(self.owner, SEARCH_TIME).await;
        }
    }

    /// Removes the chunks of all of an owner's objects, searching for at most `time`.
    pub(crate) async fn remove_chunks_of(&self, owner: u64, time: Duration) {
        let subject = self.bucket.chunk_subject(&format!("{owner:016x}.*"));
        let _ = self.bucket.stream.removal.all(&self.bucket.broker, &subject, time).await;
    }
}
