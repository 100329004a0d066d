//! Keeps a multi-thread runtime's other tasks going while one of a pipeline's computes or blocks.
//!
//! Tokio counts on every poll being short. During a long one, its other threads may stay asleep
//! although there is work for them:
//!
//! - A thread that is just going to sleep can miss a task that is queued at that moment.
//! - If the busy thread was the one that waited for timers and I/O, none takes its place.
//! - A task that has yielded is kept where no other thread can steal it.
//!
//! So for as long as any of the pipeline's tasks is being polled or has yielded, the timer thread
//! wakes the runtime, and those tasks, at intervals.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::task::{Poll, Waker};

use rustc_hash::FxHashMap;
use tokio::runtime::Handle;

use super::lock::{Mutex, wake_fn};
use super::scheduler::tuning::LONG_POLL;
use super::timer::Timer;

#[derive(Default)]
pub(super) struct PollWatchdog {
    /// Polls and yields that are under way.
    running: AtomicUsize,
    /// A look is coming, or none would be of use.
    armed: AtomicBool,
    /// Looks since the runtime last ran one of the empty tasks.
    unanswered: AtomicU32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` while no look is coming, so that an idle pipeline has no timer.
    watching: Option<(Handle, Timer)>,
    yielded: FxHashMap<u64, Waker>,
    yields: u64,
}

/// A poll, or with a key a yield, that is under way.
pub(super) struct Running<'a>(&'a PollWatchdog, Option<u64>);

impl PollWatchdog {
    /// Call before a poll, on the runtime's thread.
    #[inline]
    pub(super) fn enter(self: &Arc<Self>) -> Running<'_> {
        self.running.fetch_add(1, SeqCst);
        if !self.armed.load(SeqCst) {
            self.arm();
        }
        Running(self, None)
    }

    /// Tokio's `yield_now`, after which the task goes on even if its thread is then blocked.
    pub(super) async fn yield_now(self: &Arc<Self>) {
        let mut running = self.enter();
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        running.1 = Some(self.state.lock().add_yielded(waker));
        tokio::task::yield_now().await;
    }

    #[cold]
    fn arm(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if !self.armed.swap(true, SeqCst) {
            let runtime = Handle::try_current().ok().filter(|rt| rt.metrics().num_workers() > 1);
            state.watching = runtime.and_then(|runtime| Some((runtime, Timer::new().ok()?)));
            state.watching.iter_mut().for_each(|(_, timer)| self.look_later(timer));
        }
    }

    fn look_later(self: &Arc<Self>, timer: &mut Timer) {
        let this = Arc::downgrade(self);
        let look = wake_fn(move || this.upgrade().iter().for_each(Self::look));
        timer.set_tick(LONG_POLL, &look);
    }

    fn look(self: &Arc<Self>) {
        let mut state = self.state.lock();
        // In this order: a poll that begins meanwhile is either counted here, or arms it again.
        self.armed.store(false, SeqCst);
        if self.running.load(SeqCst) == 0 {
            state.watching = None;
            return;
        }
        self.armed.store(true, SeqCst);
        let Some((runtime, timer)) = &mut state.watching else { return };
        self.look_later(timer);
        let runtime = runtime.clone();
        let yielded: Vec<_> = state.yielded.values().cloned().collect();
        drop(state);

        yielded.into_iter().for_each(Waker::wake);
        // A task from outside wakes a sleeping thread. While all are busy, few must pile up.
        if self.unanswered.fetch_add(1, Relaxed).wrapping_add(1).is_power_of_two() {
            let this = self.clone();
            drop(runtime.spawn(async move { this.unanswered.store(0, Relaxed) }));
        }
    }
}

impl State {
    fn add_yielded(&mut self, waker: Waker) -> u64 {
        self.yields += 1;
        self.yielded.insert(self.yields, waker);
        self.yields
    }
}

impl Drop for Running<'_> {
    #[inline]
    fn drop(&mut self) {
        let waker = self.1.and_then(|key| self.0.state.lock().yielded.remove(&key));
        drop(waker);
        self.0.running.fetch_sub(1, SeqCst);
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use tokio::runtime::Builder;

    use super::*;

    #[test]
    fn few_tasks_pile_up_while_every_thread_is_blocked_and_no_timer_is_left_afterwards() {
        let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
        let (watchdog, (entered, is_in)) = (Arc::new(PollWatchdog::default()), mpsc::channel());
        let releases = [(); 2].map(|()| {
            let (release, released) = mpsc::channel::<()>();
            let (watchdog, entered) = (watchdog.clone(), entered.clone());
            runtime.spawn(async move {
                let _running = watchdog.enter();
                entered.send(()).unwrap();
                released.recv().unwrap_err();
            });
            is_in.recv_timeout(Duration::from_secs(60)).expect("the task begins");
            release
        });
        (0..1_000).for_each(|_| watchdog.look());
        let tasks = runtime.metrics().num_alive_tasks();
        assert!((3..30).contains(&tasks), "{tasks} tasks");

        drop((releases, runtime));
        watchdog.look();
        assert!(watchdog.state.lock().watching.is_none());
    }
}
