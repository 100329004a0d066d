//! The library's shared runtime, and blocking on a poll function from any thread.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

use super::lock::wake_fn;
use super::unwind::catch;
use super::{run_time, timer};
use crate::{Error, Result};

/// The shared runtime, with the process that has its threads.
static SHARED: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);

/// What a main thread has on Linux and macOS, so that code which runs in a loop runs in a step.
const STACK_SIZE: usize = 8 << 20;

/// For every thread that may run the user's code.
pub(super) fn default_stack_size() -> usize {
    static SIZE: OnceLock<usize> = OnceLock::new();
    let asked = || std::env::var("RUST_MIN_STACK").ok()?.parse().ok();
    *SIZE.get_or_init(|| asked().unwrap_or(STACK_SIZE))
}

/// The runtime of the stages that are not first read inside one.
pub(crate) fn shared() -> Result<&'static Handle> {
    let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
    let pid = std::process::id();
    match *shared {
        Some((owner, runtime)) if owner == pid => return Ok(runtime.handle()),
        // A new one is no way out: tokio's locks may still list the threads that the fork lost.
        Some(_) => {
            return Err(Error::config(
                "the program has forked since it first ran a pipeline, and the child has no async \
                 runtime; fork before the first pipeline, or use `process`",
            ));
        }
        None => {}
    }
    let refused = |cause: String| Error::refused("start the runtime and its threads", cause);
    let mut builder = Builder::new_multi_thread();
    builder.thread_name("pipeln").thread_stack_size(default_stack_size()).enable_all();
    // Tokio panics, where it could return an error, when it cannot have its threads.
    let runtime = catch(|| builder.build()).map_err(|panic| refused(panic.cause_text()))?;
    let runtime = Box::leak(Box::new(runtime.map_err(|error| refused(error.to_string()))?));
    *shared = Some((pid, runtime));
    Ok(runtime.handle())
}

/// The process that last started a pipeline.
static PROCESS: AtomicU32 = AtomicU32::new(0);

/// Call before a pipeline starts. A forked child has none of the library's threads, and needs a
/// timer thread of its own.
pub(crate) fn notice_fork() -> Result<()> {
    let (pid, last) = (std::process::id(), PROCESS.load(Relaxed));
    if last != 0 && last != pid {
        timer::forget_after_fork()?;
        run_time::forget_after_fork();
    }
    PROCESS.store(pid, Relaxed);
    Ok(())
}

/// Polls on this thread, which is the library's own, until `poll` is ready. `waker` unparks it.
pub(crate) fn park_on<R>(waker: &Waker, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
    loop {
        match poll(&mut Context::from_waker(waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => std::thread::park(),
        }
    }
}

/// A waker that unparks the calling thread.
pub(crate) fn thread_waker() -> Waker {
    let thread = std::thread::current();
    wake_fn(move || thread.unpark())
}

/// Lets another thread run the task that the caller last woke, if the caller is a task.
///
/// Tokio keeps that task in a slot that other threads do not steal from, so it would wait for as
/// long as the caller computes or blocks. A newer task pushes it out into the ordinary queue.
pub(crate) fn release_woken_task() {
    if tokio::task::try_id().is_some()
        && let Ok(runtime) = Handle::try_current()
        && runtime.metrics().num_workers() > 1
    {
        drop(runtime.spawn(async {}));
    }
}

/// Blocks a thread of the user's, which may be one that a runtime needs.
pub(crate) struct Blocker {
    waker: Waker,
    thread: std::thread::ThreadId,
}

impl Blocker {
    pub(crate) fn new() -> Self {
        Self { waker: thread_waker(), thread: std::thread::current().id() }
    }

    /// Polls until `poll` is ready. What it waits for runs on `runtime`, or else the shared one.
    pub(crate) fn block_on<R>(
        &mut self,
        runtime: Option<&Handle>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>,
    ) -> R {
        let (mut patience, mut starvation) = (Duration::from_millis(1), Starvation::default());
        loop {
            // Inside a task, tokio's budget would run out and never be renewed.
            let attempt = pin!(tokio::task::unconstrained(poll_fn(&mut poll)));
            if let Poll::Ready(value) = attempt.poll(&mut Context::from_waker(&self.waker)) {
                return value;
            }
            if self.thread != std::thread::current().id() {
                *self = Self::new();
                continue;
            }
            match Handle::try_current() {
                Ok(current) => {
                    park_inside(&current, runtime, patience);
                    starvation.check(&current);
                    patience = (patience * 2).min(Duration::from_millis(250));
                }
                Err(_) => std::thread::park(),
            }
        }
    }
}

/// Parks for a limited time, because a future that yields inside a runtime leaves its waker
/// with the scheduler that this thread is blocking.
fn park_inside(current: &Handle, needed: Option<&Handle>, patience: Duration) {
    let park = || std::thread::park_timeout(patience);
    if current.runtime_flavor() != RuntimeFlavor::MultiThread || tokio::task::try_id().is_none() {
        return park();
    }
    let shared = *SHARED.lock().unwrap_or_else(PoisonError::into_inner);
    let mut needed = needed.into_iter().chain(shared.map(|(_, runtime)| runtime.handle()));
    if !needed.any(|needed| needed.id() == current.id()) {
        release_woken_task();
        return park();
    }
    // A `LocalSet` forbids this, but then the thread is not one of the runtime's workers.
    if catch(|| tokio::task::block_in_place(park)).is_err() {
        park();
    }
}

/// Warns when a blocking read keeps the tasks of a `current_thread` runtime from running. If one
/// of them feeds the pipeline, it hangs.
#[derive(Default)]
struct Starvation {
    parks: u32,
    /// Shows whether the runtime runs: the blocked thread may be one of `spawn_blocking`.
    probe: Option<tokio::task::JoinHandle<()>>,
}

impl Starvation {
    /// After about a quarter of a second, and about two seconds.
    const PROBE_AT: u32 = 8;
    const WARN_AT: u32 = 15;

    fn check(&mut self, runtime: &Handle) {
        self.parks = self.parks.saturating_add(1);
        if self.parks == Self::PROBE_AT
            && runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
            && runtime.metrics().num_alive_tasks() > 0
        {
            self.probe = Some(runtime.spawn(async {}));
        }
        if self.parks == Self::WARN_AT && self.probe.take().is_some_and(|task| !task.is_finished())
        {
            tracing::warn!(
                target: "pipeln",
                "a blocking read holds up the tasks of this thread's `current_thread` runtime, \
                 and hangs if it needs one of them; use `.await` in place of `.wait()`"
            );
        }
    }
}
