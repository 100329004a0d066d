//! The library's shared runtime, and blocking on a poll function from any thread.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

use super::{catch, wake_fn};
use crate::{Error, Result};

static SHARED: OnceLock<Runtime> = OnceLock::new();

/// The runtime of the stages that are not first read inside one.
pub(crate) fn shared() -> Result<&'static Handle> {
    static BUILDING: Mutex<()> = Mutex::new(());

    if let Some(runtime) = SHARED.get() {
        return Ok(runtime.handle());
    }
    let _building = BUILDING.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(runtime) = SHARED.get() {
        return Ok(runtime.handle());
    }
    let refused = |cause: String| Error::refused("start the runtime and its threads", cause);
    // Tokio panics, where it could return an error, when it cannot have its threads.
    let built = catch(|| Builder::new_multi_thread().thread_name("pipeln").enable_all().build());
    let runtime = built.map_err(|panic| refused(panic.cause_text()))?;
    let runtime = runtime.map_err(|error| refused(error.to_string()))?;
    Ok(SHARED.get_or_init(|| runtime).handle())
}

/// A waker that unparks the calling thread.
pub(crate) fn thread_waker() -> Waker {
    let thread = std::thread::current();
    wake_fn(move || thread.unpark())
}

/// Lets another thread run the task that the calling task last woke.
///
/// Tokio keeps that task in a slot that other threads do not steal from, so it would wait for as
/// long as the caller computes or blocks. A newer task pushes it out into the ordinary queue.
pub(crate) fn release_woken_task(runtime: &Handle) {
    drop(runtime.spawn(async {}));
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
    let mut needed = needed.into_iter().chain(SHARED.get().map(Runtime::handle));
    if !needed.any(|needed| needed.id() == current.id()) {
        release_woken_task(current);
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
