//! How much a run may have at the broker, and when to send again after a refusal.
//!
//! A run takes at most half of a limit that the broker tells, to leave room for other jobs and for
//! results. A server's own limit is not told, so a refusal halves what the run has.

use std::time::{Duration, Instant};

use super::node_space::NodeSpace;
use crate::remote::nats::QueueLimits;

/// The most bytes that a run has at the broker, unless one item alone is larger.
const MAX_STORED: u64 = 1 << 30;
/// The most bytes that are on their way at once, with the same exception. With more, a store that
/// fills would be left with a part of each upload and the whole of none.
const MAX_UNCONFIRMED: u64 = 16 << 20;
/// What a stream takes beside a message's bytes, about.
const MESSAGE_OVERHEAD: u64 = 128;
/// The pause after a refusal, which doubles while nothing is accepted.
const PAUSE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));
/// How long a halved budget holds before it is doubled. That doubles too, if the store fills again.
const HOLD: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// The room that one item takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cost {
    pub(super) bytes: u64,
    pub(super) is_object: bool,
}

pub(super) struct SendWindow {
    pub(super) queue: QueueLimits,
    object_capacity: u64,
    pub(super) nodes: NodeSpace,
    items: u64,
    /// The bytes in the queue, and in the object store.
    queued: u64,
    objects: u64,
    /// The most that the two may come to, and when that last changed.
    budget: (u64, Instant),
    hold: Duration,
    pause: Duration,
    paused_until: Option<Instant>,
}

impl SendWindow {
    pub(super) fn new(queue: QueueLimits, object_capacity: u64, now: Instant) -> Self {
        let is_unlimited = queue.capacity.max(object_capacity) == u64::MAX;
        Self {
            nodes: NodeSpace::new(queue.clustered && is_unlimited, now),
            queue,
            object_capacity,
            items: 0,
            queued: 0,
            objects: 0,
            budget: (MAX_STORED, now),
            hold: HOLD.0,
            pause: PAUSE.0,
            paused_until: None,
        }
    }

    /// The largest message to put into the queue itself.
    pub(super) fn max_message(&self) -> usize {
        (self.queue.max_message as u64).min(self.queue.capacity / 2) as usize
    }

    /// The cost of an item whose message would have this many bytes.
    pub(super) fn cost(&self, message: usize) -> Cost {
        Cost { bytes: message as u64 + MESSAGE_OVERHEAD, is_object: message > self.max_message() }
    }

    pub(super) fn paused_until(&self) -> Option<Instant> {
        self.paused_until
    }

    /// Takes the room for an item, if there is some.
    pub(super) fn try_charge(&mut self, cost: Cost, unconfirmed: u64, now: Instant) -> bool {
        self.paused_until.take_if(|until| *until <= now);
        let within = |used: u64, limit: u64| used == 0 || used + cost.bytes <= limit;
        let fits = self.paused_until.is_none()
            && self.items < self.queue.max_messages
            && within(unconfirmed, MAX_UNCONFIRMED)
            && within(self.stored(), self.budget.0)
            && match cost.is_object {
                true => within(self.objects, self.object_capacity / 2),
                false => within(self.queued, self.queue.capacity / 2),
            }
            && self.nodes.admits(self.stored(), cost.bytes, now);
        if fits {
            self.items += 1;
            *self.bytes_of(cost) += cost.bytes;
        }
        fits
    }

    pub(super) fn release(&mut self, cost: Cost) {
        self.items -= 1;
        *self.bytes_of(cost) -= cost.bytes;
    }

    fn bytes_of(&mut self, cost: Cost) -> &mut u64 {
        if cost.is_object { &mut self.objects } else { &mut self.queued }
    }

    pub(super) fn stored(&self) -> u64 {
        self.queued + self.objects
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items == 0
    }

    /// By how much the run has more at the broker than it now may.
    pub(super) fn excess(&self) -> u64 {
        self.stored().saturating_sub(self.budget.0)
    }

    pub(super) fn accepted(&mut self) {
        self.pause = PAUSE.0;
    }

    /// Call before the refused item is released. `full` says that the reason was lack of room.
    pub(super) fn refused(&mut self, full: bool, now: Instant) {
        if self.paused_until.is_none_or(|until| until <= now) {
            self.paused_until = Some(now + self.pause);
            self.pause = (2 * self.pause).min(PAUSE.1);
        }
        if full {
            let (budget, changed) = self.budget;
            if now - changed > HOLD.0 / 2 && budget < MAX_STORED {
                self.hold = (2 * self.hold).min(HOLD.1);
            }
            self.budget = (budget.min(self.stored() / 2).max(MESSAGE_OVERHEAD), now);
        }
    }

    /// Tries whether a store that was full has more room now. `wanted` says that items are waiting.
    pub(super) fn tick(&mut self, wanted: bool, now: Instant) {
        let (budget, changed) = self.budget;
        if wanted && budget < MAX_STORED && now - changed >= self.hold {
            let at_least = self.stored();
            self.budget = ((2 * budget.max(at_least)).min(MAX_STORED), now);
        }
    }
}
