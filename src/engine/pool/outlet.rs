//! The consumer's side of a pool.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use super::Pool;
use crate::engine::{Chunk, Demand, Flow, Mark, Outlet, Pull, Pulled, Stopped};

pub(crate) struct PoolOutlet<T: Send + 'static, U: Send + 'static> {
    pub(crate) pool: Arc<Pool<T, U>>,
    marks: VecDeque<Mark>,
}

impl<T: Send + 'static, U: Send + 'static> PoolOutlet<T, U> {
    pub(super) fn new(pool: Arc<Pool<T, U>>) -> Self {
        Self { pool, marks: VecDeque::new() }
    }
}

impl<T: Send + 'static, U: Send + 'static> Pull<U> for PoolOutlet<T, U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        self.pool.edit(|state, _| {
            // A worker that fails stops the scope before it leaves, so this cannot pass for an end.
            if state.stopped || self.pool.context.scope.is_stopped() {
                return Err(Stopped);
            }
            let mut left = std::mem::take(&mut state.lent);
            if state.traced {
                let (ended, results) =
                    state.results.take_traced(demand.most(), out, &mut self.marks);
                state.inputs_held -= ended;
                state.window.pass(ended);
                state.result_window.pass(results);
            } else {
                // A small loan leaves the workers room to go on while it is being used up.
                let most = demand.with_spare().min(state.out_window() / 4).max(demand.want);
                let taken = state.results.take(most, out);
                state.lent = taken.saturating_sub(demand.want);
                left += taken - state.lent;
                if state.config.flat { &mut state.result_window } else { &mut state.window }
                    .pass(left);
            }

            if state.results.has_any() {
                state.consumer = None;
                Ok(Flow::More)
            } else if state.is_done() && state.live() == 0 {
                state.consumer = None;
                Ok(Flow::End)
            } else if state.lent > 0 {
                state.consumer = None;
                Ok(Flow::More)
            } else {
                state.consumer = Some(cx.waker().clone());
                Ok(Flow::Wait)
            }
        })
    }
}

impl<T: Send + 'static, U: Send + 'static> Outlet<U> for PoolOutlet<T, U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        marks.append(&mut self.marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        self.pool.edit(|state, _| state.cut = Some(seq));
    }

    #[cfg(feature = "checkpoint")]
    fn salvage(&mut self, out: &mut Chunk<U>) {
        let mut state = self.pool.state.lock();
        state.set_aside();
        if let Some(salvage) = &mut state.salvage {
            out.take_all(&mut salvage.items);
            self.marks.append(&mut salvage.marks);
        }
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
