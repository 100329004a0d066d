//! A pool's lock, and the one way to release it.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use super::batch::SharedBatch;
use super::options::StepOptions;
use super::state::{Effects, State};
use crate::engine::runtime::release_woken_task;
use crate::engine::scheduler::{Config, KindConfig, Routing};
use crate::engine::timer::lock_or_retry;
use crate::engine::{
    BoxPull, CachePadded, Mutex, MutexGuard, Occupancy, StepContext, Timer, clock, discard,
};

/// Starts a worker for each of the slots.
type Spawn<T, U> = Box<dyn Fn(&Arc<Pool<T, U>>, Vec<(usize, SharedBatch<T, U>)>) + Send + Sync>;

pub(crate) struct Pool<T: Send + 'static, U: Send + 'static> {
    pub(crate) context: StepContext,
    pub(crate) options: StepOptions<T>,
    pub(crate) config: KindConfig,
    pub(super) state: CachePadded<Mutex<State<T, U>>>,
    spawn: Spawn<T, U>,
    /// Called by upstream when it may have items.
    pub(super) input_ready: Waker,
    tick: Waker,
}

/// What a pool is told through a waker, on any thread.
#[derive(Clone, Copy)]
pub(super) enum Event {
    InputReady,
    KeyReady(u64),
    Tick,
    Stop,
}

struct EventWaker<T: Send + 'static, U: Send + 'static>(Weak<Pool<T, U>>, Event);

impl<T: Send + 'static, U: Send + 'static> Wake for EventWaker<T, U> {
    fn wake(self: Arc<Self>) {
        let Some(pool) = self.0.upgrade() else { return };
        let now = clock::now();
        let Some(mut state) = lock_or_retry(&pool.state, || self.clone().into()) else { return };
        match self.1 {
            Event::InputReady => state.scheduler.input_ready(),
            Event::KeyReady(key) => state.scheduler.key_ready(key),
            Event::Tick => state.tick(now),
            Event::Stop => state.scheduler.stop(),
        }
        pool.release(state, now);
    }
}

impl<T: Send + 'static, U: Send + 'static> Pool<T, U> {
    /// Makes the pool, and spawns its first workers.
    pub(super) fn open(
        context: StepContext,
        options: StepOptions<T>,
        kind: KindConfig,
        upstream: BoxPull<T>,
        timer: Option<Timer>,
        spawn: Spawn<T, U>,
    ) -> Arc<Self> {
        // A `flat_map` in order must not give all its workers to items that wait for an older one.
        let may_pass = !(kind.flat && context.ordered || context.env.serial);
        let routing = match &options.key {
            Some(_) => Routing::ToWorker,
            None if options.rules.limits.has_keys() && may_pass => Routing::ByPermit,
            None => Routing::Oldest,
        };
        let config = Config {
            kind,
            workers: options.workers.0,
            max_workers: options.workers.1,
            maxsize: options.maxsize,
            ordered: context.ordered,
            traced: options.traced,
            routing,
            pulls_batches: upstream.makes_items(),
            item_bytes: size_of::<T>(),
            result_bytes: size_of::<U>(),
        };
        let state = State::new(config, options.salvaged, context.meter.clone(), upstream, timer);
        let pool = Arc::new_cyclic(|pool| Self {
            input_ready: Self::waker(pool, Event::InputReady),
            tick: Self::waker(pool, Event::Tick),
            state: CachePadded(Mutex::new(state)),
            config: kind,
            context,
            options,
            spawn,
        });
        pool.edit(|_, _| ());
        let stop = Self::waker(&Arc::downgrade(&pool), Event::Stop);
        pool.context.scope.on_interrupt(stop.clone());
        pool.context.scope.on_stop(stop);
        pool
    }

    pub(super) fn waker(pool: &Weak<Self>, event: Event) -> Waker {
        Arc::new(EventWaker(pool.clone(), event)).into()
    }

    pub(super) fn edit<R>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State<T, U>, Instant) -> R,
    ) -> R {
        let now = clock::now();
        let mut state = self.lock();
        let result = change(&mut state, now);
        self.release(state, now);
        result
    }

    /// As [`edit`](Self::edit), for a caller that may go on to compute or block.
    pub(super) fn edit_before_work<R>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State<T, U>) -> R,
    ) -> R {
        let now = clock::now();
        let mut state = self.lock();
        let result = change(&mut state);
        self.release_before_work(state, now);
        result
    }

    /// Locks. Whoever has seen the scope stop must find the pool stopped too, so that a worker
    /// that leaves after an error cannot pass for the end.
    pub(super) fn lock(&self) -> MutexGuard<'_, State<T, U>> {
        let mut state = self.state.lock();
        if self.context.scope.is_stopped() && !state.scheduler.is_stopped() {
            state.scheduler.stop();
        }
        state
    }

    /// Unlocks, and wakes whoever the state calls for. Says whether there was anyone.
    pub(super) fn release(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State<T, U>>,
        now: Instant,
    ) -> bool {
        let Effects { wakers, spawns, permits } = state.plan(now, &self.tick);
        drop(state);
        let any = !(wakers.is_empty() && spawns.is_empty() && permits.is_empty());
        drop(permits);
        wakers.into_iter().for_each(Waker::wake);
        if !spawns.is_empty() {
            (self.spawn)(self, spawns);
        }
        any
    }

    /// As [`release`](Self::release), for a caller that may go on to compute or block. Whoever is
    /// woken does not wait for that.
    pub(super) fn release_before_work(
        self: &Arc<Self>,
        state: MutexGuard<'_, State<T, U>>,
        now: Instant,
    ) {
        if self.release(state, now) {
            release_woken_task();
        }
    }

    /// After a stop, drops upstream and every item, even while a worker is stuck in its function.
    pub(super) fn clear(self: &Arc<Self>) {
        let leftovers = self.edit(|state, _| state.take_leftovers());
        self.context.meter.occupy(clock::now(), Occupancy::default());
        discard(leftovers);
    }
}
