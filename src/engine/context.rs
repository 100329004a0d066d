//! What a source or step is given when it starts.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Span};

use super::clock;
use super::inline_task::InlineTasks;
use super::lock::wake_fn;
use super::metrics::{Meter, Role};
use super::poll_watchdog::PollWatchdog;
use super::runtime;
use super::scope::{Scope, Stopped};
use super::timer::Timer;
use super::unwind::catch;
use crate::{Error, ErrorKind, Result};

/// What the first read fixes for a whole pipeline.
#[derive(Clone)]
pub(crate) struct Env {
    /// The caller's runtime; `None` for the shared one, which is only built when it is needed.
    pub(crate) caller: Option<Handle>,
    pub(crate) serial: bool,
    /// A `stop_on` is waiting, so a source must neither block nor run far ahead.
    pub(crate) may_drain: bool,
    pub(crate) inline_tasks: InlineTasks,
    pub(crate) span: Span,
    dispatch: Option<Dispatch>,
    watchdog: Arc<PollWatchdog>,
}

impl Env {
    pub(crate) fn new(caller: Option<Handle>) -> Self {
        let dispatch = tracing::dispatcher::get_default(Dispatch::clone);
        let dispatch = (!dispatch.is::<NoSubscriber>()).then_some(dispatch);
        let (inline_tasks, span) = (InlineTasks::default(), Span::current());
        let watchdog = Arc::default();
        Self { caller, serial: false, may_drain: false, inline_tasks, span, dispatch, watchdog }
    }

    pub(crate) fn runtime(&self) -> Result<&Handle> {
        match &self.caller {
            Some(handle) => Ok(handle),
            None => runtime::shared(),
        }
    }

    /// Lets the runtime's other tasks, timers and I/O in.
    pub(crate) async fn yield_now(&self) {
        // A serial worker goes on at the next read, which may be far off.
        if self.serial { tokio::task::yield_now().await } else { self.watchdog.yield_now().await }
    }

    /// Runs `f` with the first reader's `tracing` subscriber and span.
    pub(crate) fn in_span<R>(&self, f: impl FnOnce() -> R) -> R {
        match &self.dispatch {
            Some(dispatch) => tracing::dispatcher::with_default(dispatch, || self.span.in_scope(f)),
            None => f(),
        }
    }
}

/// One source's or step's place in a running pipeline.
#[derive(Clone)]
pub(crate) struct StepContext {
    pub(crate) env: Env,
    pub(crate) scope: Scope,
    pub(crate) meter: Arc<Meter>,
    /// Results must leave in the order of the input.
    pub(crate) ordered: bool,
}

impl StepContext {
    pub(crate) fn name(&self) -> &str {
        &self.meter.name
    }

    /// Says in `error` that it happened here.
    pub(crate) fn blame(&self, error: Error) -> Error {
        self.meter.blame(error)
    }

    /// Stops the pipeline with an error that happened here.
    #[cold]
    pub(crate) fn fail(&self, error: Error) -> Stopped {
        // A worker step counts its items' errors as it judges them.
        if !matches!(self.meter.profile.role, Role::Work(_)) && !self.scope.is_stopped() {
            self.meter.errors.add_shared(1);
        }
        self.scope.fail(self.blame(error))
    }

    /// Runs `f`; a panic stops the pipeline.
    #[inline]
    pub(crate) fn guard<R>(&self, f: impl FnOnce() -> R) -> Result<R, Stopped> {
        catch(f).map_err(|error| self.fail(error))
    }

    /// Runs one of the user's hooks; an error or a panic stops the pipeline and names `place`.
    pub(crate) fn hook<R>(
        &self,
        place: &'static str,
        f: impl FnOnce() -> Result<R>,
    ) -> Result<R, Stopped> {
        catch(f).flatten().map_err(|error| self.fail(error.at(place)))
    }

    /// Stops the pipeline unless the timer that this gives is dropped within `limit`.
    pub(crate) fn time_hook(
        &self,
        place: &'static str,
        limit: Option<Duration>,
    ) -> Result<Option<Timer>, Stopped> {
        let Some(limit) = limit else { return Ok(None) };
        let (mut timer, context) = (Timer::new().map_err(|error| self.fail(error))?, self.clone());
        let expire = wake_fn(move || {
            let cause = format!("the hook ran for more than {limit:?}");
            context.fail(Error::new(ErrorKind::TimedOut, cause).at(place));
            context.scope.cut_grace();
        });
        timer.set(clock::after(clock::now(), limit), &expire);
        Ok(Some(timer))
    }

    /// Starts a thread in the caller's span. A refusal or a panic stops the pipeline.
    pub(crate) fn spawn_thread(&self, f: impl FnOnce() + Send + 'static) -> Result<(), Stopped> {
        self.spawn_thread_with(None, f)
    }

    pub(crate) fn spawn_thread_with(
        &self,
        stack_size: Option<usize>,
        f: impl FnOnce() + Send + 'static,
    ) -> Result<(), Stopped> {
        // `f` outlives a refusal, so that what it owns cannot report a vaguer error first.
        let job = Arc::new(std::sync::Mutex::new(Some(f)));
        let (context, theirs) = (self.clone(), job.clone());
        let thread = std::thread::Builder::new().name(self.name().replace('\0', " "));
        let thread = thread.stack_size(stack_size.unwrap_or_else(runtime::default_stack_size));
        let spawned = thread.spawn(move || {
            let f = theirs.lock().ok().and_then(|mut job| job.take());
            let _ = f.map(|f| context.guard(|| context.env.in_span(f)));
        });
        spawned.map(drop).map_err(|cause| self.fail(Error::refused("start a thread", cause)))
    }

    /// Runs `future` on the pipeline's runtime, in the caller's span. A panic stops the pipeline,
    /// and so does a runtime that shuts down first.
    pub(crate) fn spawn(
        &self,
        future: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(), Stopped> {
        let runtime = self.env.runtime().map_err(|error| self.fail(error))?;
        runtime.spawn(Spawned { witness: Witness(Some(self.clone())), future });
        Ok(())
    }

    /// As [`spawn`](Self::spawn), for a future that needs no runtime. In a forked child, which has
    /// none, it gets a thread.
    pub(crate) fn spawn_anywhere(
        &self,
        future: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(), Stopped> {
        if !self.env.runtime().is_err_and(|error| error.kind() == ErrorKind::Config) {
            return self.spawn(future);
        }
        self.spawn_thread(|| {
            let mut future = std::pin::pin!(future);
            runtime::park_on(&runtime::thread_waker(), |cx| future.as_mut().poll(cx));
        })
    }
}

#[pin_project::pin_project]
struct Spawned<F> {
    // First, so that it gives the reason before anything in `future` is dropped.
    witness: Witness,
    #[pin]
    future: F,
}

struct Witness(Option<StepContext>);

impl Drop for Witness {
    fn drop(&mut self) {
        if let Some(context) = &self.0 {
            context.fail(Error::failed("the runtime shut down while the pipeline was running"));
        }
    }
}

impl<F: Future<Output = ()>> Future for Spawned<F> {
    type Output = ();

    fn poll(
        self: std::pin::Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> std::task::Poll<()> {
        let this = self.project();
        if let Some(context) = &this.witness.0 {
            let _running = context.env.watchdog.enter();
            let polled = context.guard(|| context.env.in_span(|| this.future.poll(cx)));
            std::task::ready!(polled.unwrap_or(std::task::Poll::Ready(())));
        }
        this.witness.0 = None;
        std::task::Poll::Ready(())
    }
}
