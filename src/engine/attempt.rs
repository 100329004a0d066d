//! The life of an item's attempts, for every kind: permit, run, judge, delay.
//!
//! ```text
//! start ──▶ poll_begin ──▶ the kind runs it ──▶ judge ──▶ Done or Dropped
//!            ▲  (delay, permit)                   │
//!            ╰────────────────── Retry ───────────╯
//! ```
//!
//! A kind supplies only how to run the item, and how to interrupt it at its timeout.

use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::clock::{self, Sleep};
use super::context::StepContext;
use super::limit::{Lapsing, Part, Permit};
use super::rules::Rules;
use super::scope::Stopped;
use super::unwind::discard;
use crate::{Error, ErrorKind, Result};

pub(crate) struct Attempt<T> {
    /// The item's place in the step's input.
    pub(crate) seq: u64,
    /// The item while it waits. While it runs, a copy if the rules need one.
    pub(crate) item: Option<T>,
    /// Made beforehand if the item will be gone when it has failed.
    label: Option<String>,
    pub(crate) retried: usize,
    /// Whether this attempt has given results.
    pub(crate) gave: bool,
    /// This attempt's running time, where it is measured.
    pub(crate) spent: Duration,
    /// The wait before a retry.
    delay: Option<(Sleep, Instant)>,
    permit: Permit,
    /// Nobody may be there to poll when the permit comes, or to give back one that is kept.
    unattended: bool,
    lapsing: Option<Lapsing>,
}

pub(crate) enum Begin<T> {
    Run(T),
    /// The attempt is over before it has run: this is its outcome.
    Settled(Result<()>),
}

pub(crate) enum Decision<U> {
    Done(Option<U>),
    /// The step goes on without the item.
    Dropped(Error),
    /// The item is to begin again.
    Retry,
}

impl<T> Attempt<T> {
    /// For a step that only runs while it is pulled.
    pub(crate) fn unattended() -> Self {
        let mut attempt = Self::default();
        attempt.unattended = true;
        attempt
    }

    /// Takes on an item. `reserved` is its permit, if the pool has begun to acquire that.
    #[inline]
    pub(crate) fn start(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        (seq, item, reserved): (u64, T, Option<Permit>),
    ) -> Result<(), Stopped> {
        let prepared = self.prepare(rules, context, (seq, &item, reserved));
        self.item = Some(item);
        prepared
    }

    /// As [`start`](Self::start), for a kind that keeps the item itself until it has ended.
    #[inline]
    pub(crate) fn prepare(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        (seq, item, reserved): (u64, &T, Option<Permit>),
    ) -> Result<(), Stopped> {
        self.seq = seq;
        if let Some(permit) = reserved {
            self.permit = permit;
        } else if !rules.limits.is_empty() && self.permit.is_empty() {
            let permit = || Ok(rules.limits.permit_for(item));
            self.permit = context.hook("a limit's key or weight", permit)?;
        }
        Ok(())
    }

    /// Waits out the delay and for the permit, and gives the item to run.
    #[inline]
    pub(crate) fn poll_begin(
        &mut self,
        cx: &mut Context<'_>,
        rules: &Rules<T>,
        context: &StepContext,
    ) -> Poll<Result<Begin<T>, Stopped>> {
        if let Some(outcome) = ready!(self.poll_ready(cx, rules, context))? {
            return Poll::Ready(Ok(Begin::Settled(outcome)));
        }
        let item = self.item.take().expect("an attempt begins after its start or a retry");
        Poll::Ready(match self.keep(rules, context, &item) {
            Ok(()) => Ok(Begin::Run(item)),
            Err(stopped) => {
                discard(item);
                Err(stopped)
            }
        })
    }

    /// The waits of [`poll_begin`](Self::poll_begin). Gives an outcome if the item is not to run.
    #[inline]
    pub(crate) fn poll_ready(
        &mut self,
        cx: &mut Context<'_>,
        rules: &Rules<T>,
        context: &StepContext,
    ) -> Poll<Result<Option<Result<()>>, Stopped>> {
        context.scope.check()?;
        if let Some((sleep, until)) = &mut self.delay {
            ready!(sleep.poll_until(cx, rules.clock, *until))
                .map_err(|error| context.fail(error))?;
            self.delay = None;
        }
        let waits = !self.has_permit();
        if waits && let Err(error) = ready!(self.poll_permit(cx, rules)) {
            return Poll::Ready(Ok(Some(Err(error))));
        }
        if self.retried == 0 && rules.wanted.as_ref().is_some_and(|wanted| !wanted(self.seq)) {
            self.permit.reset();
            return Poll::Ready(Ok(Some(Ok(()))));
        }
        if waits {
            self.permit.charge(rules.clock);
        }
        Poll::Ready(Ok(None))
    }

    #[inline]
    fn has_permit(&self) -> bool {
        self.permit.is_acquired() && self.lapsing.is_none()
    }

    fn poll_permit(&mut self, cx: &mut Context<'_>, rules: &Rules<T>) -> Poll<Result<()>> {
        self.permit.check()?;
        let patience = rules.timeout_of(|| self.seq);
        let poll = |cx: &mut Context<'_>, permit: &mut Permit| {
            permit.poll(cx, Part::All, rules.clock, patience)
        };
        if self.lapsing.is_none() {
            let polled = poll(cx, &mut self.permit);
            if polled.is_ready() || !self.unattended {
                return polled;
            }
        }
        let lapsing = self.lapsing.take().map_or_else(|| Lapsing::new(rules.clock), Ok)?;
        let polled = lapsing.poll(cx, &mut self.permit, poll);
        self.lapsing = polled.is_pending().then_some(lapsing);
        polled
    }

    /// Keeps what [`judge`](Self::judge) needs while the function has the item.
    #[inline]
    pub(crate) fn keep(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        item: &T,
    ) -> Result<(), Stopped> {
        if let Some(copy) = rules.copy {
            self.item = Some(context.hook("an item's `Clone`", || Ok(copy(item)))?);
        } else if let Some(label) = &rules.label {
            self.label = Some(context.hook("`label`", || Ok(label(item)))?);
        }
        Ok(())
    }

    /// Gives up the permit, while the worker waits for something else.
    #[inline]
    pub(crate) fn release_permit(&mut self) {
        if !self.permit.is_empty() {
            self.permit.release();
        }
    }

    /// Waits to have the permit again, in the middle of a `flat_map`'s item.
    pub(crate) fn poll_resume(
        &mut self,
        cx: &mut Context<'_>,
        rules: &Rules<T>,
    ) -> Poll<Result<()>> {
        if !self.has_permit() {
            ready!(self.poll_permit(cx, rules))?;
            self.permit.charge(rules.clock);
        }
        Poll::Ready(Ok(()))
    }

    /// Takes the permit of an item that has succeeded, for the caller to drop.
    pub(crate) fn take_permit(&mut self) -> Permit {
        std::mem::take(&mut self.permit)
    }

    /// Takes the permit away for a thread that is given up, and goes on running.
    pub(crate) fn abandon_permit(&mut self) -> Permit {
        self.permit.abandon()
    }

    /// Decides on an attempt's outcome. After anything but a retry, another item can start.
    #[inline]
    pub(crate) fn judge<U>(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        outcome: Result<Option<U>>,
    ) -> Result<Decision<U>, Stopped> {
        match outcome {
            Ok(result) => self.succeed(rules, context).map(|()| Decision::Done(result)),
            Err(error) => {
                Ok(self.fail(rules, context, error)?.map_or(Decision::Retry, Decision::Dropped))
            }
        }
    }

    /// Forgets an item that has succeeded. The next keeps its permit, unless another waits for it.
    #[inline]
    pub(crate) fn succeed(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
    ) -> Result<(), Stopped> {
        (self.retried, self.gave, self.spent) = (0, false, Duration::ZERO);
        if !self.permit.is_empty() {
            if !rules.limits.cover_batches() {
                self.permit = Permit::default();
            } else if self.unattended || self.permit.is_contended() {
                self.permit.reset();
            }
        }
        match self.item.take() {
            Some(item) => call(context, "an item's `Drop`", || drop(item)),
            None => Ok(()),
        }
    }

    /// Decides on an attempt that failed. Gives the error back if the item is dropped.
    #[cold]
    pub(crate) fn fail(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        error: Error,
    ) -> Result<Option<Error>, Stopped> {
        let could_succeed = !std::mem::take(&mut self.gave) && self.permit.check().is_ok();
        self.spent = Duration::ZERO;
        self.permit.reset();
        context.scope.check()?;
        let (step, error) = (context.name(), self.describe(rules, context, error)?);
        let about_item = match error.kind() {
            ErrorKind::Config | ErrorKind::Storage => false,
            ErrorKind::Panicked | ErrorKind::Crashed | ErrorKind::TimedOut => !rules.folds,
            _ => true,
        };

        let hopeful = about_item && could_succeed && error.kind() != ErrorKind::Codec;
        if hopeful && self.retried < rules.retries && self.item.is_some() {
            let wanted = || Ok(rules.retry_if.as_ref().is_none_or(|retry_if| retry_if(&error)));
            if context.hook("`retry_if`", wanted)? {
                let wait = rules.wait_before(self.retried);
                self.delay = Some((Sleep::Unset, clock::after(rules.clock.now(), wait)));
                self.retried += 1;
                context.meter.retries.add_shared(1);
                tracing::info!(target: "pipeln", step, retry = self.retried, %error, "retrying an item");
                return Ok(None);
            }
        }

        (self.retried, self.permit) = (0, Permit::default());
        let errors = context.meter.errors.add_shared(1);
        if !(about_item && rules.skip) {
            return Err(context.scope.fail(error));
        }
        if !rules.quiet {
            tracing::warn!(target: "pipeln", step, %error, "dropped an item");
        }
        if let Some(on_error) = &rules.on_error {
            call(context, "`on_error`", || on_error(error.clone()))?;
        }
        match (&rules.dead_letter, self.item.take()) {
            (Some(send), Some(item)) => {
                call(context, "`dead_letter`", || send((item, error.clone())))?
            }
            (_, item) => call(context, "an item's `Drop`", || drop(item))?,
        }
        match rules.max_errors {
            Some(max) if errors > max as u64 => Err(context.scope.fail(error)),
            _ => Ok(Some(error)),
        }
    }

    /// Says in `error` which step and item it is about.
    fn describe(
        &mut self,
        rules: &Rules<T>,
        context: &StepContext,
        error: Error,
    ) -> Result<Error, Stopped> {
        let label = match (&rules.label, &self.item) {
            (Some(label), Some(item)) => Some(context.hook("`label`", || Ok(label(item)))?),
            _ => self.label.take(),
        };
        let position = rules.position_of.as_ref().map_or(self.seq, |of| of(self.seq));
        Ok(context.blame(error).about_item(position, label))
    }
}

fn call(context: &StepContext, place: &'static str, f: impl FnOnce()) -> Result<(), Stopped> {
    context.hook(place, || {
        f();
        Ok(())
    })
}

impl<T> Default for Attempt<T> {
    fn default() -> Self {
        Self {
            seq: 0,
            item: None,
            label: None,
            retried: 0,
            gave: false,
            spent: Duration::ZERO,
            delay: None,
            permit: Permit::default(),
            unattended: false,
            lapsing: None,
        }
    }
}

impl<T> Drop for Attempt<T> {
    fn drop(&mut self) {
        discard(self.item.take());
    }
}
