//! Which batch an item joins, and when a batch closes. It reads no clock, and has no waker.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::Hash;
use std::time::{Duration, Instant};

use crate::engine::Chunk;

/// With more keys than this in open batches, the oldest closes.
pub(super) const MAX_OPEN: usize = 4096;

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub(super) items: usize,
    pub(super) weight: usize,
    pub(super) wait: Option<Duration>,
}

struct Open<T, K> {
    key: K,
    items: Chunk<T>,
    weight: usize,
    /// When it closes, if it has a `max_wait` that can be expressed.
    due: Option<Instant>,
}

pub(super) struct Closed<T> {
    pub(super) items: Chunk<T>,
    /// It closed although it had room.
    pub(super) short: bool,
}

pub(super) struct Batches<T, K> {
    bounds: Bounds,
    /// By the number that each got when it opened, so the first is the oldest.
    open: BTreeMap<u64, Open<T, K>>,
    numbers: HashMap<K, u64>,
    opened: u64,
    /// How many items the open batches hold.
    held: usize,
    closed: VecDeque<Closed<T>>,
}

impl<T, K: Clone + Hash + Eq> Batches<T, K> {
    pub(super) fn new(bounds: Bounds) -> Self {
        let (open, numbers, closed) = Default::default();
        Self { bounds, open, numbers, opened: 0, held: 0, closed }
    }

    /// Adds the first of `items`. `now` is needed only with a `max_wait`.
    pub(super) fn push(
        &mut self,
        items: &mut Chunk<T>,
        key: K,
        weight: usize,
        now: Option<Instant>,
    ) {
        let mut number = self.numbers.get(&key).copied();
        let room = |number| self.bounds.weight - self.open[&number].weight;
        if let Some(number) = number.take_if(|number| weight > room(*number)) {
            self.close(number, false);
        }
        if weight > self.bounds.weight {
            let items = items.split_front(1).into();
            return self.closed.push_back(Closed { items, short: false });
        }
        let number = number.unwrap_or_else(|| self.open(key, now));
        self.add(number, items, 1, weight);
    }

    /// Adds all of `items`, which weigh nothing and have one key.
    pub(super) fn extend(&mut self, items: &mut Chunk<T>, key: &K, now: Option<Instant>) {
        while !items.is_empty() {
            match self.oldest() {
                Some(number) => self.add(number, items, usize::MAX, 0),
                None if items.len() >= self.bounds.items => {
                    let items = match items.len() == self.bounds.items {
                        true => std::mem::take(items),
                        false => items.split_front(self.bounds.items).into(),
                    };
                    self.closed.push_back(Closed { items, short: false });
                }
                None => _ = self.open(key.clone(), now),
            }
        }
    }

    fn oldest(&self) -> Option<u64> {
        self.open.first_key_value().map(|(&number, _)| number)
    }

    fn open(&mut self, key: K, now: Option<Instant>) -> u64 {
        if let Some(oldest) = self.oldest().filter(|_| self.open.len() == MAX_OPEN) {
            self.close(oldest, true);
        }
        let due = now.zip(self.bounds.wait).and_then(|(now, wait)| now.checked_add(wait));
        self.opened += 1;
        self.numbers.insert(key.clone(), self.opened);
        self.open.insert(self.opened, Open { key, items: Chunk::new(), weight: 0, due });
        self.opened
    }

    /// Adds up to `count` of `items` to an open batch.
    fn add(&mut self, number: u64, items: &mut Chunk<T>, count: usize, weight: usize) {
        let open = self.open.get_mut(&number).expect("a key's batch is open");
        let count = count.min(self.bounds.items - open.items.len()).min(items.len());
        match count {
            // One by one, a batch must not take over the room of a whole chunk.
            1 => open.items.extend(items.pop_front()),
            _ => _ = open.items.take_from(items, count),
        }
        self.held += count;
        open.weight += weight;
        if open.items.len() == self.bounds.items {
            self.close(number, false);
        }
    }

    fn close(&mut self, number: u64, short: bool) {
        if let Some(Open { key, items, .. }) = self.open.remove(&number) {
            self.held -= items.len();
            self.closed.push_back(Closed { items, short });
            self.numbers.remove(&key);
        }
    }

    /// When the next batch closes by itself.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.open.first_key_value()?.1.due
    }

    pub(super) fn close_due(&mut self, now: Instant) {
        while let Some(oldest) =
            self.oldest().filter(|_| self.deadline().is_some_and(|at| at <= now))
        {
            self.close(oldest, true);
        }
    }

    pub(super) fn close_all(&mut self) {
        while let Some(oldest) = self.oldest() {
            self.close(oldest, true);
        }
    }

    /// How many items are in open batches.
    pub(super) fn held(&self) -> usize {
        self.held
    }

    pub(super) fn has_closed(&self) -> bool {
        !self.closed.is_empty()
    }

    pub(super) fn pop(&mut self) -> Option<Closed<T>> {
        self.closed.pop_front()
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[derive(Clone, Copy, Debug, PartialEq)]
    struct Item {
        place: usize,
        key: usize,
        weight: usize,
        at: Instant,
    }

    /// Items arrive in bursts and lulls, and the timer fires at each deadline.
    fn run(seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let (keys, count) = match rng.u16(..500) {
            0 => (3 * MAX_OPEN, 3 * MAX_OPEN),
            _ => (rng.usize(1..6), rng.usize(..80)),
        };
        let bounds = Bounds {
            items: [1, 2, 5, usize::MAX][rng.usize(..4)],
            weight: [1, 10, usize::MAX][rng.usize(..3)],
            wait: (keys < MAX_OPEN && rng.bool()).then(|| Duration::from_millis(rng.u64(..20))),
        };
        let in_bulk = keys == 1 && bounds.weight == usize::MAX;
        let (mut batches, mut now) = (Batches::<Item, usize>::new(bounds), Instant::now());
        let (mut all, mut given) = (vec![VecDeque::new(); keys], 0);

        // Checks the batches that have closed, against the items of their key that have not left.
        let mut check = |batches: &mut Batches<Item, _>,
                         all: &mut [VecDeque<Item>],
                         now,
                         last: bool| {
            while let Some(Closed { items, short }) = batches.pop() {
                let (own, first) = (&mut all[items[0].key], items[0]);
                assert!(
                    own.drain(..items.len()).eq(items.iter().copied()),
                    "lost, or out of order"
                );
                let weight: usize = items.iter().map(|item| item.weight).sum();
                assert!(
                    items.len() <= bounds.items && (weight <= bounds.weight || items.len() == 1)
                );
                let next = own.front().map_or(0, |item| item.weight);
                assert_eq!(!short, items.len() == bounds.items || weight + next > bounds.weight);
                let due = bounds.wait.map(|wait| first.at + wait);
                assert!(due.is_none_or(|due| now <= due), "it closed late");
                assert!(!short || last || due == Some(now) || keys > MAX_OPEN, "it closed early");
                given += items.len();
            }
            assert!(batches.open.len() <= MAX_OPEN && batches.numbers.len() == batches.open.len());
            given + batches.held()
        };

        let mut place = 0;
        while place < count {
            let next = now + Duration::from_millis([0, 0, 1, 7, 5_000][rng.usize(..5)]);
            while let Some(due) = batches.deadline().filter(|&due| due <= next) {
                batches.close_due(due);
                check(&mut batches, &mut all, due, false);
            }
            now = next;
            let mut items = Chunk::new();
            for _ in 0..if in_bulk { rng.usize(1..12) } else { 1 } {
                let item = Item { place, key: rng.usize(..keys), weight: rng.usize(..13), at: now };
                all[item.key].push_back(item);
                items.push_back(item);
                place += 1;
            }
            let Item { key, weight, .. } = items[0];
            match in_bulk {
                true => batches.extend(&mut items, &key, Some(now)),
                false => batches.push(&mut items, key, weight, Some(now)),
            }
            assert_eq!(check(&mut batches, &mut all, now, false), place);
        }
        batches.close_all();
        check(&mut batches, &mut all, now, true);
        assert!(all.iter().all(VecDeque::is_empty) && batches.deadline().is_none());
    }

    #[test]
    fn simulated_batches_keep_their_bounds_and_close_neither_early_nor_late() {
        crate::seeds::for_each(2_000, run);
    }
}
