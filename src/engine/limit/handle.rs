//! [`Limit`], as the user holds it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Ledger, Quota};
use crate::engine::clock::{self, Clock};
use crate::engine::scheduler::Rate;

/// A cap on how many attempts run at once or begin in a period, shared by every step and
/// pipeline that names it with [`Step::limit`](crate::Step::limit),
/// [`limit_by`](crate::Step::limit_by) or [`limit_weighted`](crate::Step::limit_weighted). Clones
/// are the same limit.
///
/// Attempts get their permits in the order in which they asked. Waiting for a limit does not count
/// toward a step's timeout.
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
pub struct Limit(pub(super) Arc<Ledger>);

impl Limit {
    /// At most `n` attempts run at once.
    ///
    /// A permit covers an attempt's running time, not its waits for output or for a retry, so
    /// steps along one chain can share a limit of 1. An `n` of 0 is a `Config` error.
    ///
    /// A thread that was given up after a timeout keeps its permit until it returns. An item that
    /// has waited for its step's timeout, with only such permits in its way, is `TimedOut`.
    pub fn concurrent(n: usize) -> Self {
        Self::new(match n {
            0 => Quota::Invalid("a limit of 0 attempts at once lets nothing run"),
            _ => Quota::Concurrent(n),
        })
    }

    /// At most `n` attempts begin in any `period`. They are spread evenly over it.
    ///
    /// An `n` or a `period` of zero is a `Config` error.
    pub fn rate(n: usize, period: Duration) -> Self {
        Self::per_period(Rate { n, period, even: true })
    }

    /// As [`rate`](Self::rate), but what the period allows may begin at once.
    ///
    /// ```
    /// use pipeln::{Limit, prelude::*};
    /// use std::time::Duration;
    ///
    /// let hourly = Limit::burst(100, Duration::from_secs(3_600));
    /// let stage = (0..100) | task::map(async |id: u32| id).workers(8).limit(&hourly);
    /// assert_eq!(stage.wait()?.len(), 100); // At once; the next would wait for an hour.
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn burst(n: usize, period: Duration) -> Self {
        Self::per_period(Rate { n, period, even: false })
    }

    /// Gives out no permit for `span`, for any key: the answer to a `Retry-After`.
    ///
    /// It can be called from any thread. Attempts that are running go on, and a longer pause that
    /// has begun is not cut short.
    ///
    /// ```
    /// use pipeln::{Limit, prelude::*};
    /// use std::time::{Duration, Instant};
    ///
    /// let (api, start) = (Limit::concurrent(8), Instant::now());
    /// api.pause_for(Duration::from_millis(20));
    /// ([1] | thread::each(|_: u32| ()).limit(&api)).wait()?;
    /// assert!(start.elapsed() >= Duration::from_millis(20));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn pause_for(&self, span: Duration) {
        self.0.pause_until(clock::after(Clock::Runtime.now(), span));
    }

    fn per_period(rate: Rate) -> Self {
        Self::new(match rate.n == 0 || rate.period.is_zero() {
            true => Quota::Invalid("a rate limit needs a count and a period above zero"),
            false => Quota::Rate(Rate { period: rate.period.min(clock::FOREVER), ..rate }),
        })
    }

    fn new(quota: Quota) -> Self {
        Self(Arc::new(Ledger::new(quota)))
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.quota.fmt(f)
    }
}
