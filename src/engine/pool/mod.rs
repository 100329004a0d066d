//! The queue, window and order of a step with workers. It knows no kind.
//!
//! One lock guards a pool's [`State`], and is taken once a batch. A worker keeps its batch on a
//! [`Desk`] with a lock of its own, taken once an item and almost never contended. A batch is
//! sized to last a fraction of a millisecond. If it is overdue, a tick of the clock collects its
//! finished results and puts its unstarted items back, so nothing hides behind a slow item.
//!
//! Every change ends in [`State::rouse`], which works out from the state alone who must be woken.
//! The pool's lock is taken before a desk's, and the user's code never runs under it.

mod autoscale;
mod batch;
mod feed;
mod handle;
#[cfg(all(test, pipeln_loom))]
mod model;
mod outlet;
mod queue;
mod results;
mod rouse;
mod state;
mod waits;

use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

pub(crate) use batch::Desk;
pub(crate) use handle::{Credit, WorkerHandle};
pub(crate) use outlet::PoolOutlet;

use super::{
    BoxPull, CachePadded, Mutex, MutexGuard, Occupancy, Rules, StepContext, Timer, discard, wake_fn,
};
use crate::Result;
use rouse::Wakes;
use state::State;

/// Hashes an item's key.
pub(crate) type KeyFn<T> = Arc<dyn Fn(&T) -> u64 + Send + Sync>;

/// What the user's options make of a worker step.
pub(crate) struct StepOptions<T> {
    /// The fewest and the most workers; they differ with `autoscale`.
    pub(crate) workers: (usize, usize),
    pub(crate) autoscale: bool,
    pub(crate) maxsize: Option<usize>,
    pub(crate) key: Option<KeyFn<T>>,
    pub(crate) recycle_after: Option<usize>,
    pub(crate) max_memory: Option<usize>,
    pub(crate) rules: Rules<T>,
    /// Make [`Mark`](super::Mark)s.
    pub(crate) traced: bool,
    /// After a stop, keep the finished results until the consumer takes them or goes.
    pub(crate) salvaged: bool,
}

impl<T> Default for StepOptions<T> {
    fn default() -> Self {
        Self {
            workers: (1, 1),
            autoscale: false,
            maxsize: None,
            key: None,
            recycle_after: None,
            max_memory: None,
            rules: Rules::default(),
            traced: false,
            salvaged: false,
        }
    }
}

impl<T> Clone for StepOptions<T> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), rules: self.rules.clone(), ..*self }
    }
}

/// What a pool must know of its kind and verb.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KindConfig {
    /// An item may give more than one result.
    pub(crate) flat: bool,
    pub(crate) has_on_done: bool,
    /// Start workers only when there is work for them.
    pub(crate) lazy: bool,
    /// How long a batch should take, and when it is overdue.
    pub(crate) batch_time: Duration,
    pub(crate) longest_delay: Duration,
    /// Whether the tick may recall a batch; if not, the worker does that itself.
    pub(crate) reclaimable: bool,
    /// How many workers can compute at once.
    pub(crate) cores: usize,
    /// Items quicker than this are taken to be computing, so more workers than cores do not help.
    pub(crate) computing_below: Duration,
}

impl KindConfig {
    /// For workers that are threads of this process.
    pub(crate) fn local(flat: bool, has_on_done: bool) -> Self {
        Self {
            flat,
            has_on_done,
            lazy: false,
            batch_time: Duration::from_micros(250),
            longest_delay: Duration::from_millis(2),
            reclaimable: true,
            cores: super::cpu::cores(),
            computing_below: Duration::from_micros(2),
        }
    }
}

/// Starts a worker for each handle.
type Hire<T, U> = Box<dyn Fn(Vec<WorkerHandle<T, U>>) + Send + Sync>;

pub(crate) struct Pool<T: Send + 'static, U: Send + 'static> {
    pub(crate) context: StepContext,
    pub(crate) options: StepOptions<T>,
    pub(crate) config: KindConfig,
    state: CachePadded<Mutex<State<T, U>>>,
    hire: Hire<T, U>,
    /// Called by upstream when it may have items.
    stir: Waker,
    tick: Waker,
}

impl<T: Send + 'static, U: Send + 'static> Pool<T, U> {
    /// Starts a pool on `upstream`.
    pub(crate) fn launch(
        context: StepContext,
        options: StepOptions<T>,
        config: KindConfig,
        upstream: BoxPull<T>,
        hire: impl Fn(Vec<WorkerHandle<T, U>>) + Send + Sync + 'static,
    ) -> Result<PoolOutlet<T, U>> {
        let pool =
            Self::new(context, options, config, upstream, Some(Timer::new()?), Box::new(hire));
        if pool.options.workers.0 < pool.options.workers.1 {
            autoscale::start(&pool)?;
        }
        // Before the feeder runs, as `key_by` deals items to seats that must be there.
        pool.edit(|state, _| state.open());
        if !pool.context.env.serial {
            // Fails the scope by itself, and the pool then winds down as after any error.
            let _ = pool.context.spawn(feed::feeder(pool.clone()));
        }
        Ok(PoolOutlet::new(pool))
    }

    fn new(
        context: StepContext,
        options: StepOptions<T>,
        config: KindConfig,
        upstream: BoxPull<T>,
        timer: Option<Timer>,
        hire: Hire<T, U>,
    ) -> Arc<Self> {
        let state =
            CachePadded(Mutex::new(State::new(&context, &options, config, upstream, timer)));
        let pool = Arc::new_cyclic(|pool| {
            let stir = Self::on_wake(pool, |state, _| state.stirred = true);
            let tick = Self::on_wake(pool, State::tick);
            Self { context, options, config, state, hire, stir, tick }
        });
        pool.context.scope.on_stop(Self::on_wake(&Arc::downgrade(&pool), |state, _| state.stop()));
        pool
    }

    fn on_wake(pool: &Weak<Self>, change: fn(&mut State<T, U>, Instant)) -> Waker {
        let pool = pool.clone();
        wake_fn(move || {
            if let Some(pool) = pool.upgrade() {
                pool.edit(change);
            }
        })
    }

    /// Changes the number of workers. Those that go finish their batch first.
    pub(crate) fn resize(self: &Arc<Self>, workers: usize) {
        self.edit(|state, _| state.resize(workers));
    }

    fn edit<R>(self: &Arc<Self>, change: impl FnOnce(&mut State<T, U>, Instant) -> R) -> R {
        let now = Instant::now();
        let mut state = self.state.lock();
        let result = change(&mut state, now);
        self.release(state, now);
        result
    }

    /// Unlocks, and wakes whoever the state calls for. Says whether there was anyone.
    fn release(self: &Arc<Self>, mut state: MutexGuard<'_, State<T, U>>, now: Instant) -> bool {
        let Wakes { wakers, hires } = state.rouse(now, &self.tick);
        if self.context.meter.is_watched() {
            self.context.meter.occupy(now, state.occupancy());
        }
        drop(state);
        let any = !(wakers.is_empty() && hires.is_empty());
        wakers.into_iter().for_each(Waker::wake);
        if !hires.is_empty() {
            let handles =
                hires.into_iter().map(|(index, desk)| WorkerHandle::new(self.clone(), index, desk));
            (self.hire)(handles.collect());
        }
        any
    }

    /// After a stop, drops upstream and every item, even while a worker is stuck in its function.
    fn clear(&self) {
        let leftovers = self.state.lock().take_leftovers();
        self.context.meter.occupy(Instant::now(), Occupancy::default());
        discard(leftovers);
    }
}
