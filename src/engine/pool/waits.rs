//! A worker's waits in the middle of an item. A stop ends them all.

use std::future::poll_fn;
use std::time::{Duration, Instant};

use super::WorkerHandle;
use crate::Result;
use crate::engine::{Permit, Stopped, Timer};

impl<T: Send + 'static, U: Send + 'static> WorkerHandle<T, U> {
    /// Waits for the step's limits: to begin an attempt or, if it is not `fresh`, to go on.
    pub(crate) fn permit(
        &self,
        fresh: bool,
    ) -> impl Future<Output = Result<Permit, Stopped>> + use<T, U> {
        let pool = self.pool.clone();
        async move {
            let acquired = pool.options.rules.limits.acquire(fresh);
            let permit = pool.context.scope.token().run_until_cancelled(acquired).await;
            permit.ok_or(Stopped)?.map_err(|error| pool.context.fail(error))
        }
    }

    /// Waits before a retry, on the real clock.
    pub(crate) fn back_off(
        &self,
        wait: Duration,
    ) -> impl Future<Output = Result<(), Stopped>> + use<T, U> {
        let pool = self.pool.clone();
        async move {
            if wait.is_zero() {
                return pool.context.scope.check();
            }
            let mut timer = Timer::new().map_err(|error| pool.context.fail(error))?;
            let until = Instant::now().checked_add(wait);
            let slept = poll_fn(|cx| timer.poll_until(cx, until));
            pool.context.scope.token().run_until_cancelled(slept).await.ok_or(Stopped)
        }
    }
}
