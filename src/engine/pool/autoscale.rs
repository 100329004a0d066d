//! `autoscale`: measures a pool in rounds, on the timer thread, and resizes it after each.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use super::core::Pool;
use crate::Result;
use crate::engine::scheduler::{Autoscale, Round};
use crate::engine::timer::lock_or_retry;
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

    /// Looks at the pool, resizes it if a round has ended, and sets the time for the next look.
    fn look(self: &Arc<Self>) {
        let Some(pool) = self.pool.upgrade() else { return self.end() };
        let Some(mut state) = lock_or_retry(&pool.state, || self.clone().into()) else { return };
        let scheduler = &mut state.scheduler;
        let (workers, running) =
            (scheduler.target(), !scheduler.is_stopped() && !scheduler.is_done());
        let judged = running.then(|| self.judge(&pool, workers, scheduler.is_starting())).flatten();
        let Some((next, look_at)) = judged else { return self.end() };
        self.look_again(look_at);
        if next != workers {
            scheduler.resize(next);
            pool.context.meter.workers.set(next);
            pool.release(state, Instant::now());
            let step = pool.context.name();
            pool.context
                .env
                .in_span(|| tracing::debug!(target: "pipeln", step, workers = next, "resized"));
        }
    }

    /// Says how many workers there should be, and when to look next.
    fn judge(&self, pool: &Pool<T, U>, workers: usize, starting: bool) -> Option<(usize, Instant)> {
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
        Some((decided.unwrap_or(workers), now + pause))
    }
}

impl<T: Send + 'static, U: Send + 'static> Wake for Controller<T, U> {
    fn wake(self: Arc<Self>) {
        self.look();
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
