//! Asking the broker for items, and keeping count of those that it still owes.
//!
//! The broker deals to open requests in turn, one item each. So work is shared fairly as long as
//! no worker asks for more than it can start.

use std::time::{Duration, Instant};

use async_nats::{Message, StatusCode, Subject, Subscriber};

use super::item::Delivery;
use crate::Result;
use crate::remote::queue::Queue;
use crate::remote::wire;

/// How long a request stays open at the broker.
const OPEN_FOR: Duration = Duration::from_secs(1);
/// The most items that are owed at once.
const MAX_REQUESTED: usize = 1024;

pub(super) struct PullRequests {
    pub(super) messages: Subscriber,
    inbox: Subject,
    subject: Subject,
    requested: usize,
    /// How many were asked for in this period, and when it began.
    recent: usize,
    period: Instant,
}

impl PullRequests {
    pub(super) async fn new(queue: &Queue) -> Result<Self> {
        let inbox = Subject::from(queue.client().new_inbox());
        let (messages, subject) = (queue.subscribe(inbox.clone()).await?, queue.pull_subject());
        Ok(Self { messages, inbox, subject, requested: 0, recent: 0, period: Instant::now() })
    }

    pub(super) fn are_open(&self) -> bool {
        self.requested > 0
    }

    /// Asks for enough to fill `room`, if that is at least `worth` more than is owed.
    pub(super) async fn place(&mut self, queue: &Queue, room: usize, worth: usize) {
        let batch = room.min(MAX_REQUESTED).saturating_sub(self.requested);
        if batch >= worth {
            self.requested += batch;
            self.recent += batch;
            let request = format!(r#"{{"batch":{batch},"expires":{}}}"#, OPEN_FOR.as_nanos());
            let (subject, inbox) = (self.subject.clone(), self.inbox.clone());
            let _ = queue.client().publish_with_reply(subject, inbox, request.into()).await;
        }
    }

    /// Counts a message from the inbox. `false` means that the consumer is in trouble.
    pub(super) fn count(&mut self, message: &Message) -> bool {
        let unfilled =
            || message.headers.as_ref()?.get("Nats-Pending-Messages")?.as_str().parse().ok();
        let settled = message.status.map_or(Some(1), |_| unfilled());
        self.requested = self.requested.saturating_sub(settled.unwrap_or(usize::MAX));
        matches!(message.status, None | Some(StatusCode::TIMEOUT))
    }

    pub(super) fn forget(&mut self) {
        self.requested = 0;
    }

    /// Writes off requests that must have expired. `false` means that some went unanswered.
    pub(super) fn review(&mut self) -> bool {
        if self.period.elapsed() < 2 * OPEN_FOR {
            return true;
        }
        self.period = Instant::now();
        let requested = self.requested;
        self.requested = requested.min(std::mem::take(&mut self.recent));
        self.requested == requested
    }
}

impl Delivery {
    /// `None` if the message names no run and item, so that nobody can be told of it.
    pub(super) fn of(message: &Message) -> Option<Self> {
        let reply = message.reply.clone()?;
        // `$JS.ACK.stream.consumer.count.seq…`, or the same after a domain and an account.
        let words = reply.split('.').count();
        let mut numbers = reply.split('.').skip(if words == 9 { 4 } else { 6 }).map(str::parse);
        let (count, stream_seq) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        let (run, id) = (Queue::run_of(&message.subject)?, wire::id_of(&message.payload)?);
        Some(Self { run, id, reply, stream_seq, count })
    }
}
