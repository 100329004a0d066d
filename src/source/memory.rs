//! Sources that are data at hand: they never block, and reading ahead cannot be observed.

use std::collections::VecDeque;
use std::task::Context;

use super::source;
use crate::Stage;
use crate::engine::{Chunk, Demand, Flow, Pull, Pulled, StepContext};

pub(crate) fn from_vec<T: Send + 'static>(items: Vec<T>) -> Stage<T> {
    from_memory(Chunk::from(VecDeque::from(items)))
}

pub(crate) fn from_memory<I>(items: I) -> Stage<I::Item>
where
    I: Iterator<Item: Send> + Send + 'static,
{
    source("source", items.size_hint(), |context| Ok(Memory { items, context }))
}

struct Memory<I> {
    items: I,
    context: StepContext,
}

impl<I: Iterator + Send> Pull<I::Item> for Memory<I> {
    fn pull(&mut self, _: &mut Context<'_>, out: &mut Chunk<I::Item>, demand: Demand) -> Pulled {
        if self.context.scope.is_draining() {
            return Ok(Flow::End);
        }
        // Read-ahead cannot be taken back, and would be run after the drain.
        let most = if self.context.env.may_drain { demand.most() } else { demand.with_spare() };
        let before = out.len();
        self.context.guard(|| out.extend(self.items.by_ref().take(most)))?;
        let given = out.len() - before;
        self.context.meter.count(given, given);
        Ok(if given < most || self.items.size_hint().1 == Some(0) { Flow::End } else { Flow::More })
    }
}
