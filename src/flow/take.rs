use std::task::{Context, Poll};

use super::link::Shape;
use crate::Step;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Pull, Pulled, Scope, Settling, StepContext, Yield, discard,
};

/// Gives the first `n` items, and then ends what is upstream as dropping a stage would.
///
/// Steps upstream work ahead, so an error in a later item can arrive before `take` has its `n`.
///
/// ```
/// use pipeln::prelude::*;
///
/// let stage = (0..) | thread::map(|x: u64| x * x) | flow::take(4);
/// assert_eq!(stage.wait()?, [0, 1, 4, 9]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn take<T: Send + 'static>(n: usize) -> Step<T, T> {
    let shape = Shape { ends_upstream: true, ..Shape::new("flow::take", Yield::One) };
    shape.step(move |upstream, context, scope| {
        let (scope, settling) = (scope.clone(), Settling::default());
        Ok(Take { upstream: Some(upstream), context, scope, settling, left: n })
    })
}

struct Take<T> {
    upstream: Option<BoxPull<T>>,
    context: StepContext,
    /// That of the steps upstream.
    scope: Scope,
    settling: Settling,
    left: usize,
}

impl<T: Send> Pull<T> for Take<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        if let Some(upstream) = self.upstream.as_mut().filter(|_| self.left > 0) {
            let (before, want) = (out.len(), demand.want.min(self.left));
            let spare = demand.spare.min(self.left - want);
            let flow = upstream.pull(cx, out, Demand { want, spare, ..demand })?;
            let given = out.len() - before;
            self.context.meter.count(given, given);
            self.left -= given;
            if self.left > 0 {
                return Ok(flow);
            }
        }
        self.end(cx)
    }
}

impl<T> Take<T> {
    #[cold]
    fn end(&mut self, cx: &mut Context<'_>) -> Pulled {
        self.context.meter.leave();
        self.scope.cancel();
        discard(self.upstream.take());
        Ok(match self.settling.poll(cx, &self.scope) {
            Poll::Ready(()) => Flow::End,
            Poll::Pending => Flow::Wait,
        })
    }
}
