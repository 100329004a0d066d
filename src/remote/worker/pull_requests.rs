//! How many messages to ask the broker for, and how many it has yet to deliver.
//!
//! The broker deals to open requests in turn, one message each. So work is shared fairly as long as
//! no worker asks for more than it can start.

use std::time::{Duration, Instant};

use super::in_flight::Room;
use crate::remote::nats::ConsumerLimits;

/// How long a request stays open at the broker.
const OPEN_FOR: Duration = Duration::from_secs(1);
const MAX_REQUESTED: usize = 1024;
/// Half of the `max_pending` at which a broker, by default, cuts off a client that reads too slowly.
const MAX_REQUESTED_BYTES: usize = 32 << 20;
/// Each broken connection quarters that, in case the limit is lower, until none has for this long.
const REDUCED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(crate) struct PullRequest {
    pub(crate) messages: usize,
    pub(crate) expires: Duration,
}

pub(super) struct PullRequests {
    pub(super) limits: ConsumerLimits,
    requested: usize,
    /// How many were asked for in this period, and when it began.
    recent: usize,
    period: Instant,
    /// What a message has lately held. At first it may be as large as any.
    message_bytes: usize,
    message_items: usize,
    max_payload: usize,
    max_bytes: usize,
    reconnected: Instant,
}

impl PullRequests {
    pub(super) fn new(limits: ConsumerLimits, max_payload: usize, now: Instant) -> Self {
        Self {
            limits,
            requested: 0,
            recent: 0,
            period: now,
            message_bytes: max_payload,
            message_items: 1,
            max_payload,
            max_bytes: MAX_REQUESTED_BYTES,
            reconnected: now,
        }
    }

    pub(super) fn are_open(&self) -> bool {
        self.requested > 0
    }

    /// The requests that would fill `room`.
    pub(super) fn fill(&mut self, room: Room) -> impl Iterator<Item = PullRequest> + use<> {
        let most = (self.max_bytes / self.message_bytes.max(1)).clamp(1, MAX_REQUESTED);
        let in_messages = |items: usize| items.div_ceil(self.message_items);
        let missing = in_messages(room.items).min(most).saturating_sub(self.requested);
        let total =
            if missing >= in_messages(room.worth).min(most.div_ceil(4)) { missing } else { 0 };
        self.requested += total;
        self.recent += total;
        let (max_batch, expires) = (self.limits.max_batch, OPEN_FOR.min(self.limits.max_expires));
        let request =
            move |asked: usize| PullRequest { messages: max_batch.min(total - asked), expires };
        (0..total).step_by(max_batch).map(request)
    }

    pub(super) fn delivered(&mut self, bytes: usize, items: usize) {
        self.requested = self.requested.saturating_sub(1);
        self.message_bytes = bytes.max(self.message_bytes / 2);
        self.message_items = (3 * self.message_items + items).div_euclid(4).max(1);
    }

    /// A request has ended without this many of its messages, or nobody knows how many.
    pub(super) fn ended(&mut self, unfilled: Option<usize>) {
        self.requested = self.requested.saturating_sub(unfilled.unwrap_or(usize::MAX));
        // The next run's items may be slow, and so come singly.
        self.message_items = self.message_items.div_ceil(2);
    }

    pub(super) fn reconnected(&mut self, now: Instant) {
        (self.requested, self.message_bytes) = (0, self.max_payload);
        (self.max_bytes, self.reconnected) = (self.max_bytes / 4, now);
    }

    /// Writes off requests that must have expired. `false` means that some went unanswered.
    pub(super) fn review(&mut self, now: Instant) -> bool {
        if now - self.period < 2 * OPEN_FOR {
            return true;
        }
        if now - self.reconnected > REDUCED_FOR {
            self.max_bytes = MAX_REQUESTED_BYTES;
        }
        self.period = now;
        let requested = self.requested;
        self.requested = requested.min(std::mem::take(&mut self.recent));
        self.requested == requested
    }
}
