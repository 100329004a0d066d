//! The running time of an async item, and its timeout.

use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::Result;
use crate::engine::clock::{self, Clock, Sleep};

/// A poll that comes this long after the deadline shows that the runtime was held up.
const LATE: Duration = Duration::from_millis(10);
/// How often an item is excused for that, before it times out all the same.
const MAX_EXCUSES: u32 = 4;

/// The time from an item's first poll to its result; for a `flat_map`, to its next result.
pub(super) struct AttemptTimer {
    /// What is left of the timeout at the start.
    allowed: Option<Duration>,
    started: Instant,
    /// Time that is not held against the item.
    excused: Duration,
    excuses: u32,
    /// Set once the item has had to wait.
    timer: Option<Sleep>,
}

impl AttemptTimer {
    pub(super) fn new(allowed: Option<Duration>) -> Self {
        Self {
            allowed,
            started: Clock::Runtime.now(),
            excused: Duration::ZERO,
            excuses: 0,
            timer: None,
        }
    }

    pub(super) fn elapsed(&self) -> Duration {
        (Clock::Runtime.now() - self.started).saturating_sub(self.excused)
    }

    /// Polls through `poll`, and gives `None` if the time is up while that is pending.
    pub(super) fn poll<R>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<Result<R>>,
    ) -> Poll<Option<Result<R>>> {
        let Some(allowed) = self.allowed else { return poll(cx).map(Some) };
        // The item may have been ready long before it is polled, as when the reader blocks a
        // `current_thread` runtime. So it gets this poll, and after a long hold-up more time too.
        let late = self.timer.as_ref().and_then(|_| self.elapsed().checked_sub(allowed));
        let held_up = late.is_some_and(|late| late > LATE && self.excuses < MAX_EXCUSES);
        if let Some(late) = late {
            self.excused += late + late.max(LATE).min(allowed);
            self.excuses += 1;
        }
        if let Poll::Ready(value) = poll(cx) {
            return Poll::Ready(Some(value));
        }
        if late.is_some() && !held_up || self.elapsed() >= allowed {
            return Poll::Ready(None);
        }

        let at = clock::after(self.started, allowed.saturating_add(self.excused));
        let slept = self.timer.get_or_insert_default().poll_until(cx, Clock::Runtime, at);
        slept.map(|slept| slept.err().map(Err))
    }
}
