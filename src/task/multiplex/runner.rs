//! The task that polls a worker's items, and the watchdog that replaces it when it is stuck.

use std::future::poll_fn;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::task::coop::has_budget_remaining;

use super::cell::{MakeCell, Taken};
use super::set::{Entry, Set};
use crate::engine::pool::{Load, Pool, SharedBatch, WorkerHandle};
use crate::engine::runtime::release_woken_task;
use crate::engine::scheduler::tuning::{LONGEST_DELAY, PASSING_GROWTH, TASK_TURN};
use crate::engine::timer::lock_or_retry;
use crate::engine::{
    Attempt, CachePadded, Decision, Hold, Mutex, Sampler, Stopped, Timer, discard, wake_fn,
};
use crate::{Error, Result};

/// A worker's life. `spread` is its runtime, if that has several threads.
pub(in crate::task) fn serve<T: Send + 'static, U: Send + 'static>(
    handle: WorkerHandle<T, U>,
    make_cell: MakeCell<T, U>,
    spread: Option<Handle>,
) -> BoxFuture<'static, ()> {
    let (pool, batch, index) = (handle.pool.clone(), handle.shared_batch(), handle.worker().index);
    // Without a timer, or another thread, nobody takes over from a task that is stuck.
    let timer = spread.as_ref().and_then(|_| Timer::new().ok());
    let worker = Arc::new_cyclic(|this: &Weak<Worker<T, U>>| {
        let this = this.clone();
        Worker {
            pool,
            batch,
            set: Arc::new(Mutex::new(Set::new())),
            make_cell,
            spread,
            control: Mutex::new(Control { handle: Some(handle), timer, seen: 0 }),
            generation: AtomicU64::new(0),
            watching: AtomicBool::new(false),
            polls: CachePadded::default(),
            look: wake_fn(move || this.upgrade().iter().for_each(Worker::look)),
        }
    });
    let runner = Runner::new(worker, 0);
    async move {
        tracing::debug!(target: "pipeln", step = runner.worker.pool.context.name(), worker = index, "worker started");
        runner.run().await;
    }
    .boxed()
}

struct Worker<T: Send + 'static, U: Send + 'static> {
    pool: Arc<Pool<T, U>>,
    batch: SharedBatch<T, U>,
    set: Arc<Mutex<Set<T, U>>>,
    make_cell: MakeCell<T, U>,
    spread: Option<Handle>,
    control: Mutex<Control<T, U>>,
    /// Names the runner that is in charge. It changes under the lock of `control`.
    generation: AtomicU64,
    /// The watchdog's timer is set.
    watching: AtomicBool,
    /// Counts the polls of items by that runner, and is 0 while it polls none.
    polls: CachePadded<AtomicU64>,
    look: Waker,
}

struct Control<T: Send + 'static, U: Send + 'static> {
    /// `None` during a visit to the pool, and after the worker's end.
    handle: Option<WorkerHandle<T, U>>,
    timer: Option<Timer>,
    /// `polls` at the watchdog's last look.
    seen: u64,
}

impl<T: Send + 'static, U: Send + 'static> Worker<T, U> {
    fn watch(&self) {
        if self.spread.is_some() && !self.watching.swap(true, SeqCst) {
            let at = Instant::now() + LONGEST_DELAY;
            self.control.lock().timer.iter_mut().for_each(|timer| timer.set(at, &self.look));
        }
    }

    /// Replaces the runner if it is in the same poll as at the last look.
    fn look(self: &Arc<Self>) {
        let Some(mut control) = lock_or_retry(&self.control, || self.look.clone()) else { return };
        self.watching.store(false, SeqCst);
        let polls = self.polls.load(SeqCst);
        if polls == 0 {
            return;
        }
        if std::mem::replace(&mut control.seen, polls) != polls || control.handle.is_none() {
            drop(control);
            return self.watch();
        }
        let generation = self.generation.fetch_add(1, Relaxed) + 1;
        self.polls.store(0, SeqCst);
        drop(control);
        let _ = self.pool.context.spawn(Runner::new(self.clone(), generation).run());
    }
}

struct Runner<T: Send + 'static, U: Send + 'static> {
    worker: Arc<Worker<T, U>>,
    generation: u64,
    polls: u64,
    sampler: Sampler,
    /// Since the last visit: how many new items ended at their first poll, and whether any waited.
    passed: usize,
    waited: bool,
    /// The items have been told that the pipeline has stopped.
    finishing: bool,
    /// A runner that was replaced may be running the user's code when the worker has ended.
    _hold: Hold,
}

/// Why a runner leaves its loop.
enum Break {
    Yield,
    End,
}

impl From<Stopped> for Break {
    fn from(_: Stopped) -> Self {
        Self::End
    }
}

impl<T: Send + 'static, U: Send + 'static> Runner<T, U> {
    fn new(worker: Arc<Worker<T, U>>, generation: u64) -> Self {
        let (_hold, sampler) = (worker.pool.context.scope.hold_while_running(), Sampler::default());
        // No two runners give the same count.
        let polls = generation << 48;
        Self {
            worker,
            generation,
            polls,
            sampler,
            passed: 0,
            waited: false,
            finishing: false,
            _hold,
        }
    }

    async fn run(mut self) {
        while let Break::Yield = poll_fn(|cx| self.poll(cx)).await {
            tokio::task::yield_now().await;
        }
    }

    fn is_replaced(&self) -> bool {
        self.worker.generation.load(Relaxed) != self.generation
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Break> {
        let worker = self.worker.clone();
        let (started, stretch) = (Instant::now(), worker.pool.context.meter.stretch());
        let polled = loop {
            match self.round(&worker, cx, started) {
                Ok(Poll::Ready(())) => {}
                Ok(Poll::Pending) => break Poll::Pending,
                Err(reason) => break Poll::Ready(reason),
            }
        };
        if let Some(stretch) = stretch {
            worker.pool.context.meter.add_cpu(stretch.end());
        }
        polled
    }

    /// Polls the items that were woken, visits the pool, and polls the new items.
    fn round(
        &mut self,
        worker: &Worker<T, U>,
        cx: &mut Context<'_>,
        started: Instant,
    ) -> Result<Poll<()>, Break> {
        let scope = &worker.pool.context.scope;
        if scope.is_interrupted() {
            return Err(Break::End);
        }
        if scope.is_stopped() && !std::mem::replace(&mut self.finishing, true) {
            // Those that wait to begin must hear of it.
            worker.set.lock().wake_all();
        }
        let running = self.polling(worker, |this| this.poll_woken(worker))?;

        let load = Load { running, passing: PASSING_GROWTH * self.passed };
        let (claimed, places, now) = self.visit(worker, |handle| {
            let claimed = handle.poll_claim_with(cx, load, false);
            (claimed, handle.places, handle.claimed)
        })?;
        match claimed {
            Poll::Ready(true) => self.polling(worker, |this| this.poll_new(worker, places))?,
            Poll::Ready(false) if !scope.is_stopped() => return Err(Break::End),
            Poll::Ready(false) | Poll::Pending => {
                let mut set = worker.set.lock();
                if scope.is_interrupted() || claimed.is_ready() && set.running() == 0 {
                    return Err(Break::End);
                }
                // A runner that was replaced may have ended an item since the visit began.
                if set.woken() == 0
                    && set.running() == running
                    && self.finishing == scope.is_stopped()
                {
                    set.sleeper = Some(cx.waker().clone());
                    return Ok(Poll::Pending);
                }
            }
        }
        let now = if claimed == Poll::Ready(true) { now } else { Instant::now() };
        if now.saturating_duration_since(started) < TASK_TURN && has_budget_remaining() {
            return Ok(Poll::Ready(()));
        }
        if self.passed > 0 {
            self.visit(worker, WorkerHandle::pause)?;
        }
        Err(Break::Yield)
    }

    /// Takes the handle out meanwhile, because a visit may run the function of a `sync` step.
    fn visit<R>(
        &mut self,
        worker: &Worker<T, U>,
        visit: impl FnOnce(&mut WorkerHandle<T, U>) -> R,
    ) -> Result<R, Break> {
        let mut handle =
            worker.control.lock().handle.take_if(|_| !self.is_replaced()).ok_or(Break::End)?;
        handle.waited = std::mem::take(&mut self.waited);
        self.sampler.switch(worker.pool.context.meter.is_watched());
        let answer = visit(&mut handle);
        if let Some(runtime) = worker.spread.as_ref().filter(|_| handle.woke) {
            release_woken_task(runtime);
        }
        worker.control.lock().handle = Some(handle);
        Ok(answer)
    }

    /// Runs `poll` under the watchdog.
    fn polling<R>(&mut self, worker: &Worker<T, U>, poll: impl FnOnce(&mut Self) -> R) -> R {
        let before = self.polls;
        let polled = poll(self);
        if self.polls != before && !self.is_replaced() {
            worker.polls.store(0, Relaxed);
        }
        polled
    }

    #[inline]
    fn count_poll(&mut self, worker: &Worker<T, U>, first: bool) {
        self.polls += 1;
        if first {
            worker.polls.store(self.polls, SeqCst);
            worker.watch();
        } else {
            worker.polls.store(self.polls, Relaxed);
        }
    }

    /// Says how many items are left running.
    fn poll_woken(&mut self, worker: &Worker<T, U>) -> Result<usize, Break> {
        let mut set = worker.set.lock();
        let _awake = set.sleeper.take_if(|_| !self.is_replaced());
        for count in 0..set.woken() {
            if self.is_replaced()
                || !has_budget_remaining()
                || worker.pool.context.scope.is_interrupted()
            {
                break;
            }
            let Some(mut entry) = set.take_woken() else { break };
            drop(set);
            self.count_poll(worker, count == 0);
            self.waited = true;
            let polled = entry.poll(&worker.pool);
            let waiting = polled.is_pending();
            if let Poll::Ready(Ok(ended)) = polled {
                drop(end_item(worker, entry.seq, ended, false));
            }
            set = worker.set.lock();
            set.put(entry, waiting);
        }
        Ok(set.running())
    }

    /// Starts the batch's items for as long as there is a place for one.
    fn poll_new(&mut self, worker: &Worker<T, U>, places: usize) -> Result<(), Break> {
        let (pool, mut first) = (&worker.pool, true);
        let plain = pool.options.rules.are_plain();
        self.passed = 0;
        let mut set = worker.set.lock();
        while set.running() < places && !self.is_replaced() {
            let free = set.take_free();
            drop(set);
            let Some((seq, item, permit)) = worker.batch.lock().take_next() else {
                free.into_iter().for_each(|entry| worker.set.lock().put(entry, false));
                return Ok(());
            };
            let mut entry = free.unwrap_or_else(|| Set::add(&worker.set, (worker.make_cell)()));
            let (mut next, mut waiting) = (Some((seq, item, permit)), false);
            while let Some(item) = next.take() {
                if pool.context.scope.is_stopped() {
                    discard(item);
                    break;
                }
                self.count_poll(worker, std::mem::take(&mut first));
                let weight = self.sampler.is_due().then(|| self.sampler.weight());
                let started = weight.map(|_| Instant::now());
                let polled = entry.start(pool, item, plain, weight);
                if let Some(started) = started {
                    self.sampler.space_out(started.elapsed());
                }
                match polled {
                    Poll::Pending => waiting = true,
                    Poll::Ready(Err(Stopped)) => {}
                    Poll::Ready(Ok(ended)) => {
                        self.passed += 1;
                        next = end_item(worker, entry.seq, ended, !self.is_replaced());
                    }
                }
            }
            self.waited |= waiting;
            set = worker.set.lock();
            set.put(entry, waiting);
            if !waiting {
                break;
            }
        }
        Ok(())
    }
}

/// Leaves an item's outcome in the batch and, if `more`, takes the next under the same lock.
#[inline]
fn end_item<T: Send, U: Send>(
    worker: &Worker<T, U>,
    seq: u64,
    ended: Decision<U>,
    more: bool,
) -> Option<Taken<T>> {
    let (result, error) = match ended {
        Decision::Done(result) => (result, None),
        Decision::Dropped(error) => (None, Some(error)),
        Decision::Retry => unreachable!("an item that is retried has not ended"),
    };
    let mut batch = worker.batch.lock();
    batch.end_item(seq, result, error.as_ref());
    if more { batch.take_next() } else { None }
}

impl<T: Send + 'static, U: Send + 'static> Entry<T, U> {
    /// `weight` is how many items this one stands for, if it is sampled.
    #[inline]
    fn start(
        &mut self,
        pool: &Arc<Pool<T, U>>,
        item: Taken<T>,
        plain: bool,
        weight: Option<u32>,
    ) -> Poll<Result<Decision<U>, Stopped>> {
        self.seq = item.0;
        if plain && weight.is_none() {
            let polled = self.cell.as_mut().start(&mut Context::from_waker(&self.waker), item.1);
            return polled.map(|outcome| judge_plain(pool, self.seq, outcome));
        }
        self.attempts = Some(self.cell.attempts(pool.clone(), item, weight));
        self.poll(pool)
    }

    #[inline]
    fn poll(&mut self, pool: &Pool<T, U>) -> Poll<Result<Decision<U>, Stopped>> {
        let cx = &mut Context::from_waker(&self.waker);
        let Some(attempts) = &mut self.attempts else {
            return self.cell.as_mut().poll(cx).map(|outcome| judge_plain(pool, self.seq, outcome));
        };
        let polled =
            pool.context.guard(|| attempts.poll_unpin(cx)).unwrap_or(Poll::Ready(Err(Stopped)));
        self.attempts.take_if(|_| polled.is_ready());
        polled
    }
}

#[inline]
fn judge_plain<T: Send, U: Send>(
    pool: &Pool<T, U>,
    seq: u64,
    outcome: Result<Option<U>>,
) -> Result<Decision<U>, Stopped> {
    #[cold]
    fn failed<T: Send, U: Send>(
        pool: &Pool<T, U>,
        seq: u64,
        error: Error,
    ) -> Result<Decision<U>, Stopped> {
        let mut attempt = Attempt::default();
        attempt.seq = seq;
        attempt.judge(&pool.options.rules, &pool.context, Err(error))
    }

    outcome.map_or_else(|error| failed(pool, seq, error), |result| Ok(Decision::Done(result)))
}

impl<T: Send + 'static, U: Send + 'static> Drop for Runner<T, U> {
    /// The runner that is in charge ends the worker. One that was replaced tells its successor
    /// that it has put its item back.
    fn drop(&mut self) {
        let worker = &*self.worker;
        let mut control = worker.control.lock();
        let handle = control.handle.take_if(|_| !self.is_replaced());
        let timer = control.timer.take_if(|_| !self.is_replaced());
        drop(control);
        drop(timer);
        if handle.is_none() && !worker.pool.context.scope.is_interrupted() {
            let sleeper = worker.set.lock().sleeper.take();
            return sleeper.into_iter().for_each(Waker::wake);
        }
        Set::clear(&worker.set);
        // After a panic of the runner's own, the handle reports that it has not exited.
        if let Some(mut handle) = handle.filter(|_| !std::thread::panicking()) {
            handle.exit();
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Worker<T, U> {
    fn drop(&mut self) {
        Set::clear(&self.set);
    }
}
