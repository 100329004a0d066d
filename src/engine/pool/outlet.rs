//! The consumer's side of a pool.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use super::core::Pool;
use crate::engine::{Chunk, Demand, Flow, Mark, Outlet, Pull, Pulled, Stopped};

pub(crate) struct PoolOutlet<T: Send + 'static, U: Send + 'static> {
    pub(crate) pool: Arc<Pool<T, U>>,
    /// For [`Pull::joint`].
    pub(crate) joint: Option<Box<dyn Any + Send>>,
    marks: VecDeque<Mark>,
}

impl<T: Send + 'static, U: Send + 'static> PoolOutlet<T, U> {
    pub(super) fn new(pool: Arc<Pool<T, U>>) -> Self {
        Self { pool, joint: None, marks: VecDeque::new() }
    }
}

impl<T: Send + 'static, U: Send + 'static> Pull<U> for PoolOutlet<T, U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        self.pool.edit_before_work(|state| {
            if state.scheduler.is_stopped() {
                return Err(Stopped);
            }
            let flow = if self.pool.options.traced {
                let (most, old) = (demand.most(), self.marks.len());
                state.scheduler.begin_take(most, 0);
                let taken = state.results.take_traced(most, out, &mut self.marks);
                let ends = self.marks.range(old..).filter(|mark| mark.end.is_some());
                ends.for_each(|mark| state.scheduler.forget_item(mark.seq));
                state.scheduler.end_take(taken, most)
            } else {
                let most = state.scheduler.begin_take(demand.want, demand.spare);
                let taken = state.results.take(most, out);
                state.scheduler.end_take(taken, demand.want)
            };
            state.consumer = (flow == Flow::Wait).then(|| cx.waker().clone());
            Ok(flow)
        })
    }

    fn joint(&self) -> Option<&dyn Any> {
        Some(self.joint.as_deref()?)
    }
}

impl<T: Send + 'static, U: Send + 'static> Outlet<U> for PoolOutlet<T, U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        marks.append(&mut self.marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        self.pool.edit(|state, _| state.scheduler.cancel_item(seq));
    }

    #[cfg(feature = "checkpoint")]
    fn salvage(&mut self, out: &mut Chunk<U>) {
        use std::task::Poll;

        use crate::engine::runtime::{park_on, thread_waker};

        // After `cancel_on`, the running items count too. Under `serial()` this thread runs them.
        let (pool, context) = (&self.pool, &self.pool.context);
        park_on(&thread_waker(), |cx| {
            pool.edit(|state, _| {
                let running = state.scheduler.active_workers() > 0;
                if running && context.scope.is_finishing() && !context.env.serial {
                    state.consumer = Some(cx.waker().clone());
                    return Poll::Pending;
                }
                state.set_aside();
                if let Some(salvage) = &mut state.salvage {
                    out.take_all(&mut salvage.items);
                    self.marks.append(&mut salvage.marks);
                }
                Poll::Ready(())
            })
        });
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for PoolOutlet<T, U> {
    fn drop(&mut self) {
        // The feeder clears what is upstream. Doing that here would recurse along the chain.
        if self.pool.context.scope.is_stopped() && self.pool.state.lock().upstream.is_none() {
            self.pool.clear();
        }
    }
}
