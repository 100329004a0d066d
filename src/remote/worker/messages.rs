//! The messages that a worker has from the queue, and what to tell the broker of each.
//!
//! A message is acknowledged once the last of its items has been let go.

use std::collections::BTreeMap;

use async_nats::Subject;

/// What the broker is told about a delivery.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ack {
    Done,
    Working,
    Back,
    /// Back, but not to be handed out at once.
    Later,
}

/// Names a message. A stream that was emptied uses its numbers again, so they alone would not.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MessageKey {
    pub(crate) stream_seq: u64,
    pub(crate) run: u64,
    /// The id of its one item, or of its batch.
    pub(crate) id: u64,
}

pub(crate) struct Delivery {
    pub(crate) key: MessageKey,
    /// Where to acknowledge it.
    pub(crate) reply: Subject,
    /// How often the broker has handed it out.
    pub(crate) count: u64,
}

struct Held {
    reply: Subject,
    /// How many items, and others who refer to it, have yet to let go.
    users: usize,
    ack: Ack,
}

#[derive(Default)]
pub(super) struct Messages {
    held: BTreeMap<MessageKey, Held>,
    pub(super) acks: Vec<(Subject, Ack)>,
}

impl Messages {
    /// Holds a message for the caller, who must release it. `false` if it is here already.
    pub(super) fn add(&mut self, Delivery { key, reply, .. }: Delivery) -> bool {
        if let Some(held) = self.held.get_mut(&key) {
            held.reply = reply;
            return false;
        }
        self.held.insert(key, Held { reply, users: 1, ack: Ack::Done });
        true
    }

    pub(super) fn retain(&mut self, key: MessageKey) {
        self.held.get_mut(&key).into_iter().for_each(|held| held.users += 1);
    }

    /// The message goes back to the queue if any of its users wants that.
    pub(super) fn release(&mut self, key: MessageKey, ack: Ack) {
        let Some(held) = self.held.get_mut(&key) else { return };
        held.users -= 1;
        if ack != Ack::Done {
            held.ack = ack;
        }
        if held.users == 0 {
            self.acks.extend(self.held.remove(&key).map(|held| (held.reply, held.ack)));
        }
    }

    /// Tells the broker that every message is still being worked on.
    pub(super) fn heartbeat(&mut self) {
        self.acks.extend(self.held.values().map(|held| (held.reply.clone(), Ack::Working)));
    }
}
