//! Matches the results of traced steps by the item that they stem from.

use std::collections::VecDeque;
use std::task::Context;

use super::side::{Sides, Status};
use crate::Error;
use crate::chain::Marked;
use crate::engine::{Chunk, Demand, Flow, Mark, Outlet, Pull, Pulled, StepContext, catch};

#[derive(Default)]
struct Item {
    /// How many sides have a result of it waiting, and how many have ended it.
    with_result: usize,
    ended: usize,
    /// It gives no more rows.
    spent: bool,
    error: Option<Error>,
}

pub(super) struct Pairing<S: Sides, R> {
    sides: S,
    context: StepContext,
    /// From the oldest item that is not retired, whose place is `oldest`.
    items: VecDeque<Item>,
    oldest: u64,
    rows: Marked<S::Row>,
    /// Makes room at the input for this many items.
    retire: R,
}

impl<S: Sides, R: Fn(usize)> Pairing<S, R> {
    pub(super) fn new(sides: S, context: StepContext, traced: bool, retire: R) -> Self {
        let (items, rows) = (VecDeque::new(), Marked::new(traced));
        Self { sides, context, items, oldest: 0, rows, retire }
    }

    /// Makes rows of what has been pulled, and says whether there was anything.
    fn pair(&mut self) -> bool {
        let (count, mut any, mut ended) = (self.sides.count(), false, 0);
        for index in 0..count {
            while let Some((mark, first)) = self.sides.side(index).file(self.oldest) {
                any = true;
                ended += usize::from(self.follow(index, mark, first));
            }
        }
        self.context.meter.count(ended, self.rows.len());

        let over = self.items.iter().take_while(|item| item.ended == count).count();
        self.items.drain(..over);
        (0..count).for_each(|index| self.sides.side(index).retire(over));
        self.oldest += over as u64;
        (self.retire)(over);
        any
    }

    /// Follows a mark that side `index` has filed, and says whether all sides have ended its item.
    fn follow(&mut self, index: usize, Mark { seq, end, .. }: Mark, first: bool) -> bool {
        let (at, count) = ((seq - self.oldest) as usize, self.sides.count());
        if at >= self.items.len() {
            self.items.resize_with(at + 1, Item::default);
        }
        let (item, mut rows) = (&mut self.items[at], 0);
        if item.spent {
            self.sides.side(index).give_up(at, seq);
        } else {
            item.with_result += usize::from(first);
            let mut spent = self.sides.side(index).status(at) == Status::Spent;
            while item.with_result == count {
                self.rows.push(self.sides.pop(at));
                (rows, item.with_result) = (rows + 1, 0);
                for status in (0..count).map(|index| self.sides.side(index).status(at)) {
                    item.with_result += usize::from(status == Status::HasResult);
                    spent |= status == Status::Spent;
                }
            }
            if spent {
                self.give_up(at);
            }
        }

        let item = &mut self.items[at];
        if let Some(end) = end {
            item.ended += 1;
            item.error = item.error.take().or(end.err());
        }
        let ended = item.ended == count;
        self.rows.mark(seq, rows, ended.then(|| item.error.take().map_or(Ok(()), Err)));
        ended
    }

    fn give_up(&mut self, at: usize) {
        let (item, seq) = (&mut self.items[at], self.oldest + at as u64);
        item.spent = true;
        if std::mem::take(&mut item.with_result) > 0 {
            (0..self.sides.count()).for_each(|index| self.sides.side(index).give_up(at, seq));
        }
    }
}

impl<S: Sides, R: Fn(usize) + Send> Pull<S::Row> for Pairing<S, R> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<S::Row>, demand: Demand) -> Pulled {
        let mut flow = Flow::More;
        if self.rows.is_empty() {
            // What waits here is inside the window at the input, so it is not read-ahead.
            let demand = Demand { greedy: demand.greedy, ..Demand::exactly(demand.with_spare()) };
            flow = Flow::End;
            for index in 0..self.sides.count() {
                flow = match (flow, self.sides.side(index).pull(cx, demand)?) {
                    (Flow::More, _) | (_, Flow::More) => Flow::More,
                    (Flow::End, Flow::End) => Flow::End,
                    _ => Flow::Wait,
                };
            }
            let paired = catch(|| self.pair());
            // A side that was paused may be free now.
            if paired.map_err(|error| self.context.fail(error))? && flow == Flow::Wait {
                flow = Flow::More;
            }
        }
        self.rows.give(out, demand.with_spare());
        Ok(if self.rows.is_empty() { flow } else { Flow::More })
    }
}

impl<S: Sides, R: Fn(usize) + Send> Outlet<S::Row> for Pairing<S, R> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.rows.take_marks(marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        let at = seq.checked_sub(self.oldest).map(|at| at as usize);
        if let Some(at) = at.filter(|&at| at < self.items.len())
            && let Err(error) = catch(|| self.give_up(at))
        {
            self.context.fail(error);
        }
    }
}
