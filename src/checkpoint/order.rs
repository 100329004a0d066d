//! Keeps a hit from overtaking the earlier items that it must follow.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::record::Record;
use crate::Result;
use crate::engine::scheduler::Reorder;

/// An item that needs nothing more but to be read.
pub(super) struct Done {
    /// Its place in the step's input.
    pub(super) place: u64,
    pub(super) record: Record,
    /// Always `Ok` unless the step is traced, as the user's error must not be dropped under a lock.
    pub(super) end: Result<()>,
}

/// Items leave in order within a lane. An item without a lane follows nothing.
pub(super) type Lane = Option<u64>;

/// The slot that is kept for an item while it runs: its lane and its number there.
#[derive(Clone, Copy)]
pub(super) struct Slot(Option<(u64, u64)>);

pub(super) struct Order {
    /// Only the lanes in which an item is awaited, each with the number of slots that it has had.
    lanes: FxHashMap<u64, (u64, Reorder<Done>)>,
    ready: VecDeque<Done>,
    /// How many items are done, and wait for an earlier one.
    early: usize,
    /// Of the early items and the ready ones.
    bytes: usize,
    /// Whether the consumer wants to hear of an item that has no results.
    traced: bool,
}

impl Order {
    pub(super) fn new(traced: bool) -> Self {
        Self { lanes: FxHashMap::default(), ready: VecDeque::new(), early: 0, bytes: 0, traced }
    }

    pub(super) fn ready(&self) -> usize {
        self.ready.len()
    }

    pub(super) fn early(&self) -> usize {
        self.early
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds the next item of the input, which is done already.
    pub(super) fn push(&mut self, lane: Lane, done: Done) {
        let awaited = lane.filter(|lane| self.lanes.contains_key(lane));
        let slot = self.reserve(awaited);
        self.fill(slot, done);
    }

    /// Keeps a slot for the next item of the input.
    pub(super) fn reserve(&mut self, lane: Lane) -> Slot {
        Slot(lane.map(|lane| {
            let (slots, _) = self.lanes.entry(lane).or_default();
            *slots += 1;
            (lane, *slots - 1)
        }))
    }

    pub(super) fn fill(&mut self, slot: Slot, done: Done) {
        self.bytes += done.record.bytes().len();
        let mut release = |done: Done| {
            if self.traced || done.record.results() > 0 {
                self.ready.push_back(done);
            }
        };
        let Some((lane, number)) = slot.0 else { return release(done) };
        let Entry::Occupied(mut entry) = self.lanes.entry(lane) else {
            unreachable!("a lane lasts until its every slot is filled");
        };
        let (slots, reorder) = entry.get_mut();
        self.early += 1;
        let mut next = reorder.push(number, 1, done);
        while let Some(done) = next {
            self.early -= 1;
            release(done);
            next = reorder.pop();
        }
        if reorder.next() == *slots {
            entry.remove();
        }
    }

    pub(super) fn pop(&mut self) -> Option<Done> {
        self.ready.pop_front().inspect(|done| self.bytes -= done.record.bytes().len())
    }
}
