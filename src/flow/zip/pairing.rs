//! Matches the results of two traced steps by the item that they stem from.

use std::collections::VecDeque;
use std::task::Context;

use crate::Result;
use crate::engine::{BoxOutlet, Chunk, Demand, Flow, Mark, Outlet, Pull, Pulled, StepContext};

/// One side's part in one item.
struct Half<U> {
    /// Results that wait for a partner. Only a `flat_map` has a `rest`.
    first: Lone<U>,
    rest: Chunk<U>,
    end: Option<Result<()>>,
}

/// One result, which needs no allocation and is dropped as a [`Chunk`] would.
struct Lone<U>(Option<U>);

impl<U> Drop for Lone<U> {
    fn drop(&mut self) {
        crate::engine::discard(self.0.take());
    }
}

impl<U> Half<U> {
    fn new() -> Self {
        Self { first: Lone(None), rest: Chunk::new(), end: None }
    }

    fn is_empty(&self) -> bool {
        self.first.0.is_none()
    }

    fn push(&mut self, result: U) {
        match self.first.0 {
            None => self.first.0 = Some(result),
            Some(_) => self.rest.push_back(result),
        }
    }

    fn pop(&mut self) -> Option<U> {
        std::mem::replace(&mut self.first.0, self.rest.pop_front())
    }

    fn is_spent(&self) -> bool {
        self.end.is_some() && self.is_empty()
    }
}

pub(super) struct Side<U> {
    /// `None` after its end.
    outlet: Option<BoxOutlet<U>>,
    /// An item may give many results.
    many: bool,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    /// One for each item from the oldest that is not retired.
    halves: VecDeque<Half<U>>,
    unmatched: usize,
}

impl<U> Side<U> {
    pub(super) fn new(outlet: BoxOutlet<U>, many: bool) -> Self {
        let (marks, halves) = (VecDeque::new(), VecDeque::new());
        Self { outlet: Some(outlet), many, results: Chunk::new(), marks, halves, unmatched: 0 }
    }

    /// A side with many results pauses while some wait. Both cannot, as they go in order.
    fn is_paused(&self) -> bool {
        self.many && self.unmatched > 0
    }

    fn pull(&mut self, cx: &mut Context<'_>, demand: Demand) -> Pulled {
        let paused = self.is_paused();
        let Some(outlet) = &mut self.outlet else { return Ok(Flow::End) };
        if paused {
            return Ok(Flow::Wait);
        }
        let flow = outlet.pull(cx, &mut self.results, demand)?;
        outlet.take_marks(&mut self.marks);
        self.outlet.take_if(|_| flow == Flow::End);
        Ok(flow)
    }

    fn half(&mut self, at: usize) -> &mut Half<U> {
        if at >= self.halves.len() {
            self.halves.resize_with(at + 1, Half::new);
        }
        &mut self.halves[at]
    }

    /// Files the next mark's results, and gives its item.
    fn file(&mut self, oldest: u64) -> Option<u64> {
        let Mark { seq, results, end } = self.marks.pop_front()?;
        let at = (seq - oldest) as usize;
        self.half(at).end = end;
        self.results.by_ref().take(results).for_each(|result| self.halves[at].push(result));
        self.unmatched += results;
        Some(seq)
    }

    fn pop(&mut self, at: usize) -> Option<U> {
        self.halves[at].pop().inspect(|_| self.unmatched -= 1)
    }

    /// Drops the results of an item that can get no partner, and asks for no more of them.
    fn give_up(&mut self, at: usize, seq: u64) {
        if !self.halves[at].is_empty() && self.halves[at].end.is_none() && self.many {
            self.outlet.iter_mut().for_each(|outlet| outlet.cancel_item(seq));
        }
        while self.pop(at).is_some() {}
    }
}

pub(super) struct Pairing<A, B, R> {
    a: Side<A>,
    b: Side<B>,
    context: StepContext,
    /// The item at the front of both sides' `halves`.
    oldest: u64,
    pairs: Chunk<(A, B)>,
    marks: Option<VecDeque<Mark>>,
    cut: Option<u64>,
    /// Makes room at the input for this many items.
    retire: R,
}

impl<A, B, R> Pairing<A, B, R> {
    pub(super) fn new(
        a: Side<A>,
        b: Side<B>,
        context: StepContext,
        traced: bool,
        retire: R,
    ) -> Self {
        let marks = traced.then(VecDeque::new);
        Self { a, b, context, oldest: 0, pairs: Chunk::new(), marks, cut: None, retire }
    }

    /// Pairs what has been pulled, and says how many items both sides have ended.
    fn pair(&mut self) -> usize {
        let mut ended = 0;
        while let Some(seq) = self.a.file(self.oldest).or_else(|| self.b.file(self.oldest)) {
            let (at, before) = ((seq - self.oldest) as usize, self.pairs.len());
            while !(self.a.half(at).is_empty() | self.b.half(at).is_empty()) {
                self.pairs.extend(self.a.pop(at).zip(self.b.pop(at)));
            }
            if self.a.halves[at].is_spent() || self.cut == Some(seq) {
                self.b.give_up(at, seq);
            }
            if self.b.halves[at].is_spent() || self.cut == Some(seq) {
                self.a.give_up(at, seq);
            }

            let ends = self.a.halves[at].end.as_ref().zip(self.b.halves[at].end.as_ref());
            ended += usize::from(ends.is_some());
            let results = self.pairs.len() - before;
            if let Some(marks) = self.marks.as_mut().filter(|_| results > 0 || ends.is_some()) {
                marks.push_back(Mark {
                    seq,
                    results,
                    end: ends.map(|(a, b)| a.clone().and(b.clone())),
                });
            }
        }

        let both = self.a.halves.iter().zip(&self.b.halves);
        let over = both.take_while(|(a, b)| a.end.is_some() && b.end.is_some()).count();
        self.a.halves.drain(..over);
        self.b.halves.drain(..over);
        self.oldest += over as u64;
        self.context.meter.count(ended, self.pairs.len());
        over
    }
}

impl<A: Send, B: Send, R: Fn(usize) + Send> Pull<(A, B)> for Pairing<A, B, R> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<(A, B)>, demand: Demand) -> Pulled {
        let mut flows = [Flow::More; 2];
        if self.pairs.is_empty() {
            // What waits here is inside the window at the input, so it is no loan.
            let demand = Demand { greedy: demand.greedy, ..Demand::exactly(demand.with_spare()) };
            flows = [self.a.pull(cx, demand)?, self.b.pull(cx, demand)?];
            if !(self.a.marks.is_empty() && self.b.marks.is_empty()) {
                let context = self.context.clone();
                let over = context.guard(|| self.pair())?;
                (self.retire)(over);
                // A side that was paused may be free now.
                flows = flows.map(|flow| if flow == Flow::Wait { Flow::More } else { flow });
            }
        }
        // Marks cannot be split, and a zip that is another's side is inside that one's window.
        let most = if self.marks.is_some() { usize::MAX } else { demand.with_spare() };
        out.take_from(&mut self.pairs, most);
        Ok(match flows {
            _ if !self.pairs.is_empty() => Flow::More,
            [Flow::End, Flow::End] => Flow::End,
            [Flow::More, _] | [_, Flow::More] => Flow::More,
            _ => Flow::Wait,
        })
    }
}

impl<A: Send, B: Send, R: Fn(usize) + Send> Outlet<(A, B)> for Pairing<A, B, R> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.marks.iter_mut().for_each(|own| marks.append(own));
    }

    fn cancel_item(&mut self, seq: u64) {
        self.cut = Some(seq);
    }
}
