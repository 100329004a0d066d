//! The threads that neighbouring `thread` steps share. [`Carry`] says who runs what, and why.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};
use std::thread::Thread;
use std::time::Instant;

use super::lock::{Mutex, MutexGuard};
use super::metrics::cpu;
use super::scheduler::{AfterTurn, Carry, Next, TurnEnd};
use super::timer::{Timer, lock_or_retry};
use crate::Result;

/// A worker that any thread can run, a turn at a time. It must not panic.
pub(crate) type SharedWorker = Box<dyn FnMut(&mut Context<'_>, Turn<'_>) -> TurnEnd + Send>;

#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    /// The step before has just made results on this thread.
    pub(crate) carrying: bool,
    steps: &'a AtomicUsize,
}

impl Turn<'_> {
    /// Whether there are other steps to take turns with. They join after the first has started.
    pub(crate) fn is_shared(&self) -> bool {
        self.steps.load(Relaxed) > 1
    }
}

pub(crate) struct SharedThreads {
    state: Mutex<State>,
    steps: AtomicUsize,
    workers: AtomicUsize,
    tick: Waker,
}

struct State {
    carry: Carry,
    /// Each worker with its waker, unless it is running or has exited.
    workers: Vec<Option<(SharedWorker, Waker)>>,
    threads: Vec<Thread>,
    timer: Timer,
}

/// Wakes a worker or, without one, ticks.
struct Event(Weak<SharedThreads>, Option<usize>);

impl Wake for Event {
    fn wake(self: Arc<Self>) {
        let Some(threads) = self.0.upgrade() else { return };
        let Some(mut state) = lock_or_retry(&threads.state, || self.clone().into()) else { return };
        match self.1 {
            Some(worker) => state.carry.wake(worker),
            None => state.carry.tick(),
        }
        threads.release(state);
    }
}

impl SharedThreads {
    /// Each decision looks at every worker, so a longer chain is cut into several groups.
    pub(crate) const MAX_WORKERS: usize = 256;

    /// Adds a step to the threads of the one before it if they have room, or else to new ones.
    /// Gives them with the step's number.
    pub(crate) fn join(upstream: Option<Arc<Self>>, workers: usize) -> Result<(Arc<Self>, usize)> {
        let fits =
            |threads: &Arc<Self>| threads.workers.load(Relaxed) + workers <= Self::MAX_WORKERS;
        let threads = upstream.filter(fits).map_or_else(Self::new, Ok)?;
        threads.workers.fetch_add(workers, Relaxed);
        let step = threads.steps.fetch_add(1, Relaxed);
        Ok((threads, step))
    }

    fn new() -> Result<Arc<Self>> {
        let (carry, timer) = (Carry::new(cpu::cores()), Timer::new()?);
        let state = Mutex::new(State { carry, workers: Vec::new(), threads: Vec::new(), timer });
        Ok(Arc::new_cyclic(|this| {
            let tick = Arc::new(Event(this.clone(), None)).into();
            Self { state, steps: 0.into(), workers: 0.into(), tick }
        }))
    }

    /// Adds `worker` and the calling thread, which serves until that worker has exited.
    pub(crate) fn serve(self: &Arc<Self>, step: usize, worker: SharedWorker) {
        let mut state = self.state.lock();
        let me = state.carry.add(step);
        state.workers.push(Some((worker, Arc::new(Event(Arc::downgrade(self), Some(me))).into())));
        state.threads.push(std::thread::current());
        let mut last = None;
        loop {
            let next = state.carry.next(me, last.take());
            let Next::Run { worker: index, carrying } = next else {
                self.release(state);
                if next == Next::Exit {
                    return;
                }
                std::thread::park();
                state = self.state.lock();
                continue;
            };
            let (mut worker, waker) =
                state.workers[index].take().expect("one thread runs a worker");
            self.release(state);
            let turn = Turn { carrying, steps: &self.steps };
            let end = worker(&mut Context::from_waker(&waker), turn);
            let kept = (end.state != AfterTurn::Exited).then_some((worker, waker));
            state = self.state.lock();
            (state.workers[index], last) = (kept, Some((index, end)));
        }
    }

    fn release(&self, mut state: MutexGuard<'_, State>) {
        let (State { carry, threads, timer, .. }, mut needed) = (&mut *state, Vec::new());
        if let Some(at) = carry.plan(Instant::now, |thread| needed.push(threads[thread].clone())) {
            timer.set(at, &self.tick);
        }
        drop(state);
        needed.iter().for_each(Thread::unpark);
    }
}
