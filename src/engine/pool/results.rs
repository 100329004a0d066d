//! Results that wait for the consumer, or for their turn.

use std::collections::VecDeque;

use super::batch::{Part, Segment};
use crate::engine::scheduler::{Output, Reorder};
use crate::engine::{Chunk, Mark};

pub(super) struct Results<U> {
    /// What the consumer may have.
    ready: Segment<U>,
    /// With `ordered()`. It releases the same parts as the scheduler's own, which counts them.
    early: Option<Reorder<Segment<U>>>,
}

impl<U> Results<U> {
    pub(super) fn new(ordered: bool) -> Self {
        Self { ready: Segment::default(), early: ordered.then(Reorder::default) }
    }

    /// Takes `part` from the front of `from`.
    pub(super) fn add(&mut self, part: &Part, from: &mut Segment<U>) {
        match &mut self.early {
            None => self.ready.take_part(from, part),
            Some(early) if part.seq == early.next() => {
                self.ready.take_part(from, part);
                early.skip(part.output.items);
                std::iter::from_fn(|| early.pop())
                    .for_each(|mut next| self.ready.append(&mut next));
            }
            Some(early) => {
                let mut segment = Segment::default();
                segment.take_part(from, part);
                early.push(part.seq, part.output.items, segment);
            }
        }
    }

    pub(super) fn add_last(&mut self, result: U) {
        self.ready.items.push_back(result);
    }

    /// Moves out everything, whether or not its turn has come.
    pub(super) fn drain_into(&mut self, all: &mut Segment<U>) {
        all.append(&mut self.ready);
        self.early.iter_mut().flat_map(Reorder::drain).for_each(|mut early| all.append(&mut early));
    }

    pub(super) fn take(&mut self, n: usize, out: &mut Chunk<U>) -> Output {
        Output { items: 0, results: out.take_from(&mut self.ready.items, n) }
    }

    /// Takes up to `n` marks and `n` results; says how many items ended, and how many results.
    pub(super) fn take_traced(
        &mut self,
        n: usize,
        out: &mut Chunk<U>,
        marks: &mut VecDeque<Mark>,
    ) -> Output {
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
        Output { items: ended, ..self.take(results, out) }
    }
}
