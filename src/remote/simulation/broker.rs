//! A work queue with one consumer, and an object store, as JetStream keeps them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::scenario::MAX_MESSAGE;
use crate::remote::failure::{Failure, code};
use crate::remote::nats::{QueueLimits, QueueState};
use crate::remote::worker::Ack;

pub(super) const LIMITS: QueueLimits = QueueLimits {
    max_message: MAX_MESSAGE,
    max_messages: u64::MAX,
    capacity: u64::MAX,
    clustered: false,
};

struct Stored {
    payload: Bytes,
    deliveries: u64,
    /// When it may next be delivered.
    due: Instant,
}

struct Waiting {
    worker: u64,
    messages: usize,
    expires: Instant,
}

/// What the broker sends to a worker.
pub(super) enum Sent {
    Message { seq: u64, count: u64, payload: Bytes },
    Expired { unfilled: usize },
}

pub(super) struct Broker {
    lease: Duration,
    capacity: usize,
    last_seq: u64,
    queue: BTreeMap<u64, Stored>,
    waiting: VecDeque<Waiting>,
    pub(super) objects: BTreeMap<String, Bytes>,
}

impl Broker {
    pub(super) fn new(lease: Duration, capacity: usize) -> Self {
        let (queue, waiting, objects) = Default::default();
        Self { lease, capacity, last_seq: 0, queue, waiting, objects }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.objects.is_empty()
    }

    fn make_room(&self, bytes: usize) -> Result<(), Failure> {
        let stored = self.queue.values().map(|it| &it.payload).chain(self.objects.values());
        if bytes + stored.map(Bytes::len).sum::<usize>() > self.capacity {
            return Err(Failure::from_api(503, code::SERVER_FULL, "insufficient resources"));
        }
        Ok(())
    }

    pub(super) fn publish(&mut self, payload: Bytes, now: Instant) -> Result<u64, Failure> {
        assert!(payload.len() <= MAX_MESSAGE, "a message of {} bytes", payload.len());
        self.make_room(payload.len())?;
        self.last_seq += 1;
        self.queue.insert(self.last_seq, Stored { payload, deliveries: 0, due: now });
        Ok(self.last_seq)
    }

    pub(super) fn upload(&mut self, name: String, body: Bytes) -> Result<String, Failure> {
        self.make_room(body.len())?;
        self.objects.insert(name.clone(), body);
        Ok(name)
    }

    pub(super) fn purge(&mut self) {
        self.queue.clear();
        self.objects.clear();
    }

    pub(super) fn restart_empty(&mut self) {
        *self = Self::new(self.lease, self.capacity);
    }

    pub(super) fn state(&self) -> QueueState {
        let first = self.queue.keys().next().map_or(self.last_seq + 1, |first| *first);
        let of_run = self.queue.len() as u64;
        QueueState { limits: LIMITS, span: first..=self.last_seq, of_run, runs: of_run.min(1) }
    }

    pub(super) fn pull(&mut self, worker: u64, messages: usize, expires: Instant) {
        self.waiting.push_back(Waiting { worker, messages, expires });
    }

    pub(super) fn disconnect(&mut self, worker: u64) {
        self.waiting.retain(|request| request.worker != worker);
    }

    pub(super) fn ack(&mut self, seq: u64, ack: Ack, now: Instant) {
        let Some(stored) = self.queue.get_mut(&seq).filter(|it| it.deliveries > 0) else { return };
        match ack {
            Ack::Done => drop(self.queue.remove(&seq)),
            Ack::Working => stored.due = now + self.lease,
            Ack::Back => stored.due = now,
            Ack::Later => stored.due = now + Duration::from_millis(500),
        }
    }

    /// Deals what is due to the open requests in turn, and ends those that have expired.
    pub(super) fn poll(&mut self, now: Instant) -> Vec<(u64, Sent)> {
        let mut sent = Vec::new();
        self.waiting.retain(|&Waiting { worker, messages, expires }| {
            sent.extend((expires <= now).then_some((worker, Sent::Expired { unfilled: messages })));
            expires > now
        });
        for (&seq, stored) in self.queue.iter_mut().filter(|(_, stored)| stored.due <= now) {
            let Some(mut request) = self.waiting.pop_front() else { break };
            (stored.deliveries, stored.due) = (stored.deliveries + 1, now + self.lease);
            let (count, payload) = (stored.deliveries, stored.payload.clone());
            sent.push((request.worker, Sent::Message { seq, count, payload }));
            request.messages -= 1;
            self.waiting.extend((request.messages > 0).then_some(request));
        }
        sent
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let expiry = self.waiting.iter().map(|request| request.expires).min()?;
        self.queue.values().map(|stored| stored.due).chain([expiry]).min()
    }
}
