//! Reading the time, and sleeping by it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::timer::Timer;
use crate::Result;

/// Longer spans are cut to this, which any `Instant` can be moved by.
pub(crate) const FOREVER: Duration = Duration::from_secs(50 * 365 * 24 * 3_600);

pub(crate) fn after(start: Instant, span: Duration) -> Instant {
    start + span.min(FOREVER)
}

#[cfg(not(all(test, pipeln_loom)))]
#[inline]
pub(crate) fn now() -> Instant {
    Instant::now()
}

#[cfg(all(test, pipeln_loom))]
pub(crate) use model::now;

/// Loom needs runs that repeat exactly, so a model says how time passes.
#[cfg(all(test, pipeln_loom))]
pub(crate) mod model {
    use std::cell::Cell;
    use std::time::{Duration, Instant};

    std::thread_local! {
        static TIME: Cell<(Instant, Duration)> = Cell::new((Instant::now(), Duration::ZERO));
    }

    /// Each reading is `step` after the last.
    pub(crate) fn set_step(step: Duration) {
        TIME.set((TIME.get().0, step));
    }

    pub(crate) fn now() -> Instant {
        let (now, step) = TIME.get();
        TIME.set((now + step, step));
        now
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clock {
    Real,
    /// That of the current tokio runtime, which a test may have paused.
    Runtime,
}

impl Clock {
    pub(crate) fn now(self) -> Instant {
        match self {
            Self::Real => Instant::now(),
            Self::Runtime => tokio::time::Instant::now().into_std(),
        }
    }

    /// Tokio does not say, so this looks whether its clock moves with the real one.
    pub(crate) fn is_paused(self) -> bool {
        let before = self.now();
        if self == Self::Real || self.now() != before {
            return false;
        }
        let real = Instant::now();
        while Instant::now() == real {
            std::hint::spin_loop();
        }
        self.now() == before
    }
}

/// A wait by a [`Clock`]. It uses tokio's timers only if they are paused, since a runtime need not
/// have any, and panics when asked for one.
#[derive(Default)]
pub(crate) enum Sleep {
    #[default]
    Unset,
    Real(Timer),
    Paused {
        _armed: Pin<Box<tokio::time::Sleep>>,
    },
}

impl Sleep {
    /// Ready from `at` on. It fails if the timer thread cannot be started.
    pub(crate) fn poll_until(
        &mut self,
        cx: &mut Context<'_>,
        clock: Clock,
        at: Instant,
    ) -> Poll<Result<()>> {
        let left = at.saturating_duration_since(clock.now());
        if left.is_zero() {
            *self = Self::Unset;
            return Poll::Ready(Ok(()));
        }
        if clock.is_paused() {
            let mut sleep = Box::pin(tokio::time::sleep_until(at.into()));
            let polled = sleep.as_mut().poll(cx).map(Ok);
            *self = Self::Paused { _armed: sleep };
            return polled;
        }
        let mut timer = match std::mem::take(self) {
            Self::Real(timer) => timer,
            Self::Unset | Self::Paused { .. } => Timer::new()?,
        };
        timer.set(Instant::now() + left, cx.waker());
        *self = Self::Real(timer);
        Poll::Pending
    }
}
