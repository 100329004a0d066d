//! How an async worker's state is made and ended.

use std::sync::{Arc, Mutex, PoisonError};

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::{Result, Status, Worker};

/// Gives out copies of something that is `Clone` but perhaps not `Sync`.
pub(super) struct Copies<F>(Mutex<F>);

impl<F: Clone> Copies<F> {
    pub(super) fn new(value: F) -> Arc<Self> {
        Arc::new(Self(Mutex::new(value)))
    }

    pub(super) fn get(&self) -> F {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

type Hook<A, R> = Arc<dyn Fn(A) -> BoxFuture<'static, Result<R>> + Send + Sync>;

/// The user's code runs only when the future is polled, where a panic is caught.
fn hook<A: Send + 'static, R, Fut>(f: impl FnOnce(A) -> Fut + Clone + Send + 'static) -> Hook<A, R>
where
    Fut: Future<Output = Result<R>> + Send,
{
    let f = Copies::new(f);
    Arc::new(move |argument| {
        let f = f.clone();
        async move { f.get()(argument).await }.boxed()
    })
}

pub(super) struct Hooks<S> {
    start: Hook<Worker, S>,
    done: Option<Hook<(S, Status), ()>>,
    pub(super) stateful: bool,
    /// Set if the state is `()`.
    pub(super) no_state: Option<fn() -> S>,
}

impl Hooks<()> {
    pub(super) fn none() -> Self {
        Self { stateful: false, no_state: Some(|| ()), ..Self::new(|_| async { Ok(()) }) }
    }
}

impl<S: Send + 'static> Hooks<S> {
    pub(super) fn new<Fut>(start: impl FnOnce(Worker) -> Fut + Clone + Send + 'static) -> Self
    where
        Fut: Future<Output = Result<S>> + Send,
    {
        Self { start: hook(start), done: None, stateful: true, no_state: None }
    }

    pub(super) fn on_done<Fut>(
        self,
        done: impl FnOnce(S, Status) -> Fut + Clone + Send + 'static,
    ) -> Self
    where
        Fut: Future<Output = ()> + Send,
    {
        Self { done: Some(hook(|(state, status)| done(state, status).map(Ok))), ..self }
    }

    pub(super) fn has_on_done(&self) -> bool {
        self.done.is_some()
    }

    pub(super) fn start(&self, worker: Worker) -> BoxFuture<'static, Result<S>> {
        (self.start)(worker)
    }

    /// Runs `on_done`, and drops the state.
    pub(super) fn done(&self, state: S, status: Status) -> BoxFuture<'static, Result<()>> {
        match &self.done {
            Some(done) => done((state, status)),
            None => futures::future::lazy(|_| drop(state)).map(Ok).boxed(),
        }
    }
}

impl<S> Clone for Hooks<S> {
    fn clone(&self) -> Self {
        Self { start: self.start.clone(), done: self.done.clone(), ..*self }
    }
}
