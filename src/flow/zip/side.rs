//! One side of a running `zip`: its step, and its results that wait for their partners.

use std::collections::VecDeque;
use std::task::Context;

use crate::chain::Lone;
use crate::engine::{BoxOutlet, Chunk, Demand, Flow, Mark, Pulled};

/// One side's part in one item.
struct Part<U> {
    /// Only a `flat_map` has a `rest`, so nothing else allocates.
    first: Lone<U>,
    rest: Chunk<U>,
    ended: bool,
}

impl<U> Part<U> {
    fn pop(&mut self) -> Option<U> {
        std::mem::replace(&mut self.first.0, self.rest.pop_front())
    }
}

/// How a side stands with one item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    HasResult,
    Running,
    /// It has no result, and will give none.
    Spent,
}

pub(super) struct Side<U> {
    /// `None` after its end.
    outlet: Option<BoxOutlet<U>>,
    /// An item may give many results.
    many: bool,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    /// One for each item from the oldest that is not retired.
    parts: VecDeque<Part<U>>,
    unmatched: usize,
}

impl<U> Side<U> {
    pub(super) fn new(outlet: BoxOutlet<U>, many: bool) -> Self {
        let (results, marks, parts) = Default::default();
        Self { outlet: Some(outlet), many, results, marks, parts, unmatched: 0 }
    }

    fn pop(&mut self, at: usize) -> U {
        self.unmatched -= 1;
        self.parts[at].pop().expect("a row is made when every side has a result")
    }
}

/// A side with the type of its results hidden. An item is named by its distance from the oldest.
pub(super) trait AnySide {
    fn pull(&mut self, cx: &mut Context<'_>, demand: Demand) -> Pulled;

    /// Puts the results of the next mark with their item. Gives the mark, and whether they are
    /// the only ones there.
    fn file(&mut self, oldest: u64) -> Option<(Mark, bool)>;

    fn status(&self, at: usize) -> Status;

    /// Drops the results of an item that can get no partner, and asks for no more of them.
    fn give_up(&mut self, at: usize, seq: u64);

    /// Forgets the oldest items.
    fn retire(&mut self, items: usize);
}

impl<U> AnySide for Side<U> {
    fn pull(&mut self, cx: &mut Context<'_>, demand: Demand) -> Pulled {
        let Some(outlet) = &mut self.outlet else { return Ok(Flow::End) };
        // A side with many results pauses while some wait. Not all can, as they go in order.
        if self.many && self.unmatched > 0 {
            return Ok(Flow::Wait);
        }
        let flow = outlet.pull(cx, &mut self.results, demand)?;
        outlet.take_marks(&mut self.marks);
        self.outlet.take_if(|_| flow == Flow::End);
        Ok(flow)
    }

    fn file(&mut self, oldest: u64) -> Option<(Mark, bool)> {
        let mark = self.marks.pop_front()?;
        let at = (mark.seq - oldest) as usize;
        if at >= self.parts.len() {
            let new = || Part { first: Lone(None), rest: Chunk::new(), ended: false };
            self.parts.resize_with(at + 1, new);
        }
        let part = &mut self.parts[at];
        let first = mark.results > 0 && part.first.0.is_none();
        if first {
            part.first.0 = self.results.pop_front();
        }
        part.rest.extend(self.results.by_ref().take(mark.results - usize::from(first)));
        part.ended = mark.end.is_some();
        self.unmatched += mark.results;
        Some((mark, first))
    }

    fn status(&self, at: usize) -> Status {
        match self.parts.get(at) {
            Some(part) if part.first.0.is_some() => Status::HasResult,
            Some(part) if part.ended => Status::Spent,
            _ => Status::Running,
        }
    }

    fn give_up(&mut self, at: usize, seq: u64) {
        let Some(part) = self.parts.get_mut(at) else { return };
        if part.first.0.is_some() && !part.ended && self.many {
            self.outlet.iter_mut().for_each(|outlet| outlet.cancel_item(seq));
        }
        while let Some(result) = part.pop() {
            self.unmatched -= 1;
            drop(result);
        }
    }

    fn retire(&mut self, items: usize) {
        self.parts.drain(..items);
    }
}

/// All the sides of a zip.
pub(super) trait Sides: Send + 'static {
    /// One result of each.
    type Row: Send + 'static;

    fn count(&self) -> usize;

    fn side(&mut self, index: usize) -> &mut dyn AnySide;

    /// Takes a row of an item for which every side has a result.
    fn pop(&mut self, at: usize) -> Self::Row;
}

impl<A: Send + 'static, B: Send + 'static> Sides for (Side<A>, Side<B>) {
    type Row = (A, B);

    fn count(&self) -> usize {
        2
    }

    #[inline]
    fn side(&mut self, index: usize) -> &mut dyn AnySide {
        if index == 0 { &mut self.0 } else { &mut self.1 }
    }

    fn pop(&mut self, at: usize) -> (A, B) {
        (self.0.pop(at), self.1.pop(at))
    }
}

impl<U: Send + 'static> Sides for Vec<Side<U>> {
    type Row = Vec<U>;

    fn count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn side(&mut self, index: usize) -> &mut dyn AnySide {
        &mut self[index]
    }

    fn pop(&mut self, at: usize) -> Vec<U> {
        self.iter_mut().map(|side| side.pop(at)).collect()
    }
}
