//! How a worker leaves its pool.

use std::task::{Context, Poll};

use super::WorkerHandle;
use crate::Error;
use crate::engine::pool::batch::Segment;
use crate::engine::{Status, discard};

impl<T: Send + 'static, U: Send + 'static> WorkerHandle<T, U> {
    /// Before it exits, gives a result that stems from all of this worker's items.
    pub(crate) fn give_last(&self, result: U) {
        let refused = self.pool.edit(|state, _| {
            if state.scheduler.is_stopped() || self.context().scope.is_stopped() {
                return Some(result);
            }
            state.results.add_last(result);
            state.scheduler.add_last_result();
            self.context().meter.items_out.add(1);
            None
        });
        discard(refused);
    }

    /// For the `on_done` of a worker that another will replace.
    pub(crate) fn status(&self) -> Status {
        let active = self.pool.state.lock().scheduler.active_workers() - 1;
        Status { active, done: false, failed: false }
    }

    /// Says that the worker takes no more items. If it has an `on_done`, use
    /// [`poll_exit`](Self::poll_exit).
    pub(crate) fn exit(&mut self) -> Status {
        if let Some(status) = self.status {
            return status;
        }
        self.attempt.release_permit();
        // Other pipelines must not wait for this worker's `on_done`.
        let permits = self.batch().take_permits();
        drop(permits);
        let mut finished = Segment::default();
        let status = self.pool.edit(|state, _| {
            let failed = state.scheduler.is_stopped();
            if failed {
                // The counts of a run that failed take in what was finished.
                state.set_aside();
                state.collect_after_stop(self.slot, &mut finished);
            }
            let done = state.scheduler.exit(self.slot);
            Status { active: state.scheduler.active_workers(), done, failed }
        });
        if status.failed {
            self.pool.clear();
        }
        discard(finished);
        *self.status.insert(status)
    }

    /// Exits, and waits until `on_done` may run: the last worker's follows all the others.
    pub(crate) fn poll_exit(&mut self, cx: &mut Context<'_>) -> Poll<Status> {
        let status = self.exit();
        if !(status.done && self.pool.config.has_on_done) {
            return Poll::Ready(status);
        }
        let mut state = self.pool.state.lock();
        state.set_waker(self.slot, Some(cx.waker()));
        // Another worker's `on_done` may have failed meanwhile.
        let failed = self.context().scope.is_stopped();
        if state.scheduler.others_have_left() {
            Poll::Ready(Status { failed, ..status })
        } else {
            Poll::Pending
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for WorkerHandle<T, U> {
    fn drop(&mut self) {
        if self.status.is_none() {
            // While unwinding, the panic's own message is about to be reported, and the slot is
            // left taken so that the step cannot seem to end first.
            if std::thread::panicking() {
                return;
            }
            self.context().fail(Error::failed("a worker ended before its work did"));
            self.exit();
        }
        let empty = self.pool.state.lock().new_batch();
        let batch = std::mem::replace(&mut *self.batch(), empty);
        discard((batch, std::mem::take(&mut self.attempt)));
        self.pool.edit(|state, _| {
            state.set_waker(self.slot, None);
            state.scheduler.vacate(self.slot);
        });
    }
}
