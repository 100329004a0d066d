//! The items that one worker has taken, and what it has made of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use crate::Error;
use crate::engine::scheduler::{Output, Span};
use crate::engine::{Chunk, Mark, Mutex, Permit};

pub(crate) type SharedBatch<T, U> = Arc<Mutex<WorkerBatch<T, U>>>;

/// Results, with their marks if the step is traced.
pub(super) struct Segment<U> {
    pub(super) items: Chunk<U>,
    pub(super) marks: VecDeque<Mark>,
}

impl<U> Default for Segment<U> {
    fn default() -> Self {
        Self { items: Chunk::new(), marks: VecDeque::new() }
    }
}

impl<U> Segment<U> {
    pub(super) fn append(&mut self, next: &mut Self) {
        // A copy, not a swap: a batch keeps its buffer, which its worker's core has in its cache.
        self.items.append(&mut next.items);
        self.marks.append(&mut next.marks);
    }

    /// Moves `part`, which is at the front of `from`, onto the end.
    pub(super) fn take_part(&mut self, from: &mut Self, part: &Part) {
        if part.output.results == from.items.len() && part.marks == from.marks.len() {
            return self.append(from);
        }
        self.items.take_from(&mut from.items, part.output.results);
        self.marks.extend(from.marks.drain(..part.marks));
    }
}

/// What was made of consecutive items, the last of which may be unfinished. Without `ordered()`,
/// all of a batch is one part, and `seq` means nothing.
pub(super) struct Part {
    pub(super) seq: u64,
    pub(super) output: Output,
    marks: usize,
}

impl Part {
    pub(super) fn unmarked(seq: u64, output: Output) -> Self {
        Self { seq, output, marks: 0 }
    }
}

/// Aligned so that no two workers share a cache line.
#[repr(align(128))]
pub(crate) struct WorkerBatch<T, U> {
    /// Items that have not been taken.
    pub(crate) input: Chunk<T>,
    /// If they are consecutive, the place in the step's input that follows the last.
    input_end: u64,
    /// If they are routed by key: a span for each, and before them one for the running item.
    spans: VecDeque<Span>,
    /// Under `limit_by`: a permit for each that has not started.
    permits: VecDeque<Permit>,
    /// Those of items that have ended. They are given back together, which spares the limit's lock
    /// a trip between cores for each.
    pub(super) used_permits: Vec<Permit>,
    /// How many more results a `flat_map` may make before it has to ask.
    pub(crate) credit: usize,
    /// Set while the items are out on their way through later steps.
    pub(super) on_overdue: Option<Waker>,
    /// The running item's place in the step's input.
    seq: u64,
    out: Segment<U>,
    /// The parts of `out` that are closed, and how many results and marks they cover.
    parts: Vec<Part>,
    closed: (usize, usize),
    /// Items that have ended since.
    ended: usize,
    /// How many of the results in `out` have their mark.
    marked: usize,
    traced: bool,
    ordered: bool,
}

impl<T, U> WorkerBatch<T, U> {
    pub(super) fn new(traced: bool, ordered: bool) -> Self {
        Self {
            input: Chunk::new(),
            input_end: 0,
            spans: VecDeque::new(),
            permits: VecDeque::new(),
            used_permits: Vec::new(),
            credit: 0,
            on_overdue: None,
            seq: 0,
            out: Segment::default(),
            parts: Vec::new(),
            closed: (0, 0),
            ended: 0,
            marked: 0,
            traced,
            ordered,
        }
    }

    /// `input` has been filled with the consecutive items of `span`.
    pub(super) fn filled(&mut self, span: Span) {
        self.move_to(span.seq);
        self.input_end = span.seq + span.len as u64;
    }

    /// Adds an item that is routed by key.
    pub(super) fn push(&mut self, span: Span, item: T, permit: Option<Permit>) {
        if self.input.is_empty() {
            self.move_to(span.seq);
        }
        self.input.push_back(item);
        self.spans.push_back(span);
        self.permits.extend(permit);
    }

    /// Whether it has no items, and nothing for the pool to collect.
    pub(crate) fn is_empty(&self) -> bool {
        self.input.is_empty() && self.ended == 0 && self.parts.is_empty()
    }

    pub(crate) fn seq(&self) -> u64 {
        self.seq
    }

    /// The running item's permit, if the pool has begun to acquire it.
    pub(crate) fn take_permit(&mut self) -> Option<Permit> {
        self.permits.pop_front()
    }

    pub(super) fn take_permits(&mut self) -> impl Sized + use<T, U> {
        (std::mem::take(&mut self.permits), std::mem::take(&mut self.used_permits))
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
        self.end(result, None);
        self.move_on();
    }

    /// Ends `items` consecutive items whose results have gone on to the next step.
    pub(super) fn pass_on(&mut self, items: usize) {
        self.ended += items;
        self.seq += items as u64;
    }

    /// Ends the running item, which is dropped. The error is the user's, so the caller drops it
    /// once it has unlocked.
    pub(crate) fn abandon(&mut self, error: &Error) {
        self.end(None, Some(error));
        self.move_on();
    }

    /// For a worker that runs several items at once: the next, after its place.
    #[inline]
    pub(crate) fn take_next(&mut self) -> Option<(u64, T)> {
        let left = self.input.len() as u64;
        let item = self.input.pop_front()?;
        Some((self.spans.pop_front().map_or_else(|| self.input_end - left, |span| span.seq), item))
    }

    /// Ends an item from [`take_next`](Self::take_next).
    #[inline]
    pub(crate) fn end_item(&mut self, seq: u64, result: Option<U>, error: Option<&Error>) {
        self.move_to(seq);
        self.end(result, error);
    }

    #[inline]
    fn end(&mut self, result: Option<U>, error: Option<&Error>) {
        if let Some(result) = result {
            self.out.items.push_back(result);
        }
        if self.traced {
            self.mark(Some(error.cloned().map_or(Ok(()), Err)));
        }
        self.ended += 1;
        self.seq += 1;
    }

    #[inline]
    fn move_on(&mut self) {
        if self.spans.pop_front().is_some()
            && let Some(next) = self.spans.front()
        {
            self.move_to(next.seq);
        }
    }

    #[inline]
    fn move_to(&mut self, seq: u64) {
        if self.ordered && seq != self.seq {
            self.close_part();
        }
        self.seq = seq;
    }

    fn mark(&mut self, end: Option<Result<(), Error>>) {
        let results = self.out.items.len() - self.marked;
        self.marked += results;
        self.out.marks.push_back(Mark { seq: self.seq, results, end });
    }

    fn close_part(&mut self) {
        let all = (self.out.items.len(), self.out.marks.len());
        let output =
            Output { items: std::mem::take(&mut self.ended), results: all.0 - self.closed.0 };
        if output != Output::default() {
            let seq = self.seq.wrapping_sub(output.items as u64);
            self.parts.push(Part { seq, output, marks: all.1 - self.closed.1 });
        }
        self.closed = all;
    }

    /// Has `take` remove each part from the front of the segment.
    pub(super) fn drain_output(&mut self, mut take: impl FnMut(&Part, &mut Segment<U>)) {
        if self.traced && self.out.items.len() > self.marked {
            self.mark(None);
        }
        self.close_part();
        self.parts.drain(..).for_each(|part| take(&part, &mut self.out));
        debug_assert!(self.out.items.is_empty() && self.out.marks.is_empty());
        (self.marked, self.closed) = (0, (0, 0));
    }

    /// Gives back all but `keep` of the items that have not been taken. `put_back` removes those
    /// of a span from the front of the chunk. Their permits go to `released`.
    pub(super) fn drain_input(
        &mut self,
        keep: usize,
        released: &mut Vec<Permit>,
        mut put_back: impl FnMut(Span, &mut Chunk<T>),
    ) {
        released.append(&mut self.used_permits);
        let count = self.input.len().saturating_sub(keep);
        if count == 0 {
            return;
        }
        let mut rest = Chunk::from(self.input.split_off(keep));
        released.extend(self.permits.drain(self.permits.len().saturating_sub(count)..));
        if self.spans.is_empty() {
            self.input_end -= count as u64;
            return put_back(Span::new(self.input_end, count), &mut rest);
        }
        self.spans.drain(self.spans.len() - count..).for_each(|span| put_back(span, &mut rest));
    }
}
