//! What the user has set about attempts: their limits and timeout, and what follows a failure.

use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::limit::Limits;
use super::unwind::discard;
use crate::{Error, ErrorKind, Result};

type Callback<A> = Option<Arc<dyn Fn(A) + Send + Sync>>;
type Inspect<A, R> = Option<Arc<dyn Fn(&A) -> R + Send + Sync>>;
/// Something that an item brings with it, by its place in the step's input. Only for a traced step.
type BySeq<R> = Option<Arc<dyn Fn(u64) -> R + Send + Sync>>;

pub(crate) struct Rules<T> {
    pub(crate) timeout: Option<Duration>,
    /// Shortens `timeout`, which must be set.
    pub(crate) item_timeout: BySeq<Option<Duration>>,
    /// Asked as an item is about to begin. One that is not wanted ends with no result.
    pub(crate) wanted: BySeq<bool>,
    /// The position for an error, where the step sees only some of its input.
    pub(crate) position_of: BySeq<u64>,
    pub(crate) hook_timeout: Option<Duration>,
    pub(crate) retries: usize,
    pub(crate) backoff: Option<(Duration, Duration)>,
    pub(crate) retry_if: Inspect<Error, bool>,
    pub(crate) skip: bool,
    /// A skipped item's error is handed on, and so needs no warning.
    pub(crate) quiet: bool,
    /// A worker's result stems from all its items, and is lost with the worker.
    pub(crate) folds: bool,
    pub(crate) on_error: Callback<Error>,
    pub(crate) dead_letter: Callback<(T, Error)>,
    pub(crate) max_errors: Option<usize>,
    pub(crate) label: Inspect<T, String>,
    pub(crate) limits: Limits<T>,
    /// Set by the options that need the item after the function has consumed it.
    pub(crate) copy: Option<fn(&T) -> T>,
    /// What rates and backoffs go by.
    pub(crate) clock: Clock,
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
        let looks_at_items = self.copy.is_some() || self.label.is_some() || self.wanted.is_some();
        self.timeout.is_none() && !looks_at_items && self.limits.is_empty()
    }

    /// The same rules for items of another type, unless one of them needs the items.
    pub(super) fn retyped<V>(&self) -> Option<Rules<V>> {
        let needs_items = self.copy.is_some() || self.label.is_some() || self.dead_letter.is_some();
        (!needs_items && self.limits.is_empty()).then(|| Rules {
            timeout: self.timeout,
            item_timeout: self.item_timeout.clone(),
            wanted: self.wanted.clone(),
            position_of: self.position_of.clone(),
            hook_timeout: self.hook_timeout,
            retries: self.retries,
            backoff: self.backoff,
            retry_if: self.retry_if.clone(),
            skip: self.skip,
            quiet: self.quiet,
            folds: self.folds,
            on_error: self.on_error.clone(),
            dead_letter: None,
            max_errors: self.max_errors,
            label: None,
            limits: Limits::default(),
            copy: None,
            clock: self.clock,
        })
    }

    /// The timeout of the item whose place `seq` gives.
    #[inline]
    pub(crate) fn timeout_of(&self, seq: impl FnOnce() -> u64) -> Option<Duration> {
        let own = self.item_timeout.as_ref().and_then(|of| of(seq()));
        self.timeout.map(|timeout| own.map_or(timeout, |own| own.min(timeout)))
    }

    /// Doubles with each retry, with up to half as much again at random, within both bounds.
    pub(super) fn wait_before(&self, retried: usize) -> Duration {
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
        discard(outcome);
        return Err(timed_out(timeout));
    }
    outcome
}

pub(crate) fn timed_out(timeout: Option<Duration>) -> Error {
    let timeout = timeout.unwrap_or_default();
    Error::new(ErrorKind::TimedOut, format!("an item ran for more than {timeout:?}"))
}

impl<T> Default for Rules<T> {
    fn default() -> Self {
        Self {
            timeout: None,
            item_timeout: None,
            wanted: None,
            position_of: None,
            hook_timeout: None,
            retries: 0,
            backoff: None,
            retry_if: None,
            skip: false,
            quiet: false,
            folds: false,
            on_error: None,
            dead_letter: None,
            max_errors: None,
            label: None,
            limits: Limits::default(),
            copy: None,
            clock: Clock::Real,
        }
    }
}

impl<T> Clone for Rules<T> {
    fn clone(&self) -> Self {
        Self {
            item_timeout: self.item_timeout.clone(),
            wanted: self.wanted.clone(),
            position_of: self.position_of.clone(),
            retry_if: self.retry_if.clone(),
            on_error: self.on_error.clone(),
            dead_letter: self.dead_letter.clone(),
            label: self.label.clone(),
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
