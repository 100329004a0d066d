use std::sync::Arc;
use std::task::Context;

use super::link::Shape;
use crate::Step;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Mutex, Pull, PullSize, Pulled, StepContext, Yield, discard,
};

/// Combines all the items into one result, which is given at the end, and never after an error.
///
/// Like a `sync` function, `f` runs on whichever thread pulls, so it should be cheap.
///
/// ```
/// use pipeln::prelude::*;
///
/// let total = (1..=100) | thread::map(|x: u32| x * 2).workers(2) | flow::fold(0, |sum, x| sum + x);
/// assert_eq!(total.wait()?, [10_100]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn fold<T, A>(init: A, f: impl Fn(A, T) -> A + Send + Sync + 'static) -> Step<T, A>
where
    T: Send + 'static,
    A: Clone + Send + 'static,
{
    let (init, f) = (Mutex::new(init), Arc::new(f));
    Shape::new("flow::fold", Yield::Last).step(move |upstream, context, _| {
        let sum = Some(crate::engine::catch(|| init.lock().clone())?);
        Ok(Fold {
            upstream,
            context,
            items: Chunk::new(),
            pull_size: PullSize::new(),
            sum,
            f: f.clone(),
        })
    })
}

struct Fold<T, A, F> {
    upstream: BoxPull<T>,
    context: StepContext,
    items: Chunk<T>,
    pull_size: PullSize,
    sum: Option<A>,
    f: Arc<F>,
}

impl<T: Send, A: Send, F: Fn(A, T) -> A + Send + Sync> Pull<A> for Fold<T, A, F> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<A>, demand: Demand) -> Pulled {
        let demand = Demand { want: 1, spare: self.pull_size.size() - 1, greedy: true, ..demand };
        let flow = self.upstream.pull(cx, &mut self.items, demand)?;
        let count = self.items.len();
        self.pull_size.count(count);
        self.context.guard(|| {
            self.sum = self.sum.take().map(|sum| self.items.by_ref().fold(sum, &*self.f))
        })?;
        self.context.meter.count(count, usize::from(flow == Flow::End));
        out.extend(self.sum.take_if(|_| flow == Flow::End));
        Ok(flow)
    }
}

impl<T, A, F> Drop for Fold<T, A, F> {
    fn drop(&mut self) {
        discard(self.sum.take());
    }
}
