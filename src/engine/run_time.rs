//! Running time that leaves out the time for which the whole program was stopped, as by Ctrl-Z.
//!
//! No clock leaves that out. So while anything is being timed, the timer thread looks at the clock
//! now and then, and a long gap between two looks is time in which nothing ran.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::lock::wake_fn;
use super::timer::Timer;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A busy machine may make a look late, but not by this much.
const GAP: Duration = Duration::from_millis(400);

static TIMING: AtomicUsize = AtomicUsize::new(0);
static LOOKING: AtomicBool = AtomicBool::new(false);
static STOPPED_NANOS: AtomicU64 = AtomicU64::new(0);
/// The timer for the next look, and the time of the last.
static LOOKS: Mutex<Option<(Timer, Instant)>> = Mutex::new(None);

pub(crate) struct RunTime {
    started: Instant,
    stopped_before: u64,
}

impl RunTime {
    pub(crate) fn start() -> Self {
        TIMING.fetch_add(1, SeqCst);
        if !LOOKING.load(SeqCst) {
            look();
        }
        Self { started: Instant::now(), stopped_before: STOPPED_NANOS.load(SeqCst) }
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    pub(crate) fn elapsed(&self) -> Duration {
        let elapsed = self.started.elapsed();
        if elapsed < GAP - LOOK_EVERY {
            return elapsed;
        }
        // This thread may have been continued before the timer thread was.
        drop(note_gap());
        let stopped = STOPPED_NANOS.load(SeqCst) - self.stopped_before;
        elapsed.saturating_sub(Duration::from_nanos(stopped))
    }
}

impl Drop for RunTime {
    fn drop(&mut self) {
        TIMING.fetch_sub(1, SeqCst);
    }
}

fn note_gap() -> MutexGuard<'static, Option<(Timer, Instant)>> {
    let mut looks = LOOKS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, last)) = &mut *looks {
        let now = Instant::now();
        let gap = now - std::mem::replace(last, now);
        if gap >= GAP {
            STOPPED_NANOS.fetch_add((gap - LOOK_EVERY).as_nanos() as u64, SeqCst);
        }
    }
    looks
}

fn look() {
    let mut looks = note_gap();
    // Cleared first, so that whoever starts timing now either is counted or looks itself.
    LOOKING.store(false, SeqCst);
    let timer = looks.take().map(|(timer, _)| timer);
    if TIMING.load(SeqCst) > 0
        && let Some(mut timer) = timer.or_else(|| Timer::new().ok())
    {
        let now = Instant::now();
        timer.set(now + LOOK_EVERY, &wake_fn(look));
        *looks = Some((timer, now));
        LOOKING.store(true, SeqCst);
    }
}

pub(super) fn forget_after_fork() {
    std::mem::forget(LOOKS.try_lock().ok().and_then(|mut looks| looks.take()));
    LOOKING.store(false, SeqCst);
}
