//! The hooks of the kinds whose functions are closures in this process.

use std::sync::Arc;

use crate::blocking::Hooks;
use crate::error::BoxError;
use crate::{Status, Worker};

impl<S: 'static> Hooks<S> {
    pub(crate) fn on_start(f: impl Fn(Worker) -> S + Send + Sync + 'static) -> Self {
        Self::new(move |worker| Ok(f(worker)))
    }

    pub(crate) fn init(f: impl Fn() -> S + Send + Sync + 'static) -> Self {
        Self::on_start(move |_| f())
    }

    pub(crate) fn try_on_start<E: Into<BoxError>>(
        f: impl Fn(Worker) -> Result<S, E> + Send + Sync + 'static,
    ) -> Self {
        Self::new(move |worker| f(worker).map_err(Into::into))
    }

    pub(crate) fn then_start<R>(
        self,
        f: impl Fn(S, Worker) -> R + Send + Sync + 'static,
    ) -> Hooks<R> {
        self.then(move |value, worker| Ok(f(value, worker)))
    }

    pub(crate) fn then_try_start<R, E: Into<BoxError>>(
        self,
        f: impl Fn(S, Worker) -> Result<R, E> + Send + Sync + 'static,
    ) -> Hooks<R> {
        self.then(move |value, worker| f(value, worker).map_err(Into::into))
    }

    pub(crate) fn on_done(mut self, f: impl Fn(S, Status) + Send + Sync + 'static) -> Self {
        self.done = Some(Arc::new(f));
        self
    }
}
