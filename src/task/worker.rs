//! One async worker: a task that runs one item at a time.
//!
//! While futures are ready at once it runs whole batches, like a thread. When one has to wait,
//! the rest of the batch goes back to the other workers.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Instant;

use futures::Stream;
use futures::future::BoxFuture;
use tokio::runtime::Handle;

use super::attempt_timer::AttemptTimer;
use super::hooks::Hooks;
use super::verb::Verb;
use crate::Result;
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::runtime::release_woken_task;
use crate::engine::{
    Attempt, Decision, Permit, StepContext, Stopped, Timer, catch, in_time, timed_out,
};

/// A worker's life. `spread` is its runtime, if that has several threads.
pub(super) async fn serve<S: Send + 'static, T: Send + 'static, U: Send + 'static>(
    mut handle: WorkerHandle<T, U>,
    hooks: Hooks<S>,
    verb: impl Verb<S, T, U>,
    spread: Option<Handle>,
) {
    let (context, worker) = (handle.context().clone(), handle.worker());
    if hooks.stateful && handle.pool.config.lazy {
        handle.step_out();
    }
    tracing::debug!(target: "pipeln", step = context.name(), worker = worker.index, "worker started");
    let started = match context.scope.check() {
        Ok(()) => hook(&context, "`on_start`", hooks.start(worker)).await,
        Err(stopped) => Err(stopped),
    };
    let Ok(mut state) = started else {
        handle.exit();
        return;
    };

    let mut hand = WorkerLoop {
        handle,
        attempt: Attempt::default(),
        permit: None,
        running_since: None,
        spread,
    };
    {
        let mut slot = pin!(Some(hand.work(verb, &mut state)));
        if let Some(mut work) = slot.as_mut().as_pin_mut() {
            let _ = poll_fn(|cx| supervise(&context, cx, work.as_mut())).await;
        }
        // Cancelling drops the running item, and a panic in that must not cost the `on_done`.
        let _ = context.guard(|| slot.set(None));
    }
    hand.permit = None;
    let done = hooks.done(state, hand.handle.exit());
    let _ = hook(&context, "`on_done`", done).await;
}

/// Polls `work` until the pipeline stops. The pool wakes its workers when that happens.
fn supervise(
    context: &StepContext,
    cx: &mut Context<'_>,
    work: Pin<&mut (dyn Future<Output = Result<(), Stopped>> + Send + '_)>,
) -> Poll<Result<(), Stopped>> {
    context.scope.check()?;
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
    place: &'static str,
    mut hook: BoxFuture<'_, Result<R>>,
) -> Result<R, Stopped> {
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
    attempt: Attempt<T>,
    permit: Option<Permit>,
    /// Since when the task has not given way to others.
    running_since: Option<Instant>,
    spread: Option<Handle>,
}

impl<T: Send + 'static, U: Send + 'static> WorkerLoop<T, U> {
    async fn work<S, V: Verb<S, T, U>>(&mut self, verb: V, state: &mut S) -> Result<(), Stopped> {
        let plain = self.handle.rules().are_plain();
        while self.claim().await {
            let mut next = self.handle.desk().input.pop_front();
            while let Some(item) = next.take() {
                self.handle.context().scope.check()?;
                let sampled = self.handle.sampler.is_due();
                if !plain {
                    self.handle.rules().keep(self.handle.context(), &item, &mut self.attempt)?;
                    self.get_permit(true).await?;
                }
                let timed = sampled || !plain && self.handle.rules().timeout.is_some();
                let outcome = {
                    let mut results = pin!(verb.clone().begin(state, item));
                    if V::FLAT {
                        self.give_all(results, timed).await?
                    } else if timed {
                        self.next_timed(results).await
                    } else {
                        poll_fn(|cx| self.poll_next(cx, results.as_mut())).await
                    }
                };
                if sampled {
                    self.handle.sampler.record(self.attempt.spent);
                }
                next = match outcome {
                    Ok(result) => {
                        if V::FLAT || timed || !plain {
                            self.permit = None;
                            self.attempt.close(self.handle.context())?;
                        }
                        self.handle.advance(result)
                    }
                    Err(error) => self.failed(error).await?,
                };
            }
        }
        Ok(())
    }

    async fn claim(&mut self) -> bool {
        if self.has_had_its_turn() {
            self.handle.pause();
            self.give_way().await;
        }
        self.visit(WorkerHandle::poll_claim).await
    }

    fn has_had_its_turn(&self) -> bool {
        self.running_since
            .is_some_and(|since| since.elapsed() >= 2 * self.handle.pool.config.batch_time)
    }

    async fn give_way(&mut self) {
        self.running_since = None;
        tokio::task::yield_now().await;
    }

    /// Goes to the pool, and waits there if need be.
    async fn visit<R>(
        &mut self,
        poll: fn(&mut WorkerHandle<T, U>, &mut Context<'_>) -> Poll<R>,
    ) -> R {
        let answer = poll_fn(|cx| {
            let polled = poll(&mut self.handle, cx);
            if polled.is_pending() {
                (self.permit, self.running_since) = (None, None);
            }
            polled
        })
        .await;
        self.running_since.get_or_insert_with(Instant::now);
        if let Some(runtime) = self.spread.as_ref().filter(|_| self.handle.woke) {
            release_woken_task(runtime);
        }
        answer
    }

    async fn get_permit(&mut self, fresh: bool) -> Result<(), Stopped> {
        if self.permit.is_none() && !self.handle.rules().limits.is_empty() {
            let mut permit = pin!(self.handle.permit(fresh));
            self.permit = Some(poll_fn(|cx| self.noting_waits(permit.as_mut().poll(cx))).await?);
        }
        Ok(())
    }

    #[inline]
    fn noting_waits<R>(&mut self, polled: Poll<R>) -> Poll<R> {
        if polled.is_pending() {
            self.running_since = None;
            if self.handle.hot { self.handle.stall(0, 1) } else { self.handle.waited() }
        }
        polled
    }

    #[inline]
    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        results: Pin<&mut impl Stream<Item = Result<U>>>,
    ) -> Poll<Result<Option<U>>> {
        let polled = catch(|| results.poll_next(cx))?;
        self.noting_waits(polled).map(Option::transpose)
    }

    async fn next_timed(
        &mut self,
        mut results: Pin<&mut impl Stream<Item = Result<U>>>,
    ) -> Result<Option<U>> {
        let timeout = self.handle.timeout();
        let allowed = timeout.map(|all| all.saturating_sub(self.attempt.spent));
        let mut attempt_timer = AttemptTimer::new(allowed);
        let outcome =
            poll_fn(|cx| attempt_timer.poll(cx, |cx| self.poll_next(cx, results.as_mut()))).await;
        self.attempt.spent += attempt_timer.elapsed();
        in_time(outcome.unwrap_or_else(|| Err(timed_out(timeout))), self.attempt.spent, timeout)
    }

    /// Runs a `flat_map`'s item to its end.
    async fn give_all(
        &mut self,
        mut results: Pin<&mut impl Stream<Item = Result<U>>>,
        timed: bool,
    ) -> Result<Result<Option<U>>, Stopped> {
        let mut credit = self.handle.desk().credit;
        loop {
            if credit == 0 {
                if self.has_had_its_turn() {
                    self.give_way().await;
                }
                if self.visit(WorkerHandle::poll_credit).await? == Credit::Cancelled {
                    return Ok(Ok(None));
                }
                self.get_permit(false).await?;
            }
            let next = match timed {
                true => self.next_timed(results.as_mut()).await,
                false => poll_fn(|cx| self.poll_next(cx, results.as_mut())).await,
            };
            let Ok(Some(result)) = next else { return Ok(next) };
            self.attempt.gave = true;
            credit = self.handle.desk().give(result);
        }
    }

    /// Deals with a failed attempt, and gives the item to run next.
    async fn failed(&mut self, error: crate::Error) -> Result<Option<T>, Stopped> {
        self.permit = None;
        match self.handle.rules().judge(self.handle.context(), error, &mut self.attempt)? {
            Decision::Drop(error) => {
                let mut desk = self.handle.desk();
                desk.abandon(error);
                Ok(desk.input.pop_front())
            }
            Decision::Retry(item, wait) => {
                self.attempt.kept = Some(item);
                self.handle.stall(0, 1);
                match wait.is_zero() {
                    true => self.give_way().await,
                    false => tokio::time::sleep(wait).await,
                }
                Ok(self.attempt.kept.take())
            }
        }
    }
}
