//! The queue, window and order of a step with workers. It knows no kind.
//!
//! This is the shell around a [`Scheduler`](super::scheduler): it locks, reads the time, tells the
//! scheduler what has happened, moves items as it says, unlocks, and acts on its plan.
//!
//! The pool's lock is taken once a batch. A worker keeps its items in a `WorkerBatch` with a lock
//! of its own, taken once an item and almost never contended, so that the pool can reclaim a batch
//! that is overdue. The pool's lock is taken before a batch's. None of the user's code, `Drop`
//! included, runs under either, and nobody is woken under them.

mod autoscale;
mod batch;
mod core;
mod feed;
mod handle;
mod keyed;
mod loan;
#[cfg(all(test, pipeln_loom))]
mod model;
mod options;
mod outlet;
mod queue;
mod results;
mod state;

use std::sync::Arc;

pub(crate) use batch::SharedBatch;
pub(crate) use handle::WorkerHandle;
pub(crate) use loan::Loan;
pub(crate) use options::{KeyFn, StepOptions};
pub(crate) use outlet::PoolOutlet;

pub(crate) use self::core::Pool;
pub(crate) use super::scheduler::{Credit, KindConfig, Load, LoanEnd, LoanRequest, Output};
use super::{BoxPull, StepContext, Timer};
use crate::Result;

/// Starts a pool on `upstream`. `spawn` starts a worker for each handle.
pub(crate) fn launch<T: Send + 'static, U: Send + 'static>(
    context: StepContext,
    options: StepOptions<T>,
    config: KindConfig,
    upstream: BoxPull<T>,
    spawn: impl Fn(Vec<WorkerHandle<T, U>>) + Send + Sync + 'static,
) -> Result<PoolOutlet<T, U>> {
    let pool = open(context, options, config, upstream, Some(Timer::new()?), spawn);
    if pool.options.workers.0 < pool.options.workers.1 {
        // It fails the scope, as does a feeder that cannot start. The pool then winds down.
        let _ = autoscale::start(&pool).map_err(|error| pool.context.fail(error));
    }
    if !pool.context.env.serial {
        let _ = pool.context.spawn_anywhere(feed::feeder(pool.clone()));
    }
    Ok(PoolOutlet::new(pool))
}

fn open<T: Send + 'static, U: Send + 'static>(
    context: StepContext,
    options: StepOptions<T>,
    config: KindConfig,
    upstream: BoxPull<T>,
    timer: Option<Timer>,
    spawn: impl Fn(Vec<WorkerHandle<T, U>>) + Send + Sync + 'static,
) -> Arc<Pool<T, U>> {
    let spawn = move |pool: &Arc<Pool<T, U>>, slots: Vec<_>| {
        let handle = |(slot, batch)| WorkerHandle::new(pool.clone(), slot, batch);
        spawn(slots.into_iter().map(handle).collect());
    };
    Pool::open(context, options, config, upstream, timer, Box::new(spawn))
}
