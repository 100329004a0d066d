//! An async worker that runs one item at a time: one with state, a key, or a `flat_map`'s stream.
//!
//! While futures are ready at once it runs whole batches, like a thread. When one has to wait,
//! the rest of the batch goes back to the other workers.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::Stream;
use futures::future::BoxFuture;

use super::hooks::Hooks;
use super::item;
use super::verb::Verb;
use crate::Result;
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::runtime::release_woken_task;
use crate::engine::scheduler::tuning::TASK_TURN;
use crate::engine::{Begin, StepContext, Stopped, Timer};

/// A worker's life.
pub(super) async fn serve<
    S: Send + 'static,
    T: Send + 'static,
    U: Send + 'static,
    V: Verb<S, T, U>,
>(
    mut handle: WorkerHandle<T, U>,
    hooks: Hooks<S>,
    verb: V,
) {
    let (context, worker) = (handle.context().clone(), handle.worker());
    let limit = handle.rules().hook_timeout;
    if hooks.stateful && handle.pool.config.lazy {
        handle.step_out();
    }
    tracing::debug!(target: "pipeln", step = context.name(), worker = worker.index, "worker started");
    let started = match context.scope.check() {
        Ok(()) => hook(&context, limit, "`on_start`", hooks.start(worker)).await,
        Err(stopped) => Err(stopped),
    };
    let Ok(mut state) = started else {
        handle.exit();
        return;
    };

    let mut worker = WorkerLoop { handle, running_since: None };
    {
        let mut slot = pin!(Some(worker.work(verb, &mut state)));
        if let Some(mut work) = slot.as_mut().as_pin_mut() {
            let _ = poll_fn(|cx| supervise(&context, cx, work.as_mut())).await;
        }
        // Cancelling drops the running item, and a panic in that must not cost the `on_done`.
        let _ = context.guard(|| slot.set(None));
    }
    let state = match V::into_result(state) {
        Ok(last) => {
            worker.handle.give_last(last);
            worker.handle.exit();
            return;
        }
        Err(state) => state,
    };
    let status = poll_fn(|cx| worker.handle.poll_exit(cx)).await;
    let _ = hook(&context, limit, "`on_done`", hooks.done(state, status)).await;
}

/// Polls `work` until nobody wants its results. The pool wakes its workers when that happens.
fn supervise(
    context: &StepContext,
    cx: &mut Context<'_>,
    work: Pin<&mut (dyn Future<Output = Result<(), Stopped>> + Send + '_)>,
) -> Poll<Result<(), Stopped>> {
    if context.scope.is_interrupted() {
        return Poll::Ready(Err(Stopped));
    }
    let stretch = context.meter.stretch();
    let polled = context.guard(|| work.poll(cx));
    if let Some(stretch) = stretch {
        context.meter.add_cpu(stretch.end());
    }
    polled?
}

/// Runs a hook to its end or, after a stop, to the end of the grace period.
async fn hook<R>(
    context: &StepContext,
    limit: Option<Duration>,
    place: &'static str,
    mut hook: BoxFuture<'_, Result<R>>,
) -> Result<R, Stopped> {
    let _limit = context.time_hook(place, limit)?;
    let mut stopped = pin!(context.scope.token().cancelled());
    let mut timer = None;
    poll_fn(|cx| {
        if let Poll::Ready(value) = context.hook(place, || Ok(hook.as_mut().poll(cx)?))? {
            return Poll::Ready(Ok(value));
        }
        if timer.is_none() {
            std::task::ready!(stopped.as_mut().poll(cx));
            timer = Some(Timer::new().map_err(|_| Stopped)?);
        }
        let grace = timer.as_mut().map(|timer| timer.poll_until(cx, context.scope.deadline()));
        grace.unwrap_or(Poll::Ready(())).map(|()| Err(Stopped))
    })
    .await
}

struct WorkerLoop<T: Send + 'static, U: Send + 'static> {
    handle: WorkerHandle<T, U>,
    /// Since when the task has not yielded to others.
    running_since: Option<Instant>,
}

impl<T: Send + 'static, U: Send + 'static> WorkerLoop<T, U> {
    async fn work<S, V: Verb<S, T, U>>(&mut self, verb: V, state: &mut S) -> Result<(), Stopped> {
        let plain = self.handle.rules().are_plain() && !V::FLAT;
        while self.claim().await {
            let mut next = self.handle.batch().input.pop_front();
            while let Some(item) = next.take() {
                self.handle.context().scope.check()?;
                let sampled = self.handle.sampler.is_due();
                if sampled || !plain {
                    self.handle.start(item)?;
                    self.run(verb.clone(), state, sampled).await?;
                } else {
                    let mut results = pin!(verb.clone().begin(state, item));
                    match poll_fn(|cx| self.poll_next(cx, results.as_mut())).await {
                        Ok(mut result) => {
                            next = self.handle.advance(&mut result);
                            continue;
                        }
                        Err(error) => _ = self.handle.judge(Err(error))?,
                    }
                }
                next = self.handle.batch().input.pop_front();
            }
        }
        Ok(())
    }

    /// Runs the attempts of the item that has started.
    async fn run<S, V: Verb<S, T, U>>(
        &mut self,
        verb: V,
        state: &mut S,
        sampled: bool,
    ) -> Result<(), Stopped> {
        let timed = sampled || self.handle.rules().timeout.is_some();
        loop {
            let begun = poll_fn(|cx| {
                let polled = self.handle.poll_begin(cx);
                self.running_since.take_if(|_| polled.is_pending());
                polled
            });
            let begun = begun.await?;
            let outcome = match begun {
                Begin::Settled(outcome) => outcome.map(|()| None),
                Begin::Run(item) => {
                    let results = pin!(verb.clone().begin(state, item));
                    if V::FLAT {
                        self.give_all(results, timed).await?
                    } else {
                        self.next(results, timed).await
                    }
                }
            };
            if sampled {
                self.handle.sampler.record(self.handle.attempt.spent);
            }
            if self.handle.judge(outcome)? {
                return Ok(());
            }
            self.handle.note_wait();
            self.yield_now().await;
        }
    }

    async fn claim(&mut self) -> bool {
        if self.has_had_its_turn() {
            self.handle.pause();
            self.yield_now().await;
        }
        self.visit(WorkerHandle::poll_claim).await
    }

    fn has_had_its_turn(&self) -> bool {
        self.running_since.is_some_and(|since| since.elapsed() >= TASK_TURN)
    }

    async fn yield_now(&mut self) {
        self.running_since = None;
        self.handle.context().env.yield_now().await;
    }

    /// Goes to the pool, and waits there if need be.
    async fn visit<R>(
        &mut self,
        poll: fn(&mut WorkerHandle<T, U>, &mut Context<'_>) -> Poll<R>,
    ) -> R {
        let answer = poll_fn(|cx| {
            let polled = poll(&mut self.handle, cx);
            self.running_since.take_if(|_| polled.is_pending());
            polled
        })
        .await;
        self.running_since.get_or_insert_with(Instant::now);
        if self.handle.woke {
            release_woken_task();
        }
        answer
    }

    #[inline]
    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        results: Pin<&mut impl Stream<Item = Result<U>>>,
    ) -> Poll<Result<Option<U>>> {
        let polled = item::poll_next(cx, results);
        if polled.is_pending() {
            if self.handle.pool.config.flat && self.handle.is_item_cancelled() {
                return Poll::Ready(Ok(None));
            }
            self.running_since = None;
            self.handle.note_wait();
        }
        polled
    }

    async fn next(
        &mut self,
        mut results: Pin<&mut impl Stream<Item = Result<U>>>,
        timed: bool,
    ) -> Result<Option<U>> {
        if !timed {
            return poll_fn(|cx| self.poll_next(cx, results.as_mut())).await;
        }
        let (timeout, spent) = (self.handle.timeout(), self.handle.attempt.spent);
        let (outcome, spent) =
            item::timed(timeout, spent, |cx| self.poll_next(cx, results.as_mut())).await;
        self.handle.attempt.spent = spent;
        outcome
    }

    /// Runs a `flat_map`'s item to its end.
    async fn give_all(
        &mut self,
        mut results: Pin<&mut impl Stream<Item = Result<U>>>,
        timed: bool,
    ) -> Result<Result<Option<U>>, Stopped> {
        let mut credit = self.handle.batch().credit;
        loop {
            if credit == 0 {
                if self.has_had_its_turn() {
                    self.yield_now().await;
                }
                match self.visit(WorkerHandle::poll_credit).await? {
                    Ok(Credit::Granted) => {}
                    ended => return Ok(ended.map(|_| None)),
                }
            }
            let next = self.next(results.as_mut(), timed).await;
            let Ok(Some(result)) = next else { return Ok(next) };
            self.handle.attempt.gave = true;
            credit = self.handle.batch().give(result);
            self.handle.check_output()?;
        }
    }
}
