//! What a worker's runners share, and the watchdog that replaces one when it is stuck.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Instant;

use super::cell::MakeCell;
use super::set::Set;
use crate::engine::pool::{Pool, SharedBatch, WorkerHandle};
use crate::engine::scheduler::tuning::LONGEST_DELAY;
use crate::engine::timer::lock_or_retry;
use crate::engine::{CachePadded, Mutex, Timer, wake_fn};

/// Spawns the runner of a new generation.
type TakeOver<T, U> = fn(Arc<Worker<T, U>>, u64);

pub(super) struct Worker<T: Send + 'static, U: Send + 'static> {
    pub(super) pool: Arc<Pool<T, U>>,
    pub(super) batch: SharedBatch<T, U>,
    pub(super) set: Arc<Mutex<Set<T, U>>>,
    pub(super) make_cell: MakeCell<T, U>,
    pub(super) control: Mutex<Control<T, U>>,
    /// Names the runner that is in charge. It changes under the lock of `control`.
    pub(super) generation: AtomicU64,
    /// The watchdog's timer is set, or there is none to set.
    watching: AtomicBool,
    /// Counts that runner's polls of items, and is 0 while it is in none.
    pub(super) polls: CachePadded<AtomicU64>,
    look: Waker,
    take_over: TakeOver<T, U>,
}

pub(super) struct Control<T: Send + 'static, U: Send + 'static> {
    /// `None` during a visit to the pool, and after the worker's end.
    pub(super) handle: Option<WorkerHandle<T, U>>,
    pub(super) timer: Option<Timer>,
    /// `polls` at the watchdog's last look.
    seen: u64,
}

impl<T: Send + 'static, U: Send + 'static> Worker<T, U> {
    pub(super) fn new(
        handle: WorkerHandle<T, U>,
        make_cell: MakeCell<T, U>,
        take_over: TakeOver<T, U>,
    ) -> Arc<Self> {
        // Without a timer, or another thread, nobody takes over from a task that is stuck.
        let timer = (handle.pool.config.cores > 1).then(Timer::new).and_then(Result::ok);
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            Self {
                pool: handle.pool.clone(),
                batch: handle.shared_batch(),
                set: Arc::new(Mutex::new(Set::new())),
                make_cell,
                control: Mutex::new(Control { handle: Some(handle), timer, seen: 0 }),
                generation: AtomicU64::new(0),
                watching: AtomicBool::new(false),
                polls: CachePadded::default(),
                look: wake_fn(move || this.upgrade().iter().for_each(Self::look)),
                take_over,
            }
        })
    }

    /// Sets the watchdog's timer, unless it is set.
    pub(super) fn watch(&self) {
        if !self.watching.load(SeqCst) && !self.watching.swap(true, SeqCst) {
            let at = Instant::now() + LONGEST_DELAY;
            self.control.lock().timer.iter_mut().for_each(|timer| timer.set(at, &self.look));
        }
    }

    /// Replaces the runner if it is in the same poll as at the last look.
    fn look(self: &Arc<Self>) {
        let Some(mut control) = lock_or_retry(&self.control, || self.look.clone()) else { return };
        self.watching.store(false, SeqCst);
        let polls = self.polls.load(SeqCst);
        if polls == 0 {
            return;
        }
        if std::mem::replace(&mut control.seen, polls) != polls || control.handle.is_none() {
            drop(control);
            return self.watch();
        }
        let generation = self.generation.fetch_add(1, Relaxed) + 1;
        self.polls.store(0, SeqCst);
        drop(control);
        (self.take_over)(self.clone(), generation);
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Worker<T, U> {
    fn drop(&mut self) {
        Set::clear(&self.set);
    }
}
