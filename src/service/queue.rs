//! The calls that wait for room in the step, as the source of a pipeline.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Waker};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::reply::{Reply, Request};
use crate::engine::{Chunk, Demand, Flow, Mutex, Pull, Pulled, Scope, StepContext, discard};
use crate::source::source;
use crate::{Error, Result, Stage};

struct State<T, U> {
    /// By the number that each got when it came.
    waiting: BTreeMap<u64, (T, oneshot::Sender<Result<U>>)>,
    next: u64,
    source: Option<Waker>,
    /// Nobody can call any more.
    closed: bool,
    /// Why the pipeline has stopped.
    error: Option<Error>,
}

pub(super) struct Queue<T, U> {
    state: Mutex<State<T, U>>,
    scope: OnceLock<Scope>,
    /// Each [`Reply`] in the pipeline has a clone.
    inside: Arc<()>,
    abandoned: CancellationToken,
}

impl<T, U> Queue<T, U> {
    pub(super) fn new() -> Self {
        let state =
            State { waiting: BTreeMap::new(), next: 0, source: None, closed: false, error: None };
        let (scope, inside, abandoned) = Default::default();
        Self { state: Mutex::new(state), scope, inside, abandoned }
    }

    /// Adds a call, and gives its number. If the pipeline has stopped, `sender` is dropped.
    pub(super) fn push(&self, item: T, sender: oneshot::Sender<Result<U>>) -> u64 {
        let mut state = self.state.lock();
        let number = state.next;
        state.next += 1;
        if state.error.is_some() {
            drop(state);
            return number;
        }
        state.waiting.insert(number, (item, sender));
        let source = state.source.take();
        drop(state);
        source.into_iter().for_each(Waker::wake);
        number
    }

    /// Forgets a call, if it still waits.
    pub(super) fn remove(&self, number: u64) {
        let call = self.state.lock().waiting.remove(&number);
        drop(call);
    }

    /// Why a call's sender was dropped.
    pub(super) fn error(&self) -> Error {
        let error = self.state.lock().error.clone();
        let error = error.or_else(|| self.scope.get()?.error());
        error.unwrap_or_else(|| Error::failed("the service has stopped"))
    }

    /// Ends the calls that wait, and all later ones.
    pub(super) fn fail(&self, error: Error) {
        let mut state = self.state.lock();
        state.error = Some(error);
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        waiting.into_values().for_each(discard);
    }

    /// Reads the pipeline to its end.
    pub(super) async fn run(self: Arc<Self>, stage: Stage<()>) {
        if let Some(Err(error)) = self.abandoned.run_until_cancelled(stage.into_future()).await {
            self.fail(error);
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> Queue<T, U> {
    pub(super) fn source(self: &Arc<Self>) -> Stage<Request<T, U>> {
        let queue = self.clone();
        source("calls", (0, None), move |context| {
            queue.scope.get_or_init(|| context.scope.clone());
            Ok(Calls { queue, context })
        })
    }
}

/// What the clones of a service and its calls share. The pipeline ends when it is dropped.
pub(super) struct Handle<T, U>(pub(super) Arc<Queue<T, U>>);

impl<T, U> Drop for Handle<T, U> {
    fn drop(&mut self) {
        // Only dropped calls can be inside now, and one of them may never end.
        if Arc::strong_count(&self.0.inside) > 1 {
            self.0.abandoned.cancel();
            return;
        }
        let mut state = self.0.state.lock();
        state.closed = true;
        let source = state.source.take();
        drop(state);
        source.into_iter().for_each(Waker::wake);
    }
}

struct Calls<T, U> {
    queue: Arc<Queue<T, U>>,
    context: StepContext,
}

impl<T: Send, U: Send> Pull<Request<T, U>> for Calls<T, U> {
    fn pull(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Chunk<Request<T, U>>,
        demand: Demand,
    ) -> Pulled {
        let (before, mut state) = (out.len(), self.queue.state.lock());
        let calls = std::iter::from_fn(|| state.waiting.pop_first()).take(demand.most());
        out.extend(calls.map(|(_, (item, sender))| {
            (item, Some(Reply { sender, inside: self.queue.inside.clone() }))
        }));
        let given = out.len() - before;
        self.context.meter.count(given, given);
        Ok(if state.closed {
            Flow::End
        } else if !state.waiting.is_empty() || given > demand.want {
            Flow::More
        } else {
            let old = state.source.replace(cx.waker().clone());
            drop((state, old));
            Flow::Wait
        })
    }
}
