//! Requests and their replies, over one subscription.
//!
//! Unlike the client's own, they go out in the order in which they were started, and fail as soon
//! as the connection breaks or the broker denies them.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Client, HeaderMap, Message, StatusCode, Subject};
use bytes::Bytes;
use futures::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::engine::Mutex;
use crate::remote::failure::{Cause, Failure};

/// The bytes of large items and results that a connection has on the wire at once. It fills a
/// gigabit link with a round trip of 30 ms, and keeps signs of life from queueing behind more.
const TRANSFER_WINDOW: usize = 4 << 20;
/// A broker cuts off a client that has more than `max_pending` bytes to read. So each transfer that
/// is cut off halves the window, this many times at most, until none has been for a while.
const MAX_HALVINGS: u32 = 5;
const HALVED_FOR: Duration = Duration::from_secs(60);

pub(crate) struct Request {
    pub(crate) subject: Subject,
    pub(crate) headers: Option<HeaderMap>,
    pub(crate) payload: Bytes,
}

impl Request {
    pub(crate) fn new(subject: impl Into<Subject>, payload: impl Into<Bytes>) -> Self {
        Self { subject: subject.into(), headers: None, payload: payload.into() }
    }
}

/// The requests that wait for a reply, by their number.
#[derive(Default)]
pub(super) struct OpenRequests {
    next: u64,
    open: HashMap<u64, Open>,
    /// Which request was answered last, and when.
    last_reply: Option<(u64, Instant)>,
}

struct Open {
    subject: Subject,
    reply_to: oneshot::Sender<Result<Message, Failure>>,
    _window: Option<OwnedSemaphorePermit>,
}

impl OpenRequests {
    /// Fails the requests to the subjects that `which` picks.
    pub(super) fn fail(&mut self, which: impl Fn(&str) -> bool, failure: &Failure) {
        for (_, open) in self.open.extract_if(|_, open| which(&open.subject)) {
            let _ = open.reply_to.send(Err(failure.clone()));
        }
    }

    fn receive(&mut self, message: Message) {
        let number = message.subject.rsplit('.').next().and_then(|number| number.parse().ok());
        if let Some((number, open)) = number.and_then(|number| self.open.remove_entry(&number)) {
            self.last_reply = Some((number, Instant::now()));
            let _ = open.reply_to.send(responded(message));
        }
    }
}

pub(crate) struct Requests {
    client: Client,
    inbox: String,
    open: Arc<Mutex<OpenRequests>>,
    window: Arc<Semaphore>,
    /// How often the window has been halved, and when last.
    halved: Mutex<(u32, Instant)>,
}

impl Requests {
    pub(super) async fn new(
        client: Client,
        open: Arc<Mutex<OpenRequests>>,
    ) -> Result<Self, Failure> {
        let (inbox, theirs) = (client.new_inbox(), open.clone());
        let mut replies = client.subscribe(format!("{inbox}.*")).await.map_err(unsent)?;
        tokio::spawn(async move {
            while let Some(message) = replies.next().await {
                theirs.lock().receive(message);
            }
        });
        let window = Arc::new(Semaphore::new(TRANSFER_WINDOW));
        Ok(Self { client, inbox, open, window, halved: Mutex::new((0, Instant::now())) })
    }

    pub(crate) async fn send(
        &self,
        request: Request,
        timeout: Duration,
    ) -> Result<Message, Failure> {
        self.start(request, None).await?.wait(timeout).await
    }

    /// Sends requests without waiting for the replies, which `read` gets in order. Each comes with
    /// the bytes that it moves, either way. After a refusal, `read` still gets those on their way.
    pub(crate) async fn transfer(
        &self,
        requests: impl Iterator<Item = (Request, usize)>,
        timeout: Duration,
        mut read: impl FnMut(Message) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut replies = VecDeque::new();
        let Err(failure) = self.send_all(requests, &mut replies, timeout, &mut read).await else {
            return Ok(());
        };
        if matches!(failure.cause, Cause::TimedOut | Cause::Disconnected) {
            let halvings = (self.halvings() + 1).min(MAX_HALVINGS);
            *self.halved.lock() = (halvings, Instant::now());
        } else {
            for reply in &mut replies {
                let _ = reply.wait(timeout).await.and_then(&mut read);
            }
        }
        Err(failure)
    }

    async fn send_all<'a>(
        &'a self,
        requests: impl Iterator<Item = (Request, usize)>,
        replies: &mut VecDeque<Reply<'a>>,
        timeout: Duration,
        mut read: impl FnMut(Message) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        for (request, bytes) in requests {
            let weight = (bytes << self.halvings()).min(TRANSFER_WINDOW) as u32;
            let mut room = pin!(self.window.clone().acquire_many_owned(weight));
            let permit = loop {
                tokio::select! {
                    biased;
                    Some(reply) = oldest(replies, timeout) => read(reply?)?,
                    permit = &mut room => break permit.ok(),
                }
            };
            replies.push_back(self.start(request, permit).await?);
        }
        while let Some(reply) = oldest(replies, timeout).await {
            read(reply?)?;
        }
        Ok(())
    }

    fn halvings(&self) -> u32 {
        let (halvings, at) = *self.halved.lock();
        if at.elapsed() < HALVED_FOR { halvings } else { 0 }
    }

    async fn start(
        &self,
        Request { subject, headers, payload }: Request,
        window: Option<OwnedSemaphorePermit>,
    ) -> Result<Reply<'_>, Failure> {
        let (reply_to, receiver) = oneshot::channel();
        let number = {
            let mut requests = self.open.lock();
            let number = requests.next;
            requests.next += 1;
            let open = Open { subject: subject.clone(), reply_to, _window: window };
            requests.open.insert(number, open);
            number
        };
        let reply = Reply { open: &self.open, number, receiver, since: Instant::now() };
        let (client, inbox) = (&self.client, format!("{}.{number}", self.inbox));
        let sent = match headers {
            Some(map) => client.publish_with_reply_and_headers(subject, inbox, map, payload).await,
            None => client.publish_with_reply(subject, inbox, payload).await,
        };
        sent.map(|()| reply).map_err(|why| match why.kind() {
            async_nats::PublishErrorKind::MaxPayloadExceeded => {
                Failure::setting(format!("{why} (the broker's `max_payload` is too small)"))
            }
            _ => unsent(why),
        })
    }
}

struct Reply<'a> {
    open: &'a Mutex<OpenRequests>,
    number: u64,
    receiver: oneshot::Receiver<Result<Message, Failure>>,
    since: Instant,
}

impl Reply<'_> {
    /// The time begins anew while earlier requests are answered, as this one is in line behind them.
    async fn wait(&mut self, timeout: Duration) -> Result<Message, Failure> {
        loop {
            let deadline = self.since + timeout;
            if let Ok(Ok(reply)) =
                tokio::time::timeout_at(deadline.into(), &mut self.receiver).await
            {
                return reply;
            }
            match self.open.lock().last_reply {
                Some((number, at)) if number < self.number && at > self.since => self.since = at,
                _ => return Err(Failure::timed_out()),
            }
        }
    }
}

impl Drop for Reply<'_> {
    fn drop(&mut self) {
        self.open.lock().open.remove(&self.number);
    }
}

async fn oldest(
    replies: &mut VecDeque<Reply<'_>>,
    timeout: Duration,
) -> Option<Result<Message, Failure>> {
    let reply = replies.front_mut()?.wait(timeout).await;
    replies.pop_front();
    Some(reply)
}

fn unsent(why: impl ToString) -> Failure {
    Failure::new(Cause::Other, why.to_string())
}

fn responded(message: Message) -> Result<Message, Failure> {
    if message.status == Some(StatusCode::NO_RESPONDERS) {
        let text = "no server answers for it, as when a stream is gone or has no leader";
        return Err(Failure::new(Cause::NoResponders, text));
    }
    Ok(message)
}

/// Reads a reply of JetStream's.
pub(super) fn read_reply<'a, T: Deserialize<'a>>(payload: &'a [u8]) -> Result<T, Failure> {
    /// An error is short, and a reply that holds a chunk is not worth reading twice.
    const MAX_ERROR: usize = 16 << 10;

    #[derive(Deserialize)]
    struct Refusal {
        error: ApiError,
    }
    #[derive(Deserialize)]
    struct ApiError {
        code: u16,
        #[serde(default)]
        err_code: u32,
        #[serde(default)]
        description: String,
    }

    if payload.len() <= MAX_ERROR
        && let Ok(Refusal { error }) = serde_json::from_slice(payload)
    {
        return Err(Failure::from_api(error.code, error.err_code, &error.description));
    }
    let unreadable = |why| Failure::new(Cause::Other, format!("its reply is unreadable: {why}"));
    serde_json::from_slice(payload).map_err(unreadable)
}

/// The number that a stream has given to a message.
pub(crate) fn read_publish_ack(message: Message) -> Result<u64, Failure> {
    #[derive(Deserialize)]
    struct PublishAck {
        seq: u64,
    }
    read_reply(&responded(message)?.payload).map(|PublishAck { seq }| seq)
}

/// JetStream's API, in one domain.
pub(crate) struct Api {
    pub(crate) requests: Requests,
    prefix: String,
}

impl Api {
    /// Short, because a cluster that is electing a leader drops requests without a word.
    pub(super) const TIMEOUT: Duration = Duration::from_secs(3);

    pub(super) fn new(requests: Requests, domain: Option<&str>) -> Self {
        let prefix = domain.map_or_else(|| "$JS.API".into(), |domain| format!("$JS.{domain}.API"));
        Self { requests, prefix }
    }

    pub(super) fn subject(&self, call: &str) -> Subject {
        format!("{}.{call}", self.prefix).into()
    }

    /// A `body` of null is sent as none.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        call: &str,
        body: &serde_json::Value,
    ) -> Result<T, Failure> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = Request::new(self.subject(call), body);
        read_reply(&self.requests.send(request, Self::TIMEOUT).await?.payload)
    }
}
