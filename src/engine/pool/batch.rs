//! The batch that one worker has in hand.

use std::collections::VecDeque;

use crate::Error;
use crate::engine::{Chunk, Mark};

/// The results of consecutive items, the last of which may be unfinished.
pub(super) struct Segment<U> {
    /// The first item's place in the step's input.
    pub(super) seq: u64,
    pub(super) finished: usize,
    pub(super) items: Chunk<U>,
    pub(super) marks: VecDeque<Mark>,
}

impl<U> Segment<U> {
    pub(super) fn new(seq: u64) -> Self {
        Self { seq, finished: 0, items: Chunk::new(), marks: VecDeque::new() }
    }

    /// Moves all of `next`, which begins where this segment ends, onto the end.
    pub(super) fn absorb(&mut self, next: &mut Self) {
        // A copy, not a swap: a desk keeps its buffer, which its worker's core has in its cache.
        self.items.append(&mut next.items);
        self.marks.append(&mut next.marks);
        self.finished += next.finished;
        next.seq += std::mem::take(&mut next.finished) as u64;
    }
}

/// Aligned so that no two workers share a cache line.
#[repr(align(128))]
pub(crate) struct Desk<T, U> {
    /// Consecutive items that have not been taken.
    pub(crate) input: Chunk<T>,
    /// The place in the step's input that follows the last of them.
    pub(super) input_end: u64,
    /// How many more results a `flat_map` may make before it has to ask.
    pub(crate) credit: usize,
    pub(super) out: Segment<U>,
    traced: bool,
    /// How many of the results in `out` have their mark.
    marked: usize,
}

impl<T, U> Desk<T, U> {
    pub(super) fn new(traced: bool) -> Self {
        Self {
            input: Chunk::new(),
            input_end: 0,
            credit: 0,
            out: Segment::new(0),
            traced,
            marked: 0,
        }
    }

    /// The running item's place in the step's input.
    pub(super) fn seq(&self) -> u64 {
        self.out.seq + self.out.finished as u64
    }

    /// Leaves one result of a `flat_map`, which must have credit; says how much is left.
    #[inline]
    pub(crate) fn give(&mut self, result: U) -> usize {
        self.out.items.push_back(result);
        self.credit -= 1;
        self.credit
    }

    /// Ends the running item, with its only result if it has one.
    #[inline]
    pub(crate) fn finish(&mut self, result: Option<U>) {
        if let Some(result) = result {
            self.out.items.push_back(result);
        }
        if self.traced {
            self.mark(Some(Ok(())));
        }
        self.out.finished += 1;
    }

    /// Ends the running item, which is dropped.
    pub(crate) fn abandon(&mut self, error: Error) {
        if self.traced {
            self.mark(Some(Err(error)));
        }
        self.out.finished += 1;
    }

    fn mark(&mut self, end: Option<Result<(), Error>>) {
        let results = self.out.items.len() - self.marked;
        self.marked += results;
        self.out.marks.push_back(Mark { seq: self.seq(), results, end });
    }

    /// The results so far, all accounted for, for the pool to empty.
    pub(super) fn seal(&mut self) -> &mut Segment<U> {
        if self.traced && self.out.items.len() > self.marked {
            self.mark(None);
        }
        self.marked = 0;
        &mut self.out
    }
}
