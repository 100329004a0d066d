//! Timers on the real clock, served by one thread that lives while there are any.
//!
//! The engine cannot use the runtime's timers to watch its workers: they may be switched off,
//! paused, or held up by the very work that is being watched.
//!
//! All pipelines share that thread, so a waker that it calls runs none of the user's code, and
//! takes a lock that workers contend for through [`lock_or_retry`].

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError, TryLockError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::lock;
use super::scheduler::earliest_tick;
use super::unwind::catch;
use crate::{Error, Result};

/// How long the thread stays for the next pipeline.
const STAY: Duration = Duration::from_millis(50);

/// How soon a waker that found its lock taken is called again.
const RETRY: Duration = Duration::from_micros(50);

type Key = (Instant, u64);

struct Timers {
    due: BTreeMap<Key, Waker>,
    timers: usize,
    next_id: u64,
    running: bool,
    /// When the thread next looks by itself; `None` if it sleeps until it is told.
    looks_at: Option<Instant>,
}

static TIMERS: Mutex<Timers> = Mutex::new(Timers {
    due: BTreeMap::new(),
    timers: 0,
    next_id: 0,
    running: false,
    looks_at: None,
});
static CHANGED: Condvar = Condvar::new();

thread_local! {
    static IS_TIMER_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Locks `mutex` for a waker. The timer thread does not wait for it, but calls `retry()` again soon.
pub(crate) fn lock_or_retry<T>(
    mutex: &lock::Mutex<T>,
    retry: impl FnOnce() -> Waker,
) -> Option<lock::MutexGuard<'_, T>> {
    if !IS_TIMER_THREAD.get() {
        return Some(mutex.lock());
    }
    let guard = mutex.try_lock();
    if guard.is_none() {
        let (waker, mut state) = (retry(), timers());
        state.next_id += 1;
        let key = (Instant::now() + RETRY, state.next_id);
        state.due.insert(key, waker);
    }
    guard
}

/// A forked child has neither the thread nor the pipelines that its timers were for.
pub(super) fn forget_after_fork() -> Result<()> {
    let cause = "the program forked while a pipeline was running; fork before the first one";
    let mut state = match TIMERS.try_lock() {
        Ok(state) => state,
        Err(TryLockError::Poisoned(state)) => state.into_inner(),
        Err(TryLockError::WouldBlock) => return Err(Error::config(cause)),
    };
    std::mem::forget(std::mem::take(&mut state.due));
    (state.running, state.looks_at) = (false, None);
    Ok(())
}

fn timers() -> MutexGuard<'static, Timers> {
    TIMERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Calls a waker at a set time, on the timer thread. Dropping it cancels the call.
#[derive(Debug)]
pub(crate) struct Timer {
    id: u64,
    at: Option<Instant>,
}

impl Timer {
    pub(crate) fn new() -> Result<Self> {
        let mut state = timers();
        if !state.running {
            let thread = std::thread::Builder::new().name("pipeln-timer".into());
            thread.spawn(serve).map_err(|cause| Error::refused("start a thread", cause))?;
            state.running = true;
        }
        state.timers += 1;
        state.next_id += 1;
        Ok(Self { id: state.next_id, at: None })
    }

    /// Replaces any earlier setting.
    pub(crate) fn set(&mut self, at: Instant, waker: &Waker) {
        self.set_between(at, at, waker);
    }

    /// Sets it for the last time in the span at which the thread wakes anyway, or else for `latest`.
    pub(crate) fn set_between(&mut self, earliest: Instant, latest: Instant, waker: &Waker) {
        let waker = waker.clone();
        let mut state = timers();
        let old = self.at.and_then(|old| state.due.remove(&(old, self.id)));
        let shared = state.due.range((earliest, 0)..(latest, 0)).next_back();
        let at = *self.at.insert(shared.map_or(latest, |((at, _), _)| *at));
        state.due.insert((at, self.id), waker);
        let sooner = state.looks_at.is_none_or(|looks_at| at < looks_at);
        drop(state);
        if sooner {
            CHANGED.notify_one();
        }
        drop(old);
    }

    /// Sets it for `delay` from now, or somewhat sooner together with another timer.
    pub(crate) fn set_tick(&mut self, delay: Duration, waker: &Waker) {
        let now = Instant::now();
        self.set_between(earliest_tick(now, delay), now + delay, waker);
    }

    pub(crate) fn cancel(&mut self) {
        let old = self.at.take().and_then(|at| timers().due.remove(&(at, self.id)));
        drop(old);
    }

    /// Ready from `at` on. `None` stands for a time too far off to be expressed.
    pub(crate) fn poll_until(&mut self, cx: &mut Context<'_>, at: Option<Instant>) -> Poll<()> {
        match at {
            Some(at) if Instant::now() >= at => return Poll::Ready(()),
            Some(at) => self.set(at, cx.waker()),
            None => {}
        }
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let mut state = timers();
        let old = self.at.and_then(|at| state.due.remove(&(at, self.id)));
        state.timers -= 1;
        let oversleeps = |at: Instant| at > Instant::now() + STAY;
        let tell = state.timers == 0 && state.looks_at.is_none_or(oversleeps);
        drop(state);
        if tell {
            CHANGED.notify_one();
        }
        drop(old);
    }
}

fn serve() {
    IS_TIMER_THREAD.set(true);
    let mut state = timers();
    // The newest timer at the time when there last were none.
    let mut unused_since = None;
    loop {
        let now = Instant::now();
        if let Some(first) = state.due.first_entry().filter(|first| first.key().0 <= now) {
            let waker = first.remove();
            state.looks_at = Some(now);
            drop(state);
            let _ = catch(|| waker.wake());
            state = timers();
            continue;
        }
        state.looks_at = state.due.first_key_value().map(|(key, _)| key.0);
        if state.timers == 0 && state.due.is_empty() {
            if unused_since.replace(state.next_id) == Some(state.next_id) {
                state.running = false;
                return;
            }
            state.looks_at = Some(now + STAY);
        }
        state = match state.looks_at {
            Some(at) => {
                CHANGED.wait_timeout(state, at - now).unwrap_or_else(PoisonError::into_inner).0
            }
            None => CHANGED.wait(state).unwrap_or_else(PoisonError::into_inner),
        };
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_timer_shares_a_wake_up_only_within_its_span() {
        // Far enough off to have no other test's timer in between.
        let start = Instant::now() + Duration::from_secs(1_234_567);
        let at = |seconds| start + Duration::from_secs(seconds);
        let [mut other, mut timer] = [(); 2].map(|()| Timer::new().unwrap());
        other.set(at(10), Waker::noop());
        for (earliest, latest, expected) in [(5, 15, 10), (10, 15, 10), (11, 15, 15), (5, 9, 9)] {
            timer.set_between(at(earliest), at(latest), Waker::noop());
            assert_eq!(timer.at, Some(at(expected)));
        }
        // Its own earlier setting is gone, and so is no reason to come early.
        other.cancel();
        timer.set_between(at(5), at(15), Waker::noop());
        assert_eq!(timer.at, Some(at(15)));
    }
}
