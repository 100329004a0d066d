//! Takes one report to a pipeline, and brings back its answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{HeaderMap, Message, Subject};
use bytes::Bytes;

use super::state::Outcome;
use crate::Result;
use crate::engine::Mutex;
use crate::remote::failure::{Cause, Failure};
use crate::remote::nats::{ObjectStore, Queue, Request};
use crate::remote::wire::{self, Answer, Body, Decision, Part, Report};

/// How long a pipeline may take to answer, with a second more for each MiB that it must fetch.
const TIMEOUT: Duration = Duration::from_secs(10);
/// A report that was lost with a node should not cost all of that. So it is first sent with this
/// timeout, with more for its bytes on a slow link, and then once more.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
const SLOWEST_BYTES_PER_SECOND: usize = 128 << 10;
const PART: usize = 256 << 10;
/// For how many runs it is remembered whether they take parts.
const MAX_RUNS: usize = 64;

pub(super) struct ReportSender {
    queue: Queue,
    objects: Arc<ObjectStore>,
    takes_parts: Mutex<VecDeque<(u64, bool)>>,
}

/// Where one report goes, and with which headers.
struct Envelope {
    run: u64,
    subject: Subject,
    headers: HeaderMap,
}

impl Envelope {
    fn request(&self, payload: Bytes) -> Request {
        Request { subject: self.subject.clone(), headers: Some(self.headers.clone()), payload }
    }
}

impl ReportSender {
    pub(super) fn new(queue: Queue, objects: Arc<ObjectStore>) -> Arc<Self> {
        Arc::new(Self { queue, objects, takes_parts: Mutex::default() })
    }

    pub(super) async fn send(&self, run: u64, report: Report, item_time: Duration) -> Outcome {
        let (subject, headers) = (self.queue.report_subject(run), wire::with_item_time(item_time));
        let envelope = Envelope { run, subject, headers };
        let (body, entries) = (Bytes::from(report.write()), report.entries.len());
        let reply = if wire::HEADER + body.len() <= self.max_message() {
            self.send_inline(&envelope, &body).await
        } else {
            match self.asks_for_parts(&envelope, &report).await {
                Ok(true) => self.send_parts(&envelope, report.worker, body).await,
                Ok(false) => match self.send_stored(&envelope, body).await {
                    Ok(reply) => reply,
                    Err(error) => return Outcome::Unsendable(error),
                },
                Err(failure) => Err(failure),
            }
        };
        match reply.map(|reply| read_answer(reply, entries)) {
            Ok(Ok(decisions)) => Outcome::Decisions(decisions),
            Ok(Err(error)) => {
                let job = self.queue.job;
                tracing::warn!(target: "pipeln", job, %error, "cannot read a pipeline's answer");
                Outcome::Unanswered
            }
            Err(failure) if failure.cause == Cause::Disconnected => Outcome::Interrupted,
            Err(_) => Outcome::Unanswered,
        }
    }

    fn max_message(&self) -> usize {
        self.queue.client().max_payload().saturating_sub(wire::MAX_HEADERS)
    }

    async fn request(
        &self,
        to: &Envelope,
        message: Bytes,
        timeout: Duration,
    ) -> Result<Message, Failure> {
        let reply =
            accepted(self.queue.broker.api.requests.send(to.request(message), timeout).await?)?;
        let mut known = self.takes_parts.lock();
        if !known.iter().any(|(run, _)| *run == to.run) {
            known.truncate(MAX_RUNS);
            known.push_front((to.run, wire::takes_parts(&reply)));
        }
        Ok(reply)
    }

    async fn send_inline(&self, to: &Envelope, body: &[u8]) -> Result<Message, Failure> {
        let message = wire::inline(0, body);
        let first =
            FIRST_TIMEOUT + Duration::from_secs((body.len() / SLOWEST_BYTES_PER_SECOND) as u64);
        match self.request(to, message.clone(), first).await {
            Err(failure) if failure.cause == Cause::TimedOut && first < TIMEOUT => {
                self.request(to, message, TIMEOUT).await
            }
            reply => reply,
        }
    }

    /// Finds out, with an empty report if the pipeline has had none yet.
    async fn asks_for_parts(&self, to: &Envelope, report: &Report) -> Result<bool, Failure> {
        let known = self.takes_parts.lock().iter().copied().find(|(run, _)| *run == to.run);
        if let Some((_, takes_parts)) = known {
            return Ok(takes_parts);
        }
        let empty = Report { entries: Vec::new(), ..*report };
        Ok(wire::takes_parts(&self.send_inline(to, &empty.write()).await?))
    }

    async fn send_parts(
        &self,
        to: &Envelope,
        worker: u64,
        body: Bytes,
    ) -> Result<Message, Failure> {
        let size = PART.min(self.max_message().saturating_sub(Part::FRAME)).max(1);
        let parts = (0..body.len()).step_by(size).map(|offset| {
            let bytes = body.slice(offset..body.len().min(offset + size));
            let part = Part { total: body.len() as u64, offset: offset as u64, bytes };
            (to.request(part.write(worker)), size)
        });
        let mut last = Err(Failure::timed_out());
        let read = |reply| accepted(reply).map(|reply| last = Ok(reply));
        self.queue.broker.api.requests.transfer(parts, TIMEOUT, read).await?;
        last
    }

    async fn send_stored(&self, to: &Envelope, body: Bytes) -> Result<Result<Message, Failure>> {
        let (queue, objects) = (&self.queue, &self.objects);
        let name = queue.retry("store a large result", || objects.upload(body.clone())).await?;
        let timeout = TIMEOUT + Duration::from_secs(body.len() as u64 >> 20);
        let reply = self.request(to, wire::stored(0, &name), timeout).await;
        objects.remove_or_defer(name).await;
        Ok(reply)
    }
}

/// An empty answer asks for the report anew.
fn accepted(reply: Message) -> Result<Message, Failure> {
    match reply.payload.is_empty() {
        true => Err(Failure::new(Cause::Other, "the pipeline did not get all of a report")),
        false => Ok(reply),
    }
}

fn read_answer(reply: Message, entries: usize) -> Result<Vec<Decision>> {
    let Body::Inline(body) = wire::open(reply.payload)? else {
        return Err(wire::malformed("it is an answer without a body"));
    };
    let Answer(decisions) = Answer::read(body)?;
    if decisions.len() != entries {
        return Err(wire::malformed("it answers another report"));
    }
    Ok(decisions)
}
