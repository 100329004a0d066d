//! `limit_by`: a queue for each key that has items, so that one that waits takes no worker.
//!
//! A worker takes a key's first item and asks the limit for its permit. Until it has the answer,
//! nobody takes the next, so a key's items begin in order. After a refusal the key is blocked
//! until the limit says otherwise.
//!
//! Most items never meet another of their key. So new ones wait in one line, and are sorted into
//! their key's queue only when a worker comes to them and finds the key in use.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BinaryHeap, VecDeque};

use rustc_hash::FxHashMap;

/// An unused queue keeps room for this many items, so that most keys allocate nothing.
const KEPT_PER_KEY: usize = 16;

#[derive(Debug, Default)]
pub(super) struct KeyQueues {
    /// New items, each before its key. They are younger than all in `queues`.
    unsorted: VecDeque<(u64, u64)>,
    /// The keys in use, with their index in `queues`. One that is only being asked for has none.
    keys: FxHashMap<u64, Option<u32>>,
    queues: Vec<Queue>,
    /// Queues that no key has, kept for their memory.
    unused: Vec<usize>,
    /// The queues that can be asked for, after their first item.
    ready: BinaryHeap<Reverse<(u64, usize)>>,
    blocked: usize,
}

#[derive(Debug, Default)]
struct Queue {
    key: u64,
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
    /// How many items could be taken, at most.
    pub(super) fn ready(&self) -> usize {
        self.ready.len() + self.unsorted.len()
    }

    /// How many items are in blocked queues.
    pub(super) fn blocked(&self) -> usize {
        self.blocked
    }

    pub(super) fn front(&self) -> Option<u64> {
        let sorted = self.ready.peek().map(|Reverse((seq, _))| *seq);
        sorted.or(self.unsorted.front().map(|(seq, _)| *seq))
    }

    pub(super) fn push(&mut self, first: u64, keys: &[u64]) {
        self.unsorted.extend((first..).zip(keys.iter().copied()));
    }

    fn index_of(&mut self, key: u64) -> usize {
        let state = if self.keys.contains_key(&key) {
            State::Asking { woken: false }
        } else {
            State::Ready
        };
        let index = self.keys.entry(key).or_default().get_or_insert_with(|| {
            let index = self.unused.pop().unwrap_or(self.queues.len());
            self.queues.resize_with(self.queues.len().max(index + 1), Queue::default);
            (self.queues[index].key, self.queues[index].state) = (key, state);
            index as u32
        });
        *index as usize
    }

    /// Puts an item that was taken into its key's queue.
    pub(super) fn insert(&mut self, key: u64, seq: u64) {
        let index = self.index_of(key);
        let queue = &mut self.queues[index];
        let is_newest = queue.items.back().is_none_or(|&last| last < seq);
        let place = if is_newest {
            queue.items.len()
        } else {
            queue.items.partition_point(|&other| other < seq)
        };
        queue.items.insert(place, seq);
        match queue.state {
            State::Ready if place == 0 => {
                // Only an item that is put back comes before another, so this is rare.
                if !is_newest {
                    self.ready.retain(|Reverse((_, other))| *other != index);
                }
                self.ready.push(Reverse((seq, index)));
            }
            State::Blocked => self.blocked += 1,
            State::Ready | State::Asking { .. } => {}
        }
    }

    /// The oldest item that can be asked for, after its key. [`answer`](Self::answer) must follow.
    pub(super) fn take(&mut self) -> Option<(u64, u64)> {
        if let Some(Reverse((seq, index))) = self.ready.pop() {
            let queue = &mut self.queues[index];
            queue.items.pop_front();
            queue.state = State::Asking { woken: false };
            return Some((queue.key, seq));
        }
        loop {
            let (seq, key) = self.unsorted.pop_front()?;
            if let Entry::Vacant(entry) = self.keys.entry(key) {
                entry.insert(None);
                return Some((key, seq));
            }
            let index = self.index_of(key);
            let queue = &mut self.queues[index];
            queue.items.push_back(seq);
            self.blocked += usize::from(queue.state == State::Blocked);
        }
    }

    /// An item that was refused must have been inserted again first.
    pub(super) fn answer(&mut self, key: u64, granted: bool) {
        let Entry::Occupied(entry) = self.keys.entry(key) else { return };
        let Some(index) = entry.get().map(|index| index as usize) else {
            entry.remove();
            return;
        };
        let queue = &mut self.queues[index];
        debug_assert!(matches!(queue.state, State::Asking { .. }));
        match queue.items.front() {
            None => {
                queue.items.shrink_to(KEPT_PER_KEY);
                self.unused.push(index);
                entry.remove();
            }
            Some(&seq) if granted || queue.state == (State::Asking { woken: true }) => {
                queue.state = State::Ready;
                self.ready.push(Reverse((seq, index)));
            }
            Some(_) => {
                queue.state = State::Blocked;
                self.blocked += queue.items.len();
            }
        }
    }

    /// The limit may have a permit for `key` now.
    pub(super) fn wake(&mut self, key: u64) {
        let Some(index) = self.keys.contains_key(&key).then(|| self.index_of(key)) else { return };
        let queue = &mut self.queues[index];
        match queue.state {
            State::Ready => {}
            State::Asking { .. } => queue.state = State::Asking { woken: true },
            State::Blocked => {
                queue.state = State::Ready;
                self.blocked -= queue.items.len();
                self.ready.push(Reverse((queue.items[0], index)));
            }
        }
    }
}
