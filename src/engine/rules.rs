//! What happens to an item that runs too long or fails: every policy, once, for all kinds.

use std::sync::Arc;
use std::time::Duration;

use super::{Limits, StepContext, Stopped};
use crate::{Error, ErrorKind, Result};

type Callback<A> = Option<Arc<dyn Fn(A) + Send + Sync>>;
type Predicate = Arc<dyn Fn(&Error) -> bool + Send + Sync>;
/// The timeout, if any, that an item brings with it, by its place in the step's input.
pub(crate) type ItemTimeout = Arc<dyn Fn(u64) -> Option<Duration> + Send + Sync>;

pub(crate) struct Rules<T> {
    pub(crate) timeout: Option<Duration>,
    /// Shortens `timeout`, which must be set. Only for a traced step.
    pub(crate) item_timeout: Option<ItemTimeout>,
    pub(crate) retries: usize,
    pub(crate) backoff: Option<(Duration, Duration)>,
    pub(crate) retry_if: Option<Predicate>,
    pub(crate) skip: bool,
    pub(crate) on_error: Callback<Error>,
    pub(crate) dead_letter: Callback<(T, Error)>,
    pub(crate) max_errors: Option<usize>,
    pub(crate) limits: Limits,
    /// Set by the options that need the item after the function has consumed it.
    pub(crate) copy: Option<fn(&T) -> T>,
}

/// The running item's record.
pub(crate) struct Attempt<T> {
    /// A copy of the item, if the rules need one.
    pub(crate) kept: Option<T>,
    pub(crate) retried: usize,
    /// Whether this attempt has given results.
    pub(crate) gave: bool,
    /// This attempt's running time, where it is measured.
    pub(crate) spent: Duration,
}

impl<T> Attempt<T> {
    /// Forgets an item that has succeeded.
    #[inline]
    pub(crate) fn close(&mut self, context: &StepContext) -> Result<(), Stopped> {
        (self.retried, self.gave, self.spent) = (0, false, Duration::ZERO);
        match self.kept.take() {
            Some(item) => call(context, "an item's `Drop`", || drop(item)),
            None => Ok(()),
        }
    }
}

impl<T> Default for Attempt<T> {
    fn default() -> Self {
        Self { kept: None, retried: 0, gave: false, spent: Duration::ZERO }
    }
}

impl<T> Drop for Attempt<T> {
    fn drop(&mut self) {
        super::discard(self.kept.take());
    }
}

pub(crate) enum Decision<T> {
    /// Run the item again after this wait.
    Retry(T, Duration),
    /// Go on without the item.
    Drop(Error),
}

impl<T> Rules<T> {
    pub(crate) fn check(&self) -> Result<()> {
        if let Some((first, max)) = self.backoff.filter(|(first, max)| first > max) {
            let cause = format!("the first backoff ({first:?}) is above the maximum ({max:?})");
            return Err(Error::config(cause));
        }
        self.limits.check()
    }

    /// Whether an item can simply be passed to the function.
    pub(crate) fn are_plain(&self) -> bool {
        self.timeout.is_none() && self.copy.is_none() && self.limits.is_empty()
    }

    /// Keeps what [`judge`](Self::judge) needs while the function has the item.
    #[inline]
    pub(crate) fn keep(
        &self,
        context: &StepContext,
        item: &T,
        attempt: &mut Attempt<T>,
    ) -> Result<(), Stopped> {
        if let Some(copy) = self.copy {
            attempt.kept = Some(context.hook("an item's `Clone`", || Ok(copy(item)))?);
        }
        Ok(())
    }

    /// The timeout of the item whose place `seq` gives.
    #[inline]
    pub(crate) fn timeout_of(&self, seq: impl FnOnce() -> u64) -> Option<Duration> {
        let own = self.item_timeout.as_ref().and_then(|of| of(seq()));
        self.timeout.map(|timeout| own.map_or(timeout, |own| own.min(timeout)))
    }

    /// Decides on an attempt that failed, and readies `attempt` for the next.
    #[cold]
    pub(crate) fn judge(
        &self,
        context: &StepContext,
        error: Error,
        attempt: &mut Attempt<T>,
    ) -> Result<Decision<T>, Stopped> {
        let (mut item, Attempt { retried, gave, .. }) = (attempt.kept.take(), &*attempt);
        let (retried, gave) = (*retried, *gave);
        *attempt = Attempt::default();
        let (step, error) = (context.name(), context.blame(error));
        let about_item = !matches!(error.kind(), ErrorKind::Config | ErrorKind::Storage);
        if context.scope.is_stopped() {
            super::discard(item);
            return Err(Stopped);
        }

        let hopeful = about_item && error.kind() != ErrorKind::Codec && !gave;
        if hopeful && retried < self.retries {
            let wanted = || Ok(self.retry_if.as_ref().is_none_or(|retry_if| retry_if(&error)));
            if context.hook("`retry_if`", wanted)?
                && let Some(item) = item.take()
            {
                attempt.retried = retried + 1;
                context.meter.retries.add_shared(1);
                tracing::info!(target: "pipeln", step, retry = retried + 1, %error, "retrying an item");
                return Ok(Decision::Retry(item, self.wait_before(retried)));
            }
        }

        let errors = context.meter.errors.add_shared(1);
        if !(about_item && self.skip) {
            context.scope.fail(error);
            super::discard(item);
            return Err(Stopped);
        }
        tracing::warn!(target: "pipeln", step, %error, "dropped an item");
        if let Some(on_error) = &self.on_error {
            call(context, "`on_error`", || on_error(error.clone()))?;
        }
        match (&self.dead_letter, item) {
            (Some(send), Some(item)) => {
                call(context, "`dead_letter`", || send((item, error.clone())))?
            }
            (_, item) => call(context, "an item's `Drop`", || drop(item))?,
        }
        match self.max_errors {
            Some(max) if errors > max as u64 => Err(context.scope.fail(error)),
            _ => Ok(Decision::Drop(error)),
        }
    }

    /// Doubles with each retry, with up to half as much again at random, within both bounds.
    fn wait_before(&self, retried: usize) -> Duration {
        let Some((first, max)) = self.backoff else { return Duration::ZERO };
        let base = first.saturating_mul(1 << retried.min(31));
        let high = base.saturating_add(base / 2).min(max);
        let low = (high - high / 3).max(first);
        low + (high - low) / 1024 * fastrand::u32(0..=1024)
    }
}

/// Replaces the outcome of an attempt that has run for too long.
#[inline]
pub(crate) fn in_time<R>(
    outcome: Result<R>,
    spent: Duration,
    timeout: Option<Duration>,
) -> Result<R> {
    if timeout.is_some_and(|timeout| spent > timeout) {
        super::discard(outcome);
        return Err(timed_out(timeout));
    }
    outcome
}

pub(crate) fn timed_out(timeout: Option<Duration>) -> Error {
    let timeout = timeout.unwrap_or_default();
    Error::new(ErrorKind::TimedOut, format!("an item ran for more than {timeout:?}"))
}

fn call(context: &StepContext, place: &'static str, f: impl FnOnce()) -> Result<(), Stopped> {
    context.hook(place, || {
        f();
        Ok(())
    })
}

impl<T> Default for Rules<T> {
    fn default() -> Self {
        Self {
            timeout: None,
            item_timeout: None,
            retries: 0,
            backoff: None,
            retry_if: None,
            skip: false,
            on_error: None,
            dead_letter: None,
            max_errors: None,
            limits: Limits::default(),
            copy: None,
        }
    }
}

impl<T> Clone for Rules<T> {
    fn clone(&self) -> Self {
        Self {
            item_timeout: self.item_timeout.clone(),
            retry_if: self.retry_if.clone(),
            on_error: self.on_error.clone(),
            dead_letter: self.dead_letter.clone(),
            limits: self.limits.clone(),
            ..*self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(first: Duration, max: Duration, retried: usize) -> Vec<Duration> {
        let rules = Rules::<()> { backoff: Some((first, max)), ..Rules::default() };
        (0..200).map(|_| rules.wait_before(retried)).collect()
    }

    #[test]
    fn waits_double_with_jitter_and_stay_within_their_bounds() {
        let ms = Duration::from_millis;
        for (retried, low, high) in
            [(0, 10, 15), (1, 20, 30), (2, 40, 60), (9, 60, 90), (99, 60, 90)]
        {
            let waits = waits(ms(10), ms(90), retried);
            assert!(waits.iter().all(|wait| (ms(low)..=ms(high)).contains(wait)), "{waits:?}");
            assert!(waits.iter().any(|wait| *wait != waits[0]));
        }
    }

    #[test]
    fn huge_waits_do_not_overflow() {
        assert_eq!(waits(Duration::MAX, Duration::MAX, 70)[0], Duration::MAX);
    }
}
