//! Gives up on a thread whose item runs past the timeout.
//!
//! For each timed call the thread leaves its [`HandOff`] here. If the time runs out, the timer
//! passes that to a new thread, and the old one finds it gone whenever it returns.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use super::hand_off::HandOff;
use crate::engine::timer::lock_or_retry;
use crate::engine::{Hold, Mutex, Permit, RunTime, Timer, clock, timed_out, wake_fn};
use crate::{Error, Result};

/// A replacement's life. It begins with the failure of the item that was given up.
type Replace<T, U> = fn(Box<HandOff<T, U>>, Option<Error>);

pub(super) struct Watchdog<T: Send + 'static, U: Send + 'static> {
    state: Mutex<State<T, U>>,
    given_up: AtomicBool,
    replace: Replace<T, U>,
    look: Waker,
}

struct State<T: Send + 'static, U: Send + 'static> {
    call: Option<Call<T, U>>,
    /// `None` once the thread is given up.
    timer: Option<Timer>,
    /// The timer is left at an earlier call's deadline, so most calls need not set it.
    looks_at: Option<Instant>,
    /// What a thread that was given up keeps until it returns.
    kept: Option<(Permit, Hold)>,
}

struct Call<T: Send + 'static, U: Send + 'static> {
    hand_off: Box<HandOff<T, U>>,
    time: RunTime,
    timeout: Duration,
}

impl<T: Send + 'static, U: Send + 'static> Call<T, U> {
    fn time_left(&self, elapsed: Duration) -> Duration {
        self.timeout.saturating_sub(self.hand_off.handle.attempt.spent + elapsed)
    }
}

impl<T: Send + 'static, U: Send + 'static> Watchdog<T, U> {
    pub(super) fn new(replace: Replace<T, U>) -> Result<Arc<Self>> {
        let state = State { call: None, timer: Some(Timer::new()?), looks_at: None, kept: None };
        Ok(Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let look = wake_fn(move || this.upgrade().iter().for_each(|this| this.look()));
            Self { state: Mutex::new(state), given_up: AtomicBool::new(false), replace, look }
        }))
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.given_up.load(Relaxed)
    }

    pub(super) fn enter(&self, hand_off: Box<HandOff<T, U>>, timeout: Duration) {
        let call = Call { hand_off, time: RunTime::start(), timeout };
        let deadline = clock::after(call.time.started(), call.time_left(Duration::ZERO));
        let mut state = self.state.lock();
        state.call = Some(call);
        self.arm(&mut state, deadline);
    }

    /// Gives the hand-off back with the time that the call took, unless the thread was given up.
    pub(super) fn leave(&self) -> Option<(Box<HandOff<T, U>>, Duration)> {
        let call = self.state.lock().call.take();
        call.map(|call| (call.hand_off, call.time.elapsed()))
    }

    fn arm(&self, state: &mut State<T, U>, deadline: Instant) {
        if state.looks_at.is_none_or(|set| deadline < set) {
            state.looks_at = Some(deadline);
            state.timer.iter_mut().for_each(|timer| timer.set(deadline, &self.look));
        }
    }

    fn look(&self) {
        let Some(mut state) = lock_or_retry(&self.state, || self.look.clone()) else { return };
        state.looks_at = None;
        let Some(left) = state.call.as_ref().map(|call| call.time_left(call.time.elapsed())) else {
            return;
        };
        let Some(Call { mut hand_off, timeout, .. }) = state.call.take_if(|_| left.is_zero())
        else {
            return self.arm(&mut state, clock::after(Instant::now(), left));
        };
        let (pool, handle) = (hand_off.handle.pool.clone(), &mut hand_off.handle);
        let context = &pool.context;
        state.kept = Some((handle.attempt.abandon_permit(), context.scope.hold_while_running()));
        state.timer = None;
        self.given_up.store(true, Relaxed);
        drop(state);

        if handle.sampler.is_on() {
            handle.sampler.record(timeout);
        }
        context.meter.restarts.add_shared(1);
        let replace = self.replace;
        let _ = context.spawn_thread_with(pool.options.stack_size, move || {
            tracing::warn!(target: "pipeln", step = hand_off.handle.context().name(), "worker was given up");
            replace(hand_off, Some(timed_out(Some(timeout))));
        });
    }
}
