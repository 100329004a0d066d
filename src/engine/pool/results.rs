//! Results that wait for the consumer, or for their turn.

use std::collections::{BTreeMap, VecDeque};

use super::batch::Segment;
use crate::engine::{Chunk, Mark};

pub(super) struct Results<U> {
    ordered: bool,
    /// What the consumer may have. Its `finished` counts every item that got this far.
    ready: Segment<U>,
    /// Segments that came before their turn, by their first item.
    early: BTreeMap<u64, Segment<U>>,
    early_len: usize,
}

impl<U> Results<U> {
    pub(super) fn new(ordered: bool) -> Self {
        Self { ordered, ready: Segment::new(0), early: BTreeMap::new(), early_len: 0 }
    }

    pub(super) fn ready(&self) -> usize {
        self.ready.items.len()
    }

    pub(super) fn early(&self) -> usize {
        self.early_len
    }

    pub(super) fn marks(&self) -> usize {
        self.ready.marks.len()
    }

    pub(super) fn has_any(&self) -> bool {
        self.ready() > 0 || self.marks() > 0
    }

    /// Whether the results of item `seq` would be ready at once.
    pub(super) fn is_turn_of(&self, seq: u64) -> bool {
        !self.ordered || seq == self.ready.seq
    }

    /// Empties `segment`, and says how many items and results became ready through it.
    pub(super) fn add(&mut self, segment: &mut Segment<U>) -> (usize, usize) {
        if !self.is_turn_of(segment.seq) {
            if segment.finished > 0 || !segment.items.is_empty() {
                self.early_len += segment.items.len();
                let seq = segment.seq;
                self.early.entry(seq).or_insert_with(|| Segment::new(seq)).absorb(segment);
            }
            return (0, 0);
        }
        let before = self.ready();
        self.ready.absorb(segment);
        while let Some(mut next) = self.early.remove(&(self.ready.seq + self.ready.finished as u64))
        {
            self.early_len -= next.items.len();
            self.ready.absorb(&mut next);
        }
        let items = std::mem::take(&mut self.ready.finished);
        self.ready.seq += items as u64;
        (items, self.ready() - before)
    }

    /// Moves out everything, whether or not its turn has come.
    pub(super) fn drain_into(&mut self, all: &mut Segment<U>) {
        all.absorb(&mut self.ready);
        std::mem::take(&mut self.early).values_mut().for_each(|early| all.absorb(early));
        self.early_len = 0;
    }

    pub(super) fn take(&mut self, n: usize, out: &mut Chunk<U>) -> usize {
        out.take_from(&mut self.ready.items, n)
    }

    /// Takes up to `n` marks and `n` results; says how many items ended, and how many results.
    pub(super) fn take_traced(
        &mut self,
        n: usize,
        out: &mut Chunk<U>,
        marks: &mut VecDeque<Mark>,
    ) -> (usize, usize) {
        let (mut ended, mut results) = (0, 0);
        while ended < n
            && let Some(mark) = self.ready.marks.front_mut()
        {
            if results + mark.results > n {
                let part = n - results;
                mark.results -= part;
                marks.extend((part > 0).then_some(Mark {
                    seq: mark.seq,
                    results: part,
                    end: None,
                }));
                results = n;
                break;
            }
            results += mark.results;
            ended += usize::from(mark.end.is_some());
            marks.extend(self.ready.marks.pop_front());
        }
        (ended, self.take(results, out))
    }
}
