//! `autoscale`: measures a pool in rounds, on the clock's thread, and resizes it after each.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use super::Pool;
use super::state::Doing;
use crate::Result;
use crate::engine::scheduler::{Autoscale, Round};
use crate::engine::{Mutex, Role, Timer, Usage, cpu, wake_fn};

/// The least and the most time between two looks at the pool.
const LOOKS: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(100));

struct Controller<T: Send + 'static, U: Send + 'static> {
    pool: Weak<Pool<T, U>>,
    /// `None` once the step has ended. Its timer is what keeps the controller alive.
    state: Mutex<Option<State>>,
}

struct State {
    timer: Timer,
    policy: Autoscale,
    /// The beginning of the round; `None` while new workers are starting.
    start: Option<Reading>,
    resized: Instant,
}

#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    done: u64,
    usage: Usage,
}

pub(super) fn start<T: Send + 'static, U: Send + 'static>(pool: &Arc<Pool<T, U>>) -> Result<()> {
    pool.context.meter.watch();
    let (now, policy) = (Instant::now(), Autoscale::new(pool.options.workers, pool.config.cores));
    let state = State { timer: Timer::new()?, policy, start: None, resized: now };
    let controller =
        Arc::new(Controller { pool: Arc::downgrade(pool), state: Mutex::new(Some(state)) });
    controller.look_again(now + LOOKS.0);
    let controller = Arc::downgrade(&controller);
    pool.context
        .scope
        .on_stop(wake_fn(move || controller.upgrade().iter().for_each(|it| it.end())));
    Ok(())
}

impl<T: Send + 'static, U: Send + 'static> Controller<T, U> {
    fn look_again(self: &Arc<Self>, at: Instant) {
        let waker = Waker::from(self.clone());
        self.state.lock().iter_mut().for_each(|state| state.timer.set(at, &waker));
    }

    fn end(&self) {
        let state = self.state.lock().take();
        drop(state);
    }

    /// Says when to look next, unless the step has ended.
    fn look(&self) -> Option<Instant> {
        let pool = self.pool.upgrade()?;
        let (workers, starting) = {
            let state = pool.state.lock();
            if state.stopped || state.is_done() {
                return None;
            }
            // A lazy pool hires all the time, and its workers have nothing to set up.
            let mut seats = state.seats.iter().filter(|seat| seat.doing != Doing::Vacant);
            (state.target, !state.config.lazy && seats.any(|seat| seat.starting))
        };
        let (now, meter) = (Instant::now(), &pool.context.meter);
        // An item of a `flat_map` may never end.
        let done = meter.finished.own() + if pool.config.flat { meter.items_out.own() } else { 0 };
        let reading = Reading { at: now, done, usage: meter.usage(now) };

        let mut guard = self.state.lock();
        let state = guard.as_mut()?;
        let is_task = meter.profile.role == Role::Work("task");
        let decided = match state.start {
            Some(start) => state.policy.judge(&reading.since(&start, workers, is_task)),
            None => (!starting).then_some(workers),
        };
        let resize = decided.filter(|&next| next != workers);
        if let Some(next) = decided {
            state.start = (next <= workers || pool.config.lazy).then_some(reading);
        }
        if resize.is_some() {
            state.resized = now;
        }
        let pause = ((now - state.resized) / 8).clamp(LOOKS.0, LOOKS.1);
        drop(guard);

        if let Some(next) = resize {
            let step = pool.context.name();
            let tell = || tracing::debug!(target: "pipeln", step, workers = next, "resized");
            pool.context.env.in_span(tell);
            pool.resize(next);
        }
        Some(now + pause)
    }
}

impl<T: Send + 'static, U: Send + 'static> Wake for Controller<T, U> {
    fn wake(self: Arc<Self>) {
        match self.look() {
            Some(at) => self.look_again(at),
            None => self.end(),
        }
    }
}

impl Reading {
    fn since(&self, start: &Self, workers: usize, is_task: bool) -> Round {
        let seconds = (self.at - start.at).as_secs_f64().max(1e-9);
        let working = self.usage.workers.working - start.usage.workers.working;
        let spent = self.usage.spent - start.usage.spent;
        let saturated = spent.cpu / seconds >= 0.9 * cpu::cores() as f64;
        Round {
            workers,
            seconds,
            done: self.done - start.done,
            busy: working / seconds,
            computing: spent.computing_share(working, is_task),
            saturated,
        }
    }
}
