//! The part of a splitter that runs the user's code, and so is used outside its lock.

use std::task::{Context, Waker};

use crate::Result;
use crate::engine::{BoxPull, Chunk, Demand, Flow, StepContext, Stopped, catch};

/// Empties the items into the queues. A queue whose consumer has left is `None`.
pub(crate) type Distribute<T> =
    Box<dyn FnMut(&mut Chunk<T>, &mut [Option<Chunk<T>>]) -> Result<()> + Send>;

pub(crate) fn copy_to_all<T: Clone>(
    items: &mut Chunk<T>,
    queues: &mut [Option<Chunk<T>>],
) -> Result<()> {
    let mut queues = queues.iter_mut().flatten();
    let first = queues.next();
    queues.for_each(|queue| queue.extend(items.iter().cloned()));
    first.map(|queue| queue.take_all(items));
    Ok(())
}

pub(super) struct Feed<T> {
    /// `None` before it is connected, and after its end.
    pub(super) upstream: Option<BoxPull<T>>,
    distribute: Distribute<T>,
    items: Chunk<T>,
    /// What each queue gets of the last pull.
    pub(super) shares: Vec<Option<Chunk<T>>>,
}

impl<T> Feed<T> {
    pub(super) fn new(queues: usize, distribute: Distribute<T>) -> Self {
        let shares = (0..queues).map(|_| Some(Chunk::new())).collect();
        Self { upstream: None, distribute, items: Chunk::new(), shares }
    }

    /// Pulls and distributes once, and says how many items.
    pub(super) fn pull(
        &mut self,
        context: &StepContext,
        waker: &Waker,
        demand: Demand,
    ) -> Result<(Flow, usize), Stopped> {
        let pulled = catch(|| {
            let Some(upstream) = &mut self.upstream else { return Ok(Err(Stopped)) };
            let flow = upstream.pull(&mut Context::from_waker(waker), &mut self.items, demand);
            let count = self.items.len();
            if flow.is_ok() {
                (self.distribute)(&mut self.items, &mut self.shares)?;
            }
            self.upstream.take_if(|_| flow == Ok(Flow::End));
            Ok(flow.map(|flow| (flow, count)))
        });
        pulled.flatten().unwrap_or_else(|error| Err(context.fail(error)))
    }
}
