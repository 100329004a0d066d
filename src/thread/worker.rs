//! How a thread runs a worker's items, and is interrupted at a timeout.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::hand_off::HandOff;
use super::joined::JoinedWorker;
use super::watchdog::Watchdog;
use crate::blocking::Runner;
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::runtime::{park_on, thread_waker};
use crate::engine::{Begin, StepContext, Stopped, cancelled_when, catch, cpu, discard, in_time};
use crate::{Error, Result};

/// A thread's life. A replacement begins with the `failure` of
/// the item that was given up.
pub(super) fn serve<T: Send + 'static, U: Send + 'static>(
    mut hand_off: Box<HandOff<T, U>>,
    failure: Option<Error>,
) {
    let handle = &mut hand_off.handle;
    let Ok(ended) = failure.map_or(Ok(true), |error| handle.judge(Err(error))) else {
        handle.exit();
        return;
    };
    let Some(mut worker) = WorkerLoop::start(hand_off) else { return };
    let worked = (|| {
        if !ended {
            let _cancellable = worker.cancellable()?;
            worker.run(false)?;
        }
        worker.run_batch()?;
        while worker.claim()? {
            worker.run_batch()?;
        }
        Ok(())
    })();
    worker.finish(worked);
}

struct WorkerLoop<T: Send + 'static, U: Send + 'static> {
    /// Elsewhere during a timed call or a joined batch, and for good if another thread takes over.
    hand_off: Option<Box<HandOff<T, U>>>,
    runner: Box<dyn Runner<T, U>>,
    watchdog: Option<Arc<Watchdog<T, U>>>,
    joined: Option<JoinedWorker<T, U>>,
    /// Unparks this thread.
    waker: Waker,
    /// The time since the last visit to the pool, while the step is watched.
    stretch: Option<cpu::Stretch>,
}

impl<T: Send + 'static, U: Send + 'static> WorkerLoop<T, U> {
    /// Runs `on_start` on this thread. If that fails, the worker exits.
    fn start(mut hand_off: Box<HandOff<T, U>>) -> Option<Self> {
        let HandOff { handle, make_runner, .. } = &mut *hand_off;
        let started = (|| {
            let (context, worker) = (handle.context(), handle.worker());
            context.scope.check()?;
            let watchdog = handle.rules().timeout.map(|_| Watchdog::new(serve)).transpose();
            let watchdog = watchdog.map_err(|error| context.fail(error))?;
            tracing::debug!(target: "pipeln", step = context.name(), worker = worker.index, "worker started");
            let _timer = handle.time_hook("`on_start`")?;
            Ok::<_, Stopped>((context.hook("`on_start`", || make_runner(worker))?, watchdog))
        })();
        let Ok((runner, watchdog)) = started else {
            handle.exit();
            return None;
        };
        Some(Self {
            hand_off: Some(hand_off),
            runner,
            watchdog,
            joined: None,
            waker: thread_waker(),
            stretch: None,
        })
    }

    /// Gives the last result, exits, and runs `on_done`.
    fn finish(self, worked: Result<(), Stopped>) {
        let Self { hand_off, mut runner, watchdog, joined, waker, .. } = self;
        discard(joined);
        let Some(mut hand_off) = hand_off else {
            // Given up: the step has moved on, and only this thread can drop the state.
            discard(runner);
            return drop(watchdog);
        };
        drop(watchdog);
        let handle = &mut hand_off.handle;
        if worked.and_then(|()| handle.context().scope.check()).is_ok()
            && let Ok(Some(last)) = handle.context().guard(|| runner.flush())
        {
            handle.give_last(last);
        }
        let status = park_on(&waker, |cx| handle.poll_exit(cx));
        let _timer = handle.time_hook("`on_done`");
        let _ = handle.context().hook("`on_done`", || {
            runner.finish(status);
            Ok(())
        });
    }

    #[inline]
    fn handle(&mut self) -> Result<&mut WorkerHandle<T, U>, Stopped> {
        Ok(&mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle)
    }

    /// Goes to the pool, and waits there if need be. That time is not the step's own.
    fn wait<R>(
        &mut self,
        poll: fn(&mut WorkerHandle<T, U>, &mut Context<'_>) -> Poll<R>,
    ) -> Result<R, Stopped> {
        let handle = &mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle;
        end_stretch(&mut self.stretch, handle.context());
        let answer = park_on(&self.waker, |cx| poll(handle, cx));
        self.stretch = handle.context().meter.stretch();
        Ok(answer)
    }

    /// Hands in the last batch and takes a new one. `false` means: exit.
    fn claim(&mut self) -> Result<bool, Stopped> {
        let handle = &mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle;
        if let Some(joined) = &mut self.joined
            && joined.poll_offers(&Context::from_waker(&self.waker), handle).is_pending()
        {
            end_stretch(&mut self.stretch, handle.context());
            handle.await_loan();
            park_on(&self.waker, |cx| joined.poll_offers(cx, handle));
        }
        self.wait(WorkerHandle::poll_claim)
    }

    /// Takes the batch through the later steps, if they lend a place for it.
    fn run_joined(&mut self) {
        if self.joined.is_none() {
            let asks =
                self.hand_off.as_ref().filter(|hand_off| hand_off.handle.loan_request.is_some());
            self.joined = asks
                .and_then(|hand_off| JoinedWorker::new(hand_off, |hand_off| serve(hand_off, None)));
        }
        if let Some(joined) = &mut self.joined {
            joined.run(&mut self.hand_off, &mut self.stretch);
        }
    }

    /// Lets the function ask `is_cancelled`, until this is dropped.
    fn cancellable(&mut self) -> Result<impl Drop + use<T, U>, Stopped> {
        let (scope, watchdog) = (self.handle()?.context().scope.clone(), self.watchdog.clone());
        let given_up = move || watchdog.as_ref().is_some_and(|watchdog| watchdog.has_given_up());
        Ok(cancelled_when(move || scope.is_interrupted() || given_up()))
    }

    fn run_batch(&mut self) -> Result<(), Stopped> {
        let _cancellable = self.cancellable()?;
        self.run_joined();
        while let Some((item, sampled)) = self.run_plain()? {
            self.handle()?.start(item)?;
            self.run(sampled)?;
        }
        Ok(())
    }

    /// Runs the batch up to the first item that needs care, and says whether that is to be timed.
    fn run_plain(&mut self) -> Result<Option<(T, bool)>, Stopped> {
        let handle = &mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle;
        let plain = handle.rules().are_plain() && !handle.pool.config.flat;
        let mut next = handle.batch().input.pop_front();
        while next.is_some() {
            if handle.context().scope.is_stopped() {
                discard(next);
                return Err(Stopped);
            }
            let sampled = handle.sampler.is_due();
            if sampled || !plain {
                return Ok(next.map(|item| (item, sampled)));
            }
            let mut result = None;
            next = match catch(|| self.runner.pass(&mut next, &mut result)).flatten() {
                Ok(()) => handle.advance(&mut result),
                Err(error) => {
                    handle.judge(Err(error))?;
                    handle.batch().input.pop_front()
                }
            };
        }
        Ok(None)
    }

    /// Runs the attempts of the item that has started.
    fn run(&mut self, sampled: bool) -> Result<(), Stopped> {
        loop {
            let handle = &mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle;
            let outcome = match park_on(&self.waker, |cx| handle.poll_begin(cx))? {
                Begin::Run(item) => self.attempt(item, sampled)?,
                Begin::Settled(outcome) => outcome.map(|()| None),
            };
            let handle = &mut self.hand_off.as_deref_mut().ok_or(Stopped)?.handle;
            if sampled {
                handle.sampler.record(handle.attempt.spent);
            }
            if handle.pool.config.flat {
                handle.context().guard(|| self.runner.abort())?;
            }
            if handle.judge(outcome)? {
                return Ok(());
            }
        }
    }

    fn attempt(&mut self, item: T, sampled: bool) -> Result<Result<Option<U>>, Stopped> {
        let begun = self.call(sampled, |runner| runner.begin(item))?;
        if !self.handle()?.pool.config.flat || begun.is_err() {
            return Ok(begun);
        }
        let mut credit = self.handle()?.batch().credit;
        loop {
            if credit == 0 {
                match self.wait(WorkerHandle::poll_credit)?? {
                    Ok(Credit::Granted) => {}
                    ended => return Ok(ended.map(|_| None)),
                }
            }
            let result = match self.call(sampled, |runner| runner.next())? {
                Ok(Some(result)) => result,
                end => return Ok(end),
            };
            let handle = self.handle()?;
            handle.attempt.gave = true;
            credit = handle.batch().give(result);
            handle.check_output()?;
        }
    }

    /// Calls the user's code, on the clock if there is a timeout or the item is `sampled`.
    #[inline]
    fn call(
        &mut self,
        sampled: bool,
        f: impl FnOnce(&mut dyn Runner<T, U>) -> Result<Option<U>>,
    ) -> Result<Result<Option<U>>, Stopped> {
        let Some(watchdog) = &self.watchdog else {
            let started = sampled.then(Instant::now);
            let outcome = catch(|| f(&mut *self.runner)).flatten();
            if let Some(started) = started {
                self.handle()?.attempt.spent += started.elapsed();
            }
            return Ok(outcome);
        };
        let hand_off = self.hand_off.take().ok_or(Stopped)?;
        let timeout = hand_off.handle.timeout();
        watchdog.enter(hand_off, timeout.unwrap_or_default());
        let outcome = catch(|| f(&mut *self.runner)).flatten();
        let Some((hand_off, elapsed)) = watchdog.leave() else {
            discard(outcome);
            return Err(Stopped);
        };
        let attempt = &mut self.hand_off.insert(hand_off).handle.attempt;
        attempt.spent += elapsed;
        Ok(in_time(outcome, attempt.spent, timeout))
    }
}

/// Adds the thread's time since `stretch` began to its step's.
fn end_stretch(stretch: &mut Option<cpu::Stretch>, context: &StepContext) {
    if let Some(stretch) = stretch.take() {
        context.meter.add_cpu(stretch.end());
    }
}
