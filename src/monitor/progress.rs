//! `on_progress`: a thread that reads the counters, and a link that makes the last call.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError, TryLockError};
use std::task::Context;
use std::time::{Duration, Instant};

use super::graph::{Graph, Scratch};
use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, Meter, Profile, Pull, Pulled, Role, Scope, StepContext,
    Stopped, Yield, catch, discard,
};
use crate::step::Link;
use crate::{Result, Stage, Step};

const PERIOD: Duration = Duration::from_millis(60);

/// How far the pipeline is.
#[derive(Clone, Copy)]
pub(super) struct Tick {
    pub(super) done: u64,
    pub(super) total: Option<u64>,
    /// See [`Graph::stored_share`].
    #[cfg(feature = "progress")]
    pub(super) stored: Option<f64>,
    #[cfg(feature = "progress")]
    pub(super) began: Instant,
    pub(super) last: bool,
}

type Listener = Box<dyn FnMut(Tick) + Send>;

impl<T: Send + 'static> Stage<T> {
    /// Calls `f(done, total)` 10 to 20 times a second while the pipeline moves.
    ///
    /// `done` counts the source's items that are finished: those that the steps so far have
    /// dropped or are through with. It never goes down. While the results of a `flat_map` are
    /// under way, it is an estimate. `total` is the source's exact size, if it has one.
    ///
    /// The last call is exact, and comes before the reader sees the end. The others come from a
    /// thread of their own, so a slow `f` holds nothing up. If `f` panics, the pipeline stops with
    /// that error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let (progress, calls) = std::sync::mpsc::channel();
    /// let stage = (0..1000) | thread::filter(|x: &u32| x % 2 == 0);
    /// stage.on_progress(move |done, total| _ = progress.send((done, total))).wait()?;
    /// assert_eq!(calls.iter().last(), Some((1000, Some(1000))));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn on_progress(self, mut f: impl FnMut(u64, Option<u64>) + Send + 'static) -> Self {
        let mut reported = None;
        self.on_tick(move |Tick { done, total, last, .. }| {
            if reported != Some(done) && (done > 0 || last) {
                reported = Some(done);
                f(done, total);
            }
        })
    }

    /// Calls `listener` at every tick, whether or not the pipeline moves.
    pub(super) fn on_tick(self, listener: impl FnMut(Tick) + Send + 'static) -> Self {
        let started = self.has_started();
        let listener = Mutex::new(Some(Box::new(listener) as Listener));
        let stage = self.pipe(Step::<T, T>::new(Progress { listener, launch: launch::<T> }));
        if started { stage.start() } else { stage }
    }
}

struct Progress {
    /// The link is launched once, as it is in no step that could be cloned.
    listener: Mutex<Option<Listener>>,
    launch: fn(AnyPull, Arc<Notifier>, mpsc::Sender<()>) -> AnyPull,
}

impl Link for Progress {
    fn profile(&self) -> Profile {
        Profile::new("on_progress", Role::Flow, Yield::One)
    }

    /// It is no step of the user's, so it has no node and takes no position.
    fn meter(&self, _: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        input
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        let listener = self.listener.lock().unwrap_or_else(PoisonError::into_inner).take();
        let notifier = Arc::new(Notifier {
            graph: Graph::new(&context.meter),
            scope: context.scope.clone(),
            began: Instant::now(),
            state: Mutex::new(State { listener, done: 0, scratch: Scratch::default() }),
        });
        let (running, ended) = mpsc::channel();
        let theirs = notifier.clone();
        // A refusal fails the scope by itself.
        let _ = context.spawn_thread(move || theirs.run(&ended));
        Ok((self.launch)(upstream, notifier, running))
    }
}

struct Notifier {
    graph: Graph,
    scope: Scope,
    began: Instant,
    state: Mutex<State>,
}

struct State {
    /// `None` after the last call.
    listener: Option<Listener>,
    done: u64,
    scratch: Scratch,
}

impl Notifier {
    fn run(&self, ended: &mpsc::Receiver<()>) {
        let mut due = self.began;
        while ended.recv_timeout(due.saturating_duration_since(Instant::now()))
            == Err(RecvTimeoutError::Timeout)
            && !self.scope.is_stopped()
        {
            due = Instant::now() + PERIOD;
            let _ =
                self.notify(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner), false);
            // However slow the listener, the last call must be able to get in.
            due = due.max(Instant::now() + PERIOD / 8);
        }
    }

    fn notify(&self, state: &mut State, last: bool) -> Result<(), Stopped> {
        let Some(mut listener) = state.listener.take() else { return self.scope.check() };
        state.done = state.done.max(self.graph.done(&mut state.scratch));
        let tick = Tick {
            done: state.done,
            total: self.graph.total(),
            #[cfg(feature = "progress")]
            stored: self.graph.stored_share(),
            #[cfg(feature = "progress")]
            began: self.began,
            last,
        };
        let called = catch(|| listener(tick));
        let kept = called.and_then(|()| catch(|| state.listener = (!last).then_some(listener)));
        kept.map_err(|error| self.scope.fail(error.at("`on_progress`")))
    }
}

fn launch<T: 'static>(
    upstream: AnyPull,
    notifier: Arc<Notifier>,
    running: mpsc::Sender<()>,
) -> AnyPull {
    AnyPull::new(Notifying::<T> { upstream: Some(upstream.typed()), notifier, _running: running })
}

struct Notifying<T> {
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    notifier: Arc<Notifier>,
    /// Ends the thread when it is dropped.
    _running: mpsc::Sender<()>,
}

impl<T> Pull<T> for Notifying<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        if let Some(upstream) = &mut self.upstream {
            let flow = upstream.pull(cx, out, demand)?;
            // The last call waits for the next pull, so that it follows the last results.
            return Ok(self.upstream.take_if(|_| flow == Flow::End).map_or(flow, |_| Flow::More));
        }
        let notifier = &self.notifier;
        notifier
            .notify(&mut notifier.state.lock().unwrap_or_else(PoisonError::into_inner), true)?;
        Ok(Flow::End)
    }
}

impl<T> Drop for Notifying<T> {
    /// A run that is cut short has a last call too, unless that would mean waiting for another.
    fn drop(&mut self) {
        discard(self.upstream.take());
        let mut state = match self.notifier.state.try_lock() {
            Ok(state) => state,
            Err(TryLockError::Poisoned(state)) => state.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        let _ = self.notifier.notify(&mut state, true);
    }
}
