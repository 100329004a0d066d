//! Limits that steps and pipelines share.

use std::fmt;
use std::future::poll_fn;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Timer;
use crate::{Error, Result};

/// A cap on how many attempts run at once or begin in a period, shared by every step and
/// pipeline that names it with [`Step::limit`](crate::Step::limit). Clones are the same limit.
///
/// Waiting for a limit does not count toward a step's timeout.
///
/// ```
/// use pipeln::{Limit, prelude::*};
/// use std::time::Duration;
///
/// let api = Limit::rate(1_000, Duration::from_secs(1));
/// let stage = (0..10)
///     | task::map(async |id: u32| id + 1).workers(8).limit(&api)
///     | task::map(async |id: u32| id * 2).workers(8).limit(&api);
/// assert_eq!(stage.wait()?.len(), 10);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone)]
pub struct Limit(Arc<Sort>);

enum Sort {
    Concurrent(usize, Arc<Semaphore>),
    Rate(Rate),
    Invalid(&'static str),
}

struct Rate {
    n: usize,
    period: Duration,
    limiter: RateLimiter<NotKeyed, InMemoryState, Monotonic, NoOpMiddleware<Duration>>,
    /// Waiters queue here, so that they are served in turn and only the first watches the clock.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
struct Monotonic(Instant);

impl Clock for Monotonic {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

impl Limit {
    /// At most `n` attempts run at once.
    ///
    /// A permit covers an attempt's running time, not its waits for output or for a retry, so
    /// steps along one chain can share a limit of 1. An `n` of 0 is a `Config` error.
    pub fn concurrent(n: usize) -> Self {
        Self(Arc::new(match n {
            0 => Sort::Invalid("a limit of 0 attempts at once lets nothing run"),
            _ => Sort::Concurrent(n, Arc::new(Semaphore::new(n.min(Semaphore::MAX_PERMITS)))),
        }))
    }

    /// At most `n` attempts begin in any `period`. They are spread evenly over it.
    ///
    /// An `n` or a `period` of zero is a `Config` error.
    pub fn rate(n: usize, period: Duration) -> Self {
        if n == 0 || period.is_zero() {
            let cause = "a rate limit needs a count and a period above zero";
            return Self(Arc::new(Sort::Invalid(cause)));
        }
        // The limiter lets `burst` go at once and then one each `interval`, which is at most `n`
        // in a period. A burst is only there to make up for late wake-ups at high rates.
        let (count, nanos) = (n as u128, period.as_nanos());
        let burst = (count * 2_000_000 / nanos).min(count / 16).min(1 << 20) + 1;
        let interval = nanos.div_ceil(count - burst + 1).min(1 << 61);
        let quota = Quota::with_period(Duration::from_nanos(interval as u64))
            .expect("the interval is rounded up from above zero")
            .allow_burst(NonZeroU32::new(burst as u32).unwrap_or(NonZeroU32::MIN));
        let limiter = RateLimiter::direct_with_clock(quota, Monotonic(Instant::now()));
        Self(Arc::new(Sort::Rate(Rate { n, period, limiter, turn: Default::default() })))
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Sort::Concurrent(n, _) => write!(f, "Limit::concurrent({n})"),
            Sort::Rate(rate) => write!(f, "Limit::rate({}, {:?})", rate.n, rate.period),
            Sort::Invalid(cause) => write!(f, "Limit({cause:?})"),
        }
    }
}

/// The limits of one step, in an order that all steps share, so that they cannot deadlock.
#[derive(Clone, Default)]
pub(crate) struct Limits(Vec<Limit>);

/// Leave to run. Dropping it lets the next attempt in.
#[derive(Default)]
pub(crate) struct Permit(Vec<OwnedSemaphorePermit>);

impl Limits {
    pub(crate) fn add(&mut self, limit: &Limit) {
        self.0.push(limit.clone());
        // Rates come last, so that an attempt begins as soon as it has been counted.
        self.0.sort_by_key(|limit| (matches!(*limit.0, Sort::Rate(_)), Arc::as_ptr(&limit.0)));
        self.0.dedup_by_key(|limit| Arc::as_ptr(&limit.0));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn check(&self) -> Result<()> {
        self.0.iter().try_for_each(|limit| match *limit.0 {
            Sort::Invalid(cause) => Err(Error::config(cause)),
            _ => Ok(()),
        })
    }

    /// Waits for leave to begin an attempt or, if it is not `fresh`, to go on with one.
    pub(crate) async fn acquire(&self, fresh: bool) -> Result<Permit> {
        let (mut permit, mut turns) = (Permit::default(), Vec::new());
        for limit in &self.0 {
            match &*limit.0 {
                Sort::Concurrent(_, semaphore) => {
                    permit.0.extend(semaphore.clone().acquire_owned().await.ok());
                }
                Sort::Rate(rate) if fresh => {
                    turns.push(rate.turn.lock().await);
                    while let Err(refusal) = rate.limiter.check() {
                        let wait = refusal.wait_time_from(rate.limiter.clock().now());
                        let (mut timer, at) = (Timer::new()?, Instant::now().checked_add(wait));
                        poll_fn(|cx| timer.poll_until(cx, at)).await;
                    }
                }
                Sort::Rate(_) | Sort::Invalid(_) => {}
            }
        }
        Ok(permit)
    }
}
