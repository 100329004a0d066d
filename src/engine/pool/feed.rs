//! Moving items from upstream into a pool.
//!
//! A worker that runs short pulls for itself, which saves a hand-over. The feeder, a task, does
//! it while all the workers are busy.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use super::Pool;
use super::state::State;
use crate::engine::{BoxPull, Chunk, Demand, Flow, MAX_CHUNK, MutexGuard, Pulled, discard};

pub(super) struct Upstream<T> {
    pull: BoxPull<T>,
    items: Chunk<T>,
    /// With `key_by`, the hash of each item's key.
    keys: Vec<u64>,
}

impl<T> Upstream<T> {
    pub(super) fn new(pull: BoxPull<T>) -> Self {
        Self { pull, items: Chunk::new(), keys: Vec::new() }
    }
}

impl<T: Send + 'static, U: Send + 'static> Pool<T, U> {
    /// Pulls once, with the lock released meanwhile.
    pub(super) fn feed<'a>(
        self: &'a Arc<Self>,
        mut state: MutexGuard<'a, State<T, U>>,
        now: &mut Instant,
    ) -> MutexGuard<'a, State<T, U>> {
        let Some(mut upstream) = state.upstream.take() else { return state };
        state.stirred = false;
        let want = Demand::exactly(state.room().clamp(1, MAX_CHUNK));
        let demand = Demand { greedy: state.maxsize.is_none(), ..want };
        self.release(state, *now);

        let pulled = self.context.guard(|| self.pull(&mut upstream, demand)).flatten();
        let Upstream { pull, mut items, mut keys } = upstream;
        let pull = match pulled {
            Ok(Flow::More | Flow::Wait) => Some(pull),
            Ok(Flow::End) => self.context.guard(|| drop(pull)).ok().and(None),
            Err(_) => {
                discard(pull);
                None
            }
        };

        *now = Instant::now();
        let mut state = self.state.lock();
        if state.stopped || pulled.is_err() {
            drop(state);
            discard((pull, items));
            return self.state.lock();
        }
        state.admit(&mut items, &mut keys);
        state.stirred |= pulled == Ok(Flow::More);
        state.input_ended = pull.is_none();
        state.upstream = pull.map(|pull| Upstream { pull, items, keys });
        state
    }

    fn pull(&self, upstream: &mut Upstream<T>, demand: Demand) -> Pulled {
        self.context.scope.check()?;
        let cx = &mut Context::from_waker(&self.stir);
        let flow = upstream.pull.pull(cx, &mut upstream.items, demand)?;
        if let Some(key) = &self.options.key {
            self.context.hook("`key_by`", || {
                upstream.keys.extend(upstream.items.iter().map(&**key));
                Ok(())
            })?;
        }
        Ok(flow)
    }
}

impl<T, U> State<T, U> {
    fn admit(&mut self, items: &mut Chunk<T>, keys: &mut Vec<u64>) {
        let (count, first) = (items.len(), self.admitted);
        self.meter.items_in.add(count);
        self.admitted += count as u64;
        self.queued += count;
        self.unfinished += count;
        self.inputs_held += count;
        if !self.keyed && count > 0 {
            self.queue.push(Some(first), items, count);
        }
        for (seq, key) in (first..).zip(keys.drain(..)) {
            let index = (key % self.target as u64) as usize;
            let seq = (self.ordered || self.traced).then_some(seq);
            self.seats[index].queue.push(seq, items, 1);
            self.call(index);
        }
    }
}

/// Clears the pool if the feeder ends, or is dropped with its runtime, after a stop.
struct Feeder<T: Send + 'static, U: Send + 'static>(Arc<Pool<T, U>>);

impl<T: Send + 'static, U: Send + 'static> Feeder<T, U> {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (pool, mut now) = (&self.0, Instant::now());
        let mut state = pool.state.lock();
        if !state.stopped && state.can_feed() {
            state = pool.feed(state, &mut now);
        }
        if state.stopped || state.input_ended {
            pool.release(state, now);
            return Poll::Ready(());
        }
        // If there is more to pull, this wakes the feeder again, behind the runtime's other tasks.
        state.feeder = Some(cx.waker().clone());
        pool.release(state, now);
        Poll::Pending
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Feeder<T, U> {
    fn drop(&mut self) {
        if self.0.context.scope.is_stopped() {
            self.0.clear();
        }
    }
}

pub(super) fn feeder<T: Send + 'static, U: Send + 'static>(
    pool: Arc<Pool<T, U>>,
) -> impl Future<Output = ()> {
    let feeder = Feeder(pool);
    poll_fn(move |cx| feeder.poll(cx))
}
