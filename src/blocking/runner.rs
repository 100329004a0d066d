//! The one verb inside: an item gives zero or more results, then is done or has failed.

use std::sync::{Arc, Mutex, PoisonError};

use crate::engine::Chunk;
use crate::error::BoxError;
use crate::{Error, Result, Status, Worker};

/// One worker's function and state.
pub(crate) trait Runner<T, U> {
    /// Runs an item. A `flat_map` gives nothing here, and its results through `next`.
    fn begin(&mut self, item: T) -> Result<Option<U>>;

    /// [`begin`](Self::begin) from one place to another, which must be empty. That spares a
    /// large item the copies into and out of a `Result`.
    fn pass(&mut self, item: &mut Option<T>, result: &mut Option<U>) -> Result<()> {
        debug_assert!(result.is_none(), "a result would leak");
        if let Some(item) = item.take() {
            // With nothing to drop first, the result is made where it is to be.
            std::mem::forget(std::mem::replace(result, self.begin(item)?));
        }
        Ok(())
    }

    /// The next result of a `flat_map`'s item.
    fn next(&mut self) -> Result<Option<U>> {
        Ok(None)
    }

    /// Drops what is left of a `flat_map`'s item.
    fn abort(&mut self) {}

    /// The worker's last result, which stems from all of its items. Called once, before
    /// `finish`, unless the step has stopped.
    fn flush(&mut self) -> Option<U> {
        None
    }

    /// Runs `on_done`, and drops the state.
    fn finish(self: Box<Self>, status: Status);

    /// Runs up to `n` items that are not a `flat_map`'s, for the price of one dynamic call.
    fn run(&mut self, items: &mut Chunk<T>, n: usize, out: &mut Chunk<U>) -> Result<()> {
        for _ in 0..n {
            let Some(item) = items.pop_front() else { break };
            if let Some(result) = self.begin(item)? {
                out.push_back(result);
            }
        }
        Ok(())
    }
}

pub(crate) type Done<S> = Option<Arc<dyn Fn(S, Status) + Send + Sync>>;

/// How a worker's state is made and ended.
pub(crate) struct Hooks<S> {
    start: Arc<dyn Fn(Worker) -> Result<S> + Send + Sync>,
    pub(crate) done: Done<S>,
    pub(crate) stateful: bool,
}

impl Hooks<()> {
    pub(crate) fn none() -> Self {
        Self { stateful: false, ..Self::new(|_| Ok(())) }
    }
}

impl<S: 'static> Hooks<S> {
    pub(crate) fn new(
        start: impl Fn(Worker) -> Result<S, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let start = Arc::new(move |worker| start(worker).map_err(Error::failed));
        Self { start, done: None, stateful: true }
    }

    pub(crate) fn with(value: S) -> Self
    where
        S: Clone + Send,
    {
        let value = Mutex::new(value);
        Self::new(move |_| Ok(value.lock().unwrap_or_else(PoisonError::into_inner).clone()))
    }

    /// Makes the state from the one that `self` makes.
    pub(crate) fn then<R>(
        self,
        start: impl Fn(S, Worker) -> Result<R, BoxError> + Send + Sync + 'static,
    ) -> Hooks<R> {
        let start = move |worker| start((self.start)(worker)?, worker).map_err(Error::failed);
        Hooks { start: Arc::new(start), done: None, stateful: true }
    }

    pub(crate) fn start(&self, worker: Worker) -> Result<Started<S>> {
        Ok(Started { state: (self.start)(worker)?, done: self.done.clone() })
    }
}

impl<S> Clone for Hooks<S> {
    fn clone(&self) -> Self {
        Self { start: self.start.clone(), done: self.done.clone(), stateful: self.stateful }
    }
}

/// A worker's state, ready for a verb.
pub(crate) struct Started<S> {
    pub(crate) state: S,
    pub(crate) done: Done<S>,
}

impl<S> Started<S> {
    /// For the verbs that give one result or none.
    pub(crate) fn single<T, U, F>(self, f: F) -> Box<Single<S, F>>
    where
        F: Fn(&mut S, T) -> Result<Option<U>, BoxError>,
    {
        Box::new(Single { started: self, f })
    }

    pub(crate) fn flat<T, I, F>(self, f: F) -> Box<Flat<S, F, I>>
    where
        F: Fn(&mut S, T) -> Result<I, BoxError>,
    {
        Box::new(Flat { results: None, started: self, f })
    }

    fn finish(self, status: Status) {
        if let Some(done) = self.done {
            done(self.state, status);
        }
    }
}

/// The results of a `try_flat_map`, as [`Started::flat`] takes them.
pub(crate) fn results<U, E, I, R>(
    opened: Result<I, E>,
) -> Result<impl Iterator<Item = Result<U, BoxError>>, BoxError>
where
    E: Into<BoxError>,
    I: IntoIterator<Item = Result<U, R>>,
    R: Into<BoxError>,
{
    Ok(opened.map_err(Into::into)?.into_iter().map(|result| result.map_err(Into::into)))
}

pub(crate) struct Single<S, F> {
    started: Started<S>,
    f: F,
}

impl<S, T, U, F: Fn(&mut S, T) -> Result<Option<U>, BoxError>> Runner<T, U> for Single<S, F> {
    #[inline]
    fn begin(&mut self, item: T) -> Result<Option<U>> {
        (self.f)(&mut self.started.state, item).map_err(Error::failed)
    }

    fn finish(self: Box<Self>, status: Status) {
        self.started.finish(status);
    }
}

pub(crate) struct Flat<S, F, I> {
    results: Option<I>,
    started: Started<S>,
    f: F,
}

impl<S, T, U, F, I> Runner<T, U> for Flat<S, F, I>
where
    F: Fn(&mut S, T) -> Result<I, BoxError>,
    I: Iterator<Item = Result<U, BoxError>>,
{
    fn begin(&mut self, item: T) -> Result<Option<U>> {
        self.results = Some((self.f)(&mut self.started.state, item).map_err(Error::failed)?);
        Ok(None)
    }

    fn next(&mut self) -> Result<Option<U>> {
        let next = self.results.as_mut().and_then(Iterator::next);
        if next.is_none() {
            self.results = None;
        }
        next.transpose().map_err(Error::failed)
    }

    fn abort(&mut self) {
        self.results = None;
    }

    fn finish(mut self: Box<Self>, status: Status) {
        crate::engine::discard(self.results.take());
        self.started.finish(status);
    }
}
