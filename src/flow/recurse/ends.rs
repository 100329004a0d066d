//! The two ends of a running `recurse`.

use std::sync::Arc;
use std::task::Context;

use super::shared::Shared;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, MAX_CHUNK, Pull, Pulled, StepContext, Stopped, catch,
};
use crate::flow::unique::Unique;

/// The input of the user's steps.
pub(super) struct Entry<T> {
    /// `None` after its end.
    source: Option<BoxPull<T>>,
    shared: Arc<Shared<T>>,
    context: StepContext,
    unique: Option<Unique<T>>,
    /// Items that `unique` has not seen, and those that it has let in.
    arrived: Chunk<T>,
    backlog: Chunk<T>,
}

impl<T> Entry<T> {
    pub(super) fn new(
        source: BoxPull<T>,
        shared: Arc<Shared<T>>,
        context: StepContext,
        unique: Option<Unique<T>>,
    ) -> Self {
        let (arrived, backlog) = Default::default();
        Self { source: Some(source), shared, context, unique, arrived, backlog }
    }

    /// Moves what has arrived to the backlog, and says how many items were dropped instead.
    fn admit(&mut self) -> Result<usize, Stopped> {
        match &mut self.unique {
            Some(unique) => unique.sift(&mut self.arrived, &mut self.backlog, &self.context),
            None => {
                self.backlog.take_all(&mut self.arrived);
                Ok(0)
            }
        }
    }
}

impl<T: Send> Pull<T> for Entry<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let (old, is_empty) = self.shared.edit(|state| {
            self.arrived.take_all(&mut state.fed_back);
            (state.entry.take(), state.count.is_empty())
        });
        drop(old);
        let mut dropped = 0;
        if self.context.scope.is_draining() {
            self.arrived.take_all(&mut self.backlog);
            dropped = self.arrived.len();
            self.context.guard(|| self.arrived.by_ref().for_each(drop))?;
        }
        dropped += self.admit()?;

        let (mut flow, mut taken) = (Flow::Wait, 0);
        if let Some(source) = &mut self.source {
            flow = Flow::More;
            if self.backlog.is_empty() {
                // A source that blocked now could be waiting for a result that is still inside.
                let may_block = demand.may_block && is_empty;
                let demand = Demand { want: demand.most(), spare: 0, may_block, ..demand };
                flow = source.pull(cx, &mut self.arrived, demand)?;
                taken = self.arrived.len();
                dropped += self.admit()?;
                self.context.guard(|| drop(self.source.take_if(|_| flow == Flow::End)))?;
            }
        }
        let given = out.take_from(&mut self.backlog, demand.most());
        self.context.meter.items_in.add(taken);
        self.context.meter.items_out.add(given);

        Ok(self.shared.edit(|state| {
            state.count.take_from_source(taken, self.source.is_none());
            state.count.replace(dropped, 0);
            let has_more = !self.backlog.is_empty() || !state.fed_back.is_empty();
            if state.count.is_over() {
                Flow::End
            } else if has_more || flow == Flow::More || given > demand.want {
                Flow::More
            } else {
                state.entry = Some(cx.waker().clone());
                Flow::Wait
            }
        }))
    }
}

/// Gives the results of the user's steps, and feeds back the items that come with them.
pub(super) struct Exit<T, U, I> {
    last: BoxPull<(U, I)>,
    shared: Arc<Shared<T>>,
    context: StepContext,
    /// No exact bound applies to the last step, so a reader of single items may borrow more.
    lends: bool,
    pairs: Chunk<(U, I)>,
    items: Chunk<T>,
}

impl<T, U, I: IntoIterator<Item = T>> Exit<T, U, I> {
    pub(super) fn new(
        last: BoxPull<(U, I)>,
        shared: Arc<Shared<T>>,
        context: StepContext,
        lends: bool,
    ) -> Self {
        Self { last, shared, context, lends, pairs: Chunk::new(), items: Chunk::new() }
    }

    fn split(&mut self, out: &mut Chunk<U>) -> Result<(), Stopped> {
        while let Some((result, items)) = self.pairs.pop_front() {
            out.push_back(result);
            for item in items {
                self.items.push_back(item);
                if self.items.len().is_multiple_of(MAX_CHUNK) {
                    self.context.scope.check()?;
                }
            }
        }
        Ok(())
    }
}

impl<T: Send, U: Send, I: IntoIterator<Item = T> + Send> Pull<U> for Exit<T, U, I> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        if self.shared.nested {
            drop(self.shared.edit(|state| state.exit.replace(cx.waker().clone())));
        }
        let demand = Demand { greedy: demand.greedy || self.lends, ..demand };
        let flow = self.last.pull(cx, &mut self.pairs, demand)?;
        let given = self.pairs.len();
        if given > 0 {
            catch(|| self.split(out)).map_err(|error| self.context.fail(error))??;
            self.shared.edit(|state| {
                state.count.replace(given, self.items.len());
                state.fed_back.take_all(&mut self.items);
            });
        }
        Ok(if flow == Flow::Wait && given > demand.want { Flow::More } else { flow })
    }
}
