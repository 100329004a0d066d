use std::task::Context;

use super::link::Shape;
use crate::Step;
use crate::engine::{BoxPull, Chunk, Demand, Pull, Pulled, StepContext, Yield};

/// Pairs each item with its place in the order of arrival, from 0.
///
/// With an `ordered()` anywhere after it, that is the order of the source.
///
/// ```
/// use pipeln::prelude::*;
///
/// assert_eq!((['a', 'b'] | flow::enumerate()).wait()?, [(0, 'a'), (1, 'b')]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn enumerate<T: Send + 'static>() -> Step<T, (usize, T)> {
    let launch = |upstream, context, _: &_| {
        Ok(Enumerate { upstream, context, items: Chunk::new(), next: 0 })
    };
    Shape::new("flow::enumerate", Yield::One).step(launch)
}

struct Enumerate<T> {
    upstream: BoxPull<T>,
    context: StepContext,
    items: Chunk<T>,
    next: usize,
}

impl<T: Send> Pull<(usize, T)> for Enumerate<T> {
    fn pull(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Chunk<(usize, T)>,
        demand: Demand,
    ) -> Pulled {
        let flow = self.upstream.pull(cx, &mut self.items, demand)?;
        let count = self.items.len();
        out.extend((self.next..).zip(self.items.drain(..)));
        self.next += count;
        self.context.meter.count(count, count);
        Ok(flow)
    }
}
