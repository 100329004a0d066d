//! One worker thread.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::watchdog::Watchdog;
use super::work::MakeRunner;
use crate::blocking::Runner;
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::runtime::thread_waker;
use crate::engine::{Attempt, Decision, Permit, Stopped, catch, cpu, discard, in_time};
use crate::{Error, Result};

/// All that a replacement needs in order to carry on from a thread that is given up.
pub(super) struct HandOff<T: Send + 'static, U: Send + 'static> {
    pub(super) handle: WorkerHandle<T, U>,
    pub(super) make_runner: MakeRunner<T, U>,
    pub(super) attempt: Attempt<T>,
    pub(super) permit: Option<Permit>,
}

/// Starts a thread for each handle.
pub(super) fn start<T: Send + 'static, U: Send + 'static>(
    handles: Vec<WorkerHandle<T, U>>,
    make_runner: MakeRunner<T, U>,
) {
    WorkerHandle::start_threads(handles.into_iter(), move |handle| {
        serve(
            Box::new(HandOff { handle, make_runner, attempt: Attempt::default(), permit: None }),
            None,
        );
    });
}

/// A thread's life. A replacement begins with the `failure` of the item that was given up.
pub(super) fn serve<T: Send + 'static, U: Send + 'static>(
    mut hand_off: Box<HandOff<T, U>>,
    failure: Option<Error>,
) {
    let (context, waker) = (hand_off.handle.context().clone(), thread_waker());
    let started = (|| {
        let retry = failure.map(|error| hand_off.failed(error, &waker)).transpose()?.flatten();
        context.scope.check()?;
        let watchdog = hand_off.handle.rules().timeout.map(|_| Watchdog::new()).transpose();
        let watchdog = watchdog.map_err(|error| context.fail(error))?;
        tracing::debug!(target: "pipeln", step = context.name(), worker = hand_off.handle.worker().index, "worker started");
        let runner =
            context.hook("`on_start`", || (hand_off.make_runner)(hand_off.handle.worker()))?;
        Ok((retry, runner, watchdog))
    })();
    let Ok::<_, Stopped>((retry, runner, watchdog)) = started else {
        hand_off.handle.exit();
        return;
    };

    let mut hand = WorkerLoop { hand_off: Some(hand_off), runner, watchdog, waker, stretch: None };
    let _ = hand.work(retry);
    let WorkerLoop { hand_off: Some(mut hand_off), runner, watchdog, .. } = hand else {
        // Given up: the step has moved on, and only this thread can drop the state.
        return discard(hand.runner);
    };
    drop((watchdog, hand_off.permit.take()));
    let status = hand_off.handle.exit();
    let _ = context.hook("`on_done`", || {
        runner.finish(status);
        Ok(())
    });
}

fn park_on<R>(waker: &Waker, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
    loop {
        match poll(&mut Context::from_waker(waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => std::thread::park(),
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> HandOff<T, U> {
    /// Deals with a failed attempt, and gives the item back if it is to run again.
    #[cold]
    fn failed(&mut self, error: Error, waker: &Waker) -> Result<Option<T>, Stopped> {
        self.permit = None;
        match self.handle.rules().judge(self.handle.context(), error, &mut self.attempt)? {
            Decision::Drop(error) => self.handle.desk().abandon(error),
            Decision::Retry(item, wait) => {
                let mut wait = std::pin::pin!(self.handle.back_off(wait));
                park_on(waker, |cx| wait.as_mut().poll(cx))?;
                return Ok(Some(item));
            }
        }
        Ok(None)
    }
}

struct WorkerLoop<T: Send + 'static, U: Send + 'static> {
    /// With the watchdog while a timed call runs, and for good if the call is given up.
    hand_off: Option<Box<HandOff<T, U>>>,
    runner: Box<dyn Runner<T, U>>,
    watchdog: Option<Arc<Watchdog<T, U>>>,
    waker: Waker,
    /// The time since the last visit to the pool, while the step is watched.
    stretch: Option<cpu::Stretch>,
}

impl<T: Send + 'static, U: Send + 'static> WorkerLoop<T, U> {
    fn hand_off(&mut self) -> Result<&mut HandOff<T, U>, Stopped> {
        self.hand_off.as_deref_mut().ok_or(Stopped)
    }

    fn work(&mut self, retry: Option<T>) -> Result<(), Stopped> {
        if let Some(item) = retry {
            self.run(item, false)?;
        }
        loop {
            while let Some((item, sampled)) = self.run_plain()? {
                self.run(item, sampled)?;
            }
            if !self.visit(WorkerHandle::poll_claim)? {
                return Ok(());
            }
        }
    }

    /// Goes to the pool, and waits there if need be.
    fn visit<R>(
        &mut self,
        mut poll: impl FnMut(&mut WorkerHandle<T, U>, &mut Context<'_>) -> Poll<R>,
    ) -> Result<R, Stopped> {
        let HandOff { handle, permit, .. } = self.hand_off.as_deref_mut().ok_or(Stopped)?;
        if let Some(stretch) = self.stretch.take() {
            handle.context().meter.add_cpu(stretch.end());
        }
        let answer = park_on(&self.waker, |cx| {
            let polled = poll(handle, cx);
            permit.take_if(|_| polled.is_pending());
            polled
        });
        self.stretch = handle.context().meter.stretch();
        Ok(answer)
    }

    /// Runs the batch up to the first item that needs care, and says whether that is to be timed.
    fn run_plain(&mut self) -> Result<Option<(T, bool)>, Stopped> {
        let hand_off = self.hand_off.as_deref_mut().ok_or(Stopped)?;
        let plain = hand_off.handle.rules().are_plain() && !hand_off.handle.pool.config.flat;
        let mut next = hand_off.handle.desk().input.pop_front();
        while let Some(item) = next {
            if hand_off.handle.context().scope.is_stopped() {
                discard(item);
                return Err(Stopped);
            }
            let sampled = hand_off.handle.sampler.is_due();
            if sampled || !plain {
                return Ok(Some((item, sampled)));
            }
            next = match catch(|| self.runner.begin(item)).flatten() {
                Ok(result) => hand_off.handle.advance(result),
                Err(error) => {
                    hand_off.failed(error, &self.waker)?;
                    hand_off.handle.desk().input.pop_front()
                }
            };
        }
        Ok(None)
    }

    /// Runs one item under all the rules.
    fn run(&mut self, item: T, sampled: bool) -> Result<(), Stopped> {
        let mut next = Some(item);
        while let Some(item) = next.take() {
            let outcome = self.attempt(item, sampled)?;
            let hand_off = self.hand_off.as_deref_mut().ok_or(Stopped)?;
            hand_off.permit = None;
            if sampled {
                hand_off.handle.sampler.record(hand_off.attempt.spent);
            }
            if hand_off.handle.pool.config.flat {
                hand_off.handle.context().guard(|| self.runner.abort())?;
            }
            match outcome {
                Ok(result) => {
                    hand_off.handle.desk().finish(result);
                    hand_off.attempt.close(hand_off.handle.context())?;
                }
                Err(error) => next = hand_off.failed(error, &self.waker)?,
            }
        }
        Ok(())
    }

    fn attempt(&mut self, item: T, sampled: bool) -> Result<Result<Option<U>>, Stopped> {
        let hand_off = self.hand_off()?;
        let flat = hand_off.handle.pool.config.flat;
        let kept =
            hand_off.handle.rules().keep(hand_off.handle.context(), &item, &mut hand_off.attempt);
        if kept.and_then(|()| self.get_permit(true)).is_err() {
            discard(item);
            return Err(Stopped);
        }
        let begun = self.call(sampled, |runner| runner.begin(item))?;
        if !flat || begun.is_err() {
            return Ok(begun);
        }

        let mut credit = self.hand_off()?.handle.desk().credit;
        loop {
            if credit == 0 {
                if self.visit(WorkerHandle::poll_credit)?? == Credit::Cancelled {
                    return Ok(Ok(None));
                }
                self.get_permit(false)?;
            }
            let result = match self.call(sampled, |runner| runner.next())? {
                Ok(Some(result)) => result,
                end => return Ok(end),
            };
            let hand_off = self.hand_off()?;
            hand_off.attempt.gave = true;
            credit = hand_off.handle.desk().give(result);
            hand_off.handle.context().scope.check()?;
        }
    }

    #[inline]
    fn get_permit(&mut self, fresh: bool) -> Result<(), Stopped> {
        let hand_off = self.hand_off.as_deref_mut().ok_or(Stopped)?;
        if hand_off.permit.is_none() && !hand_off.handle.rules().limits.is_empty() {
            let mut permit = std::pin::pin!(hand_off.handle.permit(fresh));
            hand_off.permit = Some(park_on(&self.waker, |cx| permit.as_mut().poll(cx))?);
        }
        Ok(())
    }

    /// Calls the user's code, on the clock if there is a timeout or the item is `sampled`.
    #[inline]
    fn call(
        &mut self,
        sampled: bool,
        f: impl FnOnce(&mut dyn Runner<T, U>) -> Result<Option<U>>,
    ) -> Result<Result<Option<U>>, Stopped> {
        if self.watchdog.is_none() && !sampled {
            return Ok(catch(|| f(&mut *self.runner)).flatten());
        }
        let started = Instant::now();
        if let Some(watchdog) = &self.watchdog {
            watchdog.enter(self.hand_off.take().ok_or(Stopped)?, started);
        }
        let outcome = catch(|| f(&mut *self.runner)).flatten();
        if let Some(watchdog) = &self.watchdog {
            self.hand_off = watchdog.leave();
        }
        let Some(hand_off) = &mut self.hand_off else {
            discard(outcome);
            return Err(Stopped);
        };
        hand_off.attempt.spent += started.elapsed();
        Ok(in_time(outcome, hand_off.attempt.spent, hand_off.handle.timeout()))
    }
}
