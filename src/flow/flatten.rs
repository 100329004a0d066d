use std::task::Context;

use super::link::Shape;
use crate::Step;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Pull, PullSize, Pulled, StepContext, Stopwatch, Yield, discard,
};

/// Gives the contents of each item, one by one. They are read lazily, so they may be endless.
///
/// ```
/// use pipeln::prelude::*;
///
/// assert_eq!(([vec![1, 2], vec![], vec![3]] | flow::flatten()).wait()?, [1, 2, 3]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn flatten<T>() -> Step<T, T::Item>
where
    T: IntoIterator<Item: Send + 'static, IntoIter: Send + 'static> + Send + 'static,
{
    Shape::new("flow::flatten", Yield::Many).step(|upstream, context, _| {
        Ok(Flatten::<T> {
            upstream: Some(upstream),
            context,
            items: Chunk::new(),
            open: None,
            pull_size: PullSize::new(),
        })
    })
}

struct Flatten<T: IntoIterator> {
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    context: StepContext,
    items: Chunk<T>,
    open: Option<T::IntoIter>,
    pull_size: PullSize,
}

impl<T: IntoIterator<IntoIter: Send> + Send> Pull<T::Item> for Flatten<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T::Item>, demand: Demand) -> Pulled {
        let mut flow = Flow::More;
        if self.is_empty()
            && let Some(upstream) = &mut self.upstream
        {
            let spare = self.pull_size.size() - 1;
            flow = upstream.pull(cx, &mut self.items, Demand { want: 1, spare, ..demand })?;
            self.pull_size.count(self.items.len());
            self.context.meter.items_in.add(self.items.len());
            self.upstream.take_if(|_| flow == Flow::End);
        }
        let before = out.len();
        let given = crate::engine::catch(|| self.give(out, before.saturating_add(demand.most())));
        given.map_err(|error| self.context.fail(error))?;
        self.context.meter.items_out.add(out.len() - before);
        Ok(match &self.upstream {
            _ if !self.is_empty() => Flow::More,
            Some(_) => flow,
            None => Flow::End,
        })
    }

    fn next_now(&mut self) -> Option<T::Item> {
        let next = self.context.guard(|| {
            let next = self.open.as_mut()?.next();
            if next.is_none() {
                self.open = None;
                self.context.meter.finished.add(1);
            }
            next
        });
        next.ok()?.inspect(|_| self.context.meter.items_out.add(1))
    }
}

impl<T: IntoIterator> Flatten<T> {
    fn is_empty(&self) -> bool {
        self.open.is_none() && self.items.is_empty()
    }

    fn give(&mut self, out: &mut Chunk<T::Item>, until: usize) {
        let mut stopwatch = Stopwatch::new();
        while out.len() < until {
            if self.open.is_none() {
                self.open = self.items.pop_front().map(T::into_iter);
            }
            let Some(open) = &mut self.open else { return };
            let (before, asked) = (out.len(), stopwatch.lap().min(until - out.len()));
            out.extend(open.take(asked));
            if out.len() - before < asked {
                self.open = None;
                self.context.meter.finished.add(1);
            }
            if stopwatch.is_up((out.len() - before).max(1)) {
                return;
            }
        }
    }
}

impl<T: IntoIterator> Drop for Flatten<T> {
    fn drop(&mut self) {
        discard(self.open.take());
    }
}
