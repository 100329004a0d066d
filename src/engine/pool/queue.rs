//! The items that wait for a worker, by their places in the step's input.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::engine::scheduler::Span;
use crate::engine::{Chunk, discard};

pub(super) struct Queue<T> {
    /// Runs of consecutive items, oldest first, each with its first place.
    runs: VecDeque<(u64, Chunk<T>)>,
    /// The buffer of the last run that was used up.
    spare: Chunk<T>,
    /// If items are routed by key: those that a later one has passed, and those that were put back.
    routed: Option<FxHashMap<u64, T>>,
}

impl<T> Queue<T> {
    pub(super) fn new(routed: bool) -> Self {
        Self { runs: VecDeque::new(), spare: Chunk::new(), routed: routed.then(FxHashMap::default) }
    }

    /// As [`insert`](Self::insert), for items that had been taken.
    pub(super) fn put_back(&mut self, span: Span, items: &mut Chunk<T>) {
        match &mut self.routed {
            Some(routed) => routed.extend((span.seq..).zip(items.take(span.len))),
            None => self.insert(span, items),
        }
    }

    /// Takes the items of `span` from the front of `items`.
    pub(super) fn insert(&mut self, span: Span, items: &mut Chunk<T>) {
        let place = self.runs.partition_point(|(start, _)| *start < span.seq);
        let continued = |(start, run): &(u64, Chunk<T>)| start + run.len() as u64 == span.seq;
        let index = if place > 0 && continued(&self.runs[place - 1]) {
            place - 1
        } else {
            self.runs.insert(place, (span.seq, std::mem::take(&mut self.spare)));
            place
        };
        self.runs[index].1.take_from(items, span.len);
    }

    /// Moves the items of `span`, which are the oldest, to `out`.
    pub(super) fn take_oldest(&mut self, span: Span, out: &mut Chunk<T>) {
        let mut left = span.len;
        while left > 0 {
            let (start, run) = self.runs.front_mut().expect("the scheduler knows what is queued");
            debug_assert_eq!(*start, span.seq + (span.len - left) as u64);
            let taken = out.take_from(run, left);
            (*start, left) = (*start + taken as u64, left - taken);
            self.retire_empty_run();
        }
    }

    pub(super) fn take_routed(&mut self, seq: u64) -> T {
        while let Some((start, run)) = self.runs.front_mut().filter(|(start, _)| *start <= seq) {
            let (place, item) = (*start, run.pop_front().expect("no run is empty"));
            *start += 1;
            self.retire_empty_run();
            if place == seq {
                return item;
            }
            self.routed.get_or_insert_default().insert(place, item);
        }
        let passed = self.routed.as_mut().and_then(|routed| routed.remove(&seq));
        passed.expect("the scheduler knows what is queued")
    }

    #[inline]
    fn retire_empty_run(&mut self) {
        if let Some((_, used)) = self.runs.pop_front_if(|(_, run)| run.is_empty()) {
            self.spare = used;
        }
    }
}

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        self.routed.iter_mut().flat_map(|routed| routed.drain()).for_each(discard);
    }
}
