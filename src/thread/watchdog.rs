//! Gives up on a thread whose item runs past the timeout.
//!
//! For each timed call the thread leaves its [`HandOff`] here. If the time runs out, the clock hands
//! the hand-off to a new thread, and the old one finds it gone whenever it returns.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use super::worker::{HandOff, serve};
use crate::Result;
use crate::engine::{Mutex, Timer, timed_out, wake_fn};

pub(super) struct Watchdog<T: Send + 'static, U: Send + 'static> {
    slot: Mutex<Slot<T, U>>,
    ring: Waker,
}

struct Slot<T: Send + 'static, U: Send + 'static> {
    hand_off: Option<Box<HandOff<T, U>>>,
    deadline: Option<Instant>,
    /// `None` once the thread is given up.
    timer: Option<Timer>,
    /// The timer is left at an earlier call's deadline, so most calls need not touch the clock.
    rings_at: Option<Instant>,
}

impl<T: Send + 'static, U: Send + 'static> Watchdog<T, U> {
    pub(super) fn new() -> Result<Arc<Self>> {
        let slot =
            Slot { hand_off: None, deadline: None, timer: Some(Timer::new()?), rings_at: None };
        Ok(Arc::new_cyclic(|this: &std::sync::Weak<Self>| {
            let this = this.clone();
            let ring = wake_fn(move || this.upgrade().iter().for_each(|this| this.look()));
            Self { slot: Mutex::new(slot), ring }
        }))
    }

    pub(super) fn enter(&self, hand_off: Box<HandOff<T, U>>, now: Instant) {
        let left =
            hand_off.handle.timeout().unwrap_or_default().saturating_sub(hand_off.attempt.spent);
        let mut slot = self.slot.lock();
        (slot.hand_off, slot.deadline) = (Some(hand_off), now.checked_add(left));
        self.arm(&mut slot);
    }

    pub(super) fn leave(&self) -> Option<Box<HandOff<T, U>>> {
        let mut slot = self.slot.lock();
        slot.deadline = None;
        slot.hand_off.take()
    }

    fn arm(&self, slot: &mut Slot<T, U>) {
        if let Some(deadline) = slot.deadline.filter(|&at| slot.rings_at.is_none_or(|set| at < set))
        {
            slot.rings_at = Some(deadline);
            slot.timer.iter_mut().for_each(|timer| timer.set(deadline, &self.ring));
        }
    }

    fn look(&self) {
        let mut slot = self.slot.lock();
        slot.rings_at = None;
        let overdue = slot.deadline.is_some_and(|deadline| deadline <= Instant::now());
        let Some(mut hand_off) = slot.hand_off.take_if(|_| overdue) else {
            return self.arm(&mut slot);
        };
        slot.timer = None;
        drop(slot);

        let (context, timeout) = (hand_off.handle.context().clone(), hand_off.handle.timeout());
        let (error, timeout) = (timed_out(timeout), timeout.unwrap_or_default());
        if hand_off.handle.sampler.is_on() {
            hand_off.handle.sampler.record(timeout);
        }
        context.meter.restarts.add_shared(1);
        let step = context.name();
        context.env.in_span(|| tracing::warn!(target: "pipeln", step, "worker was given up"));
        let _ = context.spawn_thread(move || serve(hand_off, Some(error)));
    }
}
