//! Alarms on the real clock, served by one thread that lives while there are any.
//!
//! The engine cannot use the runtime's timers to watch its workers: they may be switched off,
//! paused, or held up by the very work that is being watched.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::catch;
use crate::{Error, Result};

/// How long the thread stays for the next pipeline.
const STAY: Duration = Duration::from_millis(50);

type Key = (Instant, u64);

struct Clock {
    due: BTreeMap<Key, Waker>,
    timers: usize,
    next_id: u64,
    running: bool,
    /// When the thread next looks by itself; `None` if it sleeps until it is told.
    looks_at: Option<Instant>,
}

static CLOCK: Mutex<Clock> = Mutex::new(Clock {
    due: BTreeMap::new(),
    timers: 0,
    next_id: 0,
    running: false,
    looks_at: None,
});
static CHANGED: Condvar = Condvar::new();

fn clock() -> MutexGuard<'static, Clock> {
    CLOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Calls a waker at a set time, on the clock's thread. Dropping it cancels the call.
#[derive(Debug)]
pub(crate) struct Timer {
    id: u64,
    at: Option<Instant>,
}

impl Timer {
    pub(crate) fn new() -> Result<Self> {
        let mut clock = clock();
        if !clock.running {
            let thread = std::thread::Builder::new().name("pipeln-clock".into());
            thread.spawn(serve).map_err(|cause| Error::refused("start a thread", cause))?;
            clock.running = true;
        }
        clock.timers += 1;
        clock.next_id += 1;
        Ok(Self { id: clock.next_id, at: None })
    }

    /// Replaces any earlier setting.
    pub(crate) fn set(&mut self, at: Instant, waker: &Waker) {
        let waker = waker.clone();
        let mut clock = clock();
        let old = self.at.replace(at).and_then(|old| clock.due.remove(&(old, self.id)));
        clock.due.insert((at, self.id), waker);
        let sooner = clock.looks_at.is_none_or(|looks_at| at < looks_at);
        drop(clock);
        if sooner {
            CHANGED.notify_one();
        }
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
        let mut clock = clock();
        let old = self.at.and_then(|at| clock.due.remove(&(at, self.id)));
        clock.timers -= 1;
        let oversleeps = |at: Instant| at > Instant::now() + STAY;
        let tell = clock.timers == 0 && clock.looks_at.is_none_or(oversleeps);
        drop(clock);
        if tell {
            CHANGED.notify_one();
        }
        drop(old);
    }
}

fn serve() {
    let mut state = clock();
    // The newest timer at the time when there last were none.
    let mut unused_since = None;
    loop {
        let now = Instant::now();
        if let Some(first) = state.due.first_entry().filter(|first| first.key().0 <= now) {
            let waker = first.remove();
            state.looks_at = Some(now);
            drop(state);
            let _ = catch(|| waker.wake());
            state = clock();
            continue;
        }
        state.looks_at = state.due.first_key_value().map(|(key, _)| key.0);
        if state.timers == 0 {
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
