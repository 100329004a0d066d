//! Moving items from upstream into a pool.
//!
//! A worker that runs short pulls for itself, which saves a hand-over. The feeder, a task, does
//! it while all the workers are busy.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use super::core::Pool;
use super::state::{State, Upstream};
use crate::engine::scheduler::Routing;
use crate::engine::{Demand, Flow, Hold, MutexGuard, Pulled, clock, discard};

/// Pulls once, with the lock released meanwhile.
pub(super) fn feed<'a, T: Send + 'static, U: Send + 'static>(
    pool: &'a Arc<Pool<T, U>>,
    mut state: MutexGuard<'a, State<T, U>>,
    now: &mut Instant,
) -> MutexGuard<'a, State<T, U>> {
    let Some(mut upstream) = state.upstream.take() else { return state };
    let (want, routing) = (state.scheduler.begin_pull(), state.routing());
    let demand = Demand { greedy: pool.options.maxsize.is_none(), ..Demand::exactly(want) };
    pool.release_before_work(state, *now);

    let pulled = pool.context.guard(|| pull(pool, &mut upstream, demand, routing)).flatten();
    let Upstream { pull, mut items, mut keys } = upstream;
    let mut pull = Some(pull);
    if pulled == Ok(Flow::End) {
        // A panic stops the scope, which is seen below.
        let _ = pool.context.guard(|| pull = None);
    }

    *now = clock::now();
    let mut state = pool.lock();
    let Some(flow) = pulled.ok().filter(|_| !state.scheduler.is_stopped()) else {
        drop(state);
        discard((pull, items));
        return pool.lock();
    };
    let count = items.len();
    pool.context.meter.items_in.add(count);
    let State { scheduler, queue, .. } = &mut *state;
    scheduler.end_pull(count, &keys, flow, |span| queue.insert(span, &mut items));
    keys.clear();
    state.upstream = pull.map(|pull| Upstream { pull, items, keys });
    state
}

fn pull<T: Send, U: Send>(
    pool: &Pool<T, U>,
    upstream: &mut Upstream<T>,
    demand: Demand,
    routing: Routing,
) -> Pulled {
    let Pool { context, options, .. } = pool;
    context.scope.check()?;
    let Upstream { pull, items, keys } = upstream;
    let flow = pull.pull(&mut Context::from_waker(&pool.input_ready), items, demand)?;
    let mut hash = |place, key: &dyn Fn(&T) -> u64| {
        context.hook(place, || {
            keys.extend(items.iter().map(key));
            Ok(flow)
        })
    };
    match (&options.key, routing) {
        (Some(key), _) => hash("`key_by`", &**key),
        (_, Routing::ByPermit) => hash("`limit_by`", &|item| options.rules.limits.key_of(item)),
        _ => Ok(flow),
    }
}

/// Clears the pool if the feeder ends, or is dropped with its runtime, after a stop.
struct Feeder<T: Send + 'static, U: Send + 'static> {
    pool: Arc<Pool<T, U>>,
    /// A pull may run the function of a `sync` step.
    _hold: Hold,
}

impl<T: Send + 'static, U: Send + 'static> Feeder<T, U> {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (pool, mut now) = (&self.pool, clock::now());
        let mut state = pool.lock();
        if state.scheduler.can_feed() {
            state = feed(pool, state, &mut now);
        }
        // If there is more to pull, the plan wakes the feeder again, behind the runtime's tasks.
        let waits = state.scheduler.feeder_idle();
        state.feeder = waits.then(|| cx.waker().clone());
        pool.release(state, now);
        if waits { Poll::Pending } else { Poll::Ready(()) }
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Feeder<T, U> {
    fn drop(&mut self) {
        if self.pool.context.scope.is_stopped() {
            self.pool.clear();
        }
    }
}

pub(super) fn feeder<T: Send + 'static, U: Send + 'static>(
    pool: Arc<Pool<T, U>>,
) -> impl Future<Output = ()> {
    let feeder = Feeder { _hold: pool.context.scope.hold_while_running(), pool };
    poll_fn(move |cx| feeder.poll(cx))
}
