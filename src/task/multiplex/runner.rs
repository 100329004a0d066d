//! The task that polls a worker's items.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::coop::has_budget_remaining;

use super::cell::{MakeCell, judge_failure, judge_plain};
use super::set::{Entry, Set};
use super::worker::Worker;
use crate::engine::pool::{Load, WorkerHandle};
use crate::engine::runtime::release_woken_task;
use crate::engine::scheduler::tuning::{PASSING_GROWTH, TASK_TURN};
use crate::engine::{Decision, Hold, Sampler, Stopped, discard};

/// A worker's life.
pub(in crate::task) fn serve<T: Send + 'static, U: Send + 'static>(
    handle: WorkerHandle<T, U>,
    make_cell: MakeCell<T, U>,
) -> BoxFuture<'static, ()> {
    let index = handle.worker().index;
    let runner = Runner::new(Worker::new(handle, make_cell, take_over), 0);
    async move {
        tracing::debug!(target: "pipeln", step = runner.worker.pool.context.name(), worker = index, "worker started");
        runner.run().await;
    }
    .boxed()
}

fn take_over<T: Send + 'static, U: Send + 'static>(worker: Arc<Worker<T, U>>, generation: u64) {
    let _ = worker.pool.clone().context.spawn(Runner::new(worker, generation).run());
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
            self.worker.pool.context.env.yield_now().await;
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
        let running = self.polling(worker, |this| this.poll_woken(worker));

        let load = Load { running, passing: PASSING_GROWTH * self.passed };
        let (claimed, places, now) = self.visit(worker, |handle| {
            let claimed = handle.poll_claim_with(cx, load);
            (claimed, handle.places, handle.claimed)
        })?;
        match claimed {
            Poll::Ready(true) => {
                let settled = self.polling(worker, |this| this.poll_new(worker, places));
                // With every place taken and nothing to hand in, another visit would only
                // tell a report how many items run.
                if settled && !self.sampler.is_on() && self.sleep(worker, cx, places)? {
                    return Ok(Poll::Pending);
                }
            }
            Poll::Ready(false) if !scope.is_stopped() || running == 0 => return Err(Break::End),
            Poll::Ready(false) | Poll::Pending => {
                if self.sleep(worker, cx, running)? {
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

    /// Leaves the waker with the set, unless something has happened since `running` items were
    /// counted. A runner that was replaced may have ended one.
    fn sleep(
        &self,
        worker: &Worker<T, U>,
        cx: &Context<'_>,
        running: usize,
    ) -> Result<bool, Break> {
        let (mut set, scope) = (worker.set.lock(), &worker.pool.context.scope);
        if self.is_replaced() || scope.is_interrupted() {
            return Err(Break::End);
        }
        let sleeps =
            set.woken() == 0 && set.running() == running && self.finishing == scope.is_stopped();
        set.sleeper = sleeps.then(|| cx.waker().clone());
        Ok(sleeps)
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
        if handle.woke {
            release_woken_task();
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
    fn poll_woken(&mut self, worker: &Worker<T, U>) -> usize {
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
                end_item(worker, entry.seq, ended);
            }
            set = worker.set.lock();
            set.put(entry, waiting);
        }
        set.running()
    }

    /// Starts the batch's items for as long as there is a place for one. Says whether all of them
    /// have started and wait, with no outcome that the pool has not seen.
    fn poll_new(&mut self, worker: &Worker<T, U>, places: usize) -> bool {
        let (before, plain) =
            (self.polls, worker.pool.options.rules.are_plain() && !self.sampler.is_on());
        self.passed = 0;
        let mut set = worker.set.lock();
        while set.running() < places && !self.is_replaced() {
            let free = set.take_free();
            drop(set);
            if free.is_none() && worker.batch.lock().input.is_empty() {
                return false;
            }
            let mut entry = free.unwrap_or_else(|| Set::add(&worker.set, (worker.make_cell)()));
            let waiting = match plain {
                true => self.run_plain(worker, &mut entry, before),
                false => self.run_with_rules(worker, &mut entry, before),
            };
            self.waited |= waiting;
            set = worker.set.lock();
            set.put(entry, waiting);
            if !waiting {
                return false;
            }
        }
        drop(set);
        worker.batch.lock().is_empty()
    }

    /// Runs new items in `entry` until one has to wait, and says whether one has.
    #[inline]
    fn run_plain(&mut self, worker: &Worker<T, U>, entry: &mut Entry<T, U>, before: u64) -> bool {
        let (pool, cx) = (&*worker.pool, &mut Context::from_waker(&entry.waker));
        let mut next = worker.batch.lock().take_next();
        while let Some((seq, item)) = next {
            if pool.context.scope.is_stopped() {
                discard(item);
                break;
            }
            self.count_poll(worker, self.polls == before);
            next = match entry.cell.as_mut().start(cx, item) {
                Poll::Ready(Ok(result)) => {
                    let mut batch = worker.batch.lock();
                    batch.end_item(seq, result, None);
                    if self.is_replaced() { None } else { batch.take_next() }
                }
                Poll::Ready(Err(error)) => {
                    judge_failure(pool, seq, error)
                        .into_iter()
                        .for_each(|ended| end_item(worker, seq, ended));
                    if self.is_replaced() { None } else { worker.batch.lock().take_next() }
                }
                Poll::Pending => {
                    entry.seq = seq;
                    return true;
                }
            };
            self.passed += 1;
        }
        false
    }

    /// The same for items that have rules to keep, or may be sampled.
    #[inline(never)]
    fn run_with_rules(
        &mut self,
        worker: &Worker<T, U>,
        entry: &mut Entry<T, U>,
        before: u64,
    ) -> bool {
        let (pool, plain) = (&worker.pool, worker.pool.options.rules.are_plain());
        while !self.is_replaced() && !pool.context.scope.is_stopped() {
            let mut batch = worker.batch.lock();
            let Some((seq, item)) = batch.take_next() else { break };
            let permit = if plain { None } else { batch.take_permit() };
            drop(batch);
            self.count_poll(worker, self.polls == before);
            entry.seq = seq;
            let weight = self.sampler.is_due().then(|| self.sampler.weight());
            let polled = if plain && weight.is_none() {
                let polled =
                    entry.cell.as_mut().start(&mut Context::from_waker(&entry.waker), item);
                polled.map(|outcome| judge_plain(pool, seq, outcome))
            } else {
                let started = weight.map(|_| Instant::now());
                entry.attempts =
                    Some(entry.cell.attempts(pool.clone(), (seq, item, permit), weight));
                let polled = entry.poll(pool);
                started.into_iter().for_each(|started| self.sampler.space_out(started.elapsed()));
                polled
            };
            let Poll::Ready(ended) = polled else { return true };
            ended.into_iter().for_each(|ended| end_item(worker, seq, ended));
            self.passed += 1;
        }
        false
    }
}

/// Leaves an item's outcome in the batch.
#[inline]
fn end_item<T: Send, U: Send>(worker: &Worker<T, U>, seq: u64, ended: Decision<U>) {
    match ended {
        Decision::Done(result) => worker.batch.lock().end_item(seq, result, None),
        Decision::Dropped(error) => worker.batch.lock().end_item(seq, None, Some(&error)),
        Decision::Retry => unreachable!("an item that is retried has not ended"),
    }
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
