//! `limit_by`: a queue for each key that has items, so that one that waits takes no worker.
//!
//! A worker takes a key's first item and asks the limit for its permit. Until it has the answer,
//! nobody takes the next, so a key's items begin in order. After a refusal the key is blocked
//! until the limit says otherwise.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;

#[derive(Debug, Default)]
pub(super) struct KeyQueues {
    queues: FxHashMap<u64, Queue>,
    /// The keys that can be asked for, by their first item.
    ready: BTreeMap<u64, u64>,
    blocked: usize,
}

#[derive(Debug, Default)]
struct Queue {
    items: VecDeque<u64>,
    state: State,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Ready,
    /// `woken` if the limit has changed since, so that a refusal is out of date.
    Asking {
        woken: bool,
    },
    Blocked,
}

impl KeyQueues {
    pub(super) fn ready(&self) -> usize {
        self.ready.len()
    }

    /// How many items are in blocked queues.
    pub(super) fn blocked(&self) -> usize {
        self.blocked
    }

    pub(super) fn front(&self) -> Option<u64> {
        self.ready.first_key_value().map(|(&seq, _)| seq)
    }

    pub(super) fn insert(&mut self, key: u64, seq: u64) {
        let queue = self.queues.entry(key).or_default();
        let place = queue.items.partition_point(|&other| other < seq);
        queue.items.insert(place, seq);
        match queue.state {
            State::Ready if place == 0 => {
                queue.items.get(1).map(|old_front| self.ready.remove(old_front));
                self.ready.insert(seq, key);
            }
            State::Blocked => self.blocked += 1,
            State::Ready | State::Asking { .. } => {}
        }
    }

    /// The oldest item that can be asked for, after its key. [`answer`](Self::answer) must follow.
    pub(super) fn take(&mut self) -> Option<(u64, u64)> {
        let (seq, key) = self.ready.pop_first()?;
        let queue = self.queues.get_mut(&key)?;
        queue.items.pop_front();
        queue.state = State::Asking { woken: false };
        Some((key, seq))
    }

    /// An item that was refused must have been inserted again first.
    pub(super) fn answer(&mut self, key: u64, granted: bool) {
        let Entry::Occupied(mut entry) = self.queues.entry(key) else { return };
        let queue = entry.get_mut();
        debug_assert!(matches!(queue.state, State::Asking { .. }));
        match queue.items.front() {
            None => drop(entry.remove()),
            Some(&seq) if granted || queue.state == (State::Asking { woken: true }) => {
                queue.state = State::Ready;
                self.ready.insert(seq, key);
            }
            Some(_) => {
                queue.state = State::Blocked;
                self.blocked += queue.items.len();
            }
        }
    }

    /// The limit may have a permit for `key` now.
    pub(super) fn wake(&mut self, key: u64) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        match queue.state {
            State::Ready => {}
            State::Asking { .. } => queue.state = State::Asking { woken: true },
            State::Blocked => {
                queue.state = State::Ready;
                self.blocked -= queue.items.len();
                self.ready.insert(queue.items[0], key);
            }
        }
    }
}
