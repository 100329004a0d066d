//! A worker whose batch goes on through the later steps.

use std::task::Waker;

use super::{WorkerHandle, hand_in};
use crate::engine::Chunk;
use crate::engine::scheduler::LoanEnd;

impl<T: Send + 'static, U: Send + 'static> WorkerHandle<T, U> {
    /// Hands in the last batch, before the worker waits for a later step's offer.
    pub(crate) fn await_loan(&mut self) {
        self.before_visit();
        self.pool.edit(|state, now| {
            hand_in(state, self.slot, &self.batch, std::mem::take(&mut self.waited), now);
            state.scheduler.await_loan(self.slot);
        });
    }

    /// Takes the items out of the batch, and gives the place of the first. As a tick can no longer
    /// reclaim them, it calls `overdue`.
    pub(crate) fn begin_borrowing(&self, input: &mut Chunk<T>, overdue: Waker) -> u64 {
        let mut batch = self.batch();
        std::mem::swap(&mut batch.input, input);
        batch.on_overdue = Some(overdue);
        batch.seq()
    }

    /// Whether a tick has called that waker.
    pub(crate) fn is_overdue(&self) -> bool {
        self.batch().on_overdue.is_none()
    }

    /// Counts the results that went on to the next step.
    pub(crate) fn count_passed_on(&self, results: usize) {
        let _one_writer = self.pool.state.lock();
        self.context().meter.items_out.add(results);
    }

    /// Puts back the items that have not begun, and books the others.
    pub(crate) fn end_borrowing(&self, input: &mut Chunk<T>, end: LoanEnd) {
        self.pool.edit(|state, _| {
            let mut batch = self.batch();
            std::mem::swap(&mut batch.input, input);
            batch.on_overdue = None;
            batch.pass_on(end.output.items);
            if !state.scheduler.is_stopped() {
                state.scheduler.end_borrowing(self.slot, &end);
                state.collect(self.slot, &mut batch, super::Keep { items: 0, credit: 0 });
            }
        });
    }
}
