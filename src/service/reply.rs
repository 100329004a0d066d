//! How an item's result gets to its callers: one for each item, or many for a batch.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::engine::{Chunk, discard};
use crate::{Error, Result};

/// The way back to one caller.
pub(super) struct Reply<U> {
    pub(super) sender: oneshot::Sender<Result<U>>,
    /// Its clones count the calls that are inside the pipeline.
    pub(super) inside: Arc<()>,
}

impl<U> Reply<U> {
    pub(super) fn send(self, outcome: Result<U>) {
        // First, so that a caller who then drops the service does not find its own call inside.
        drop(self.inside);
        if let Err(unwanted) = self.sender.send(outcome) {
            discard(unwanted);
        }
    }

    fn is_wanted(&self) -> bool {
        !self.sender.is_closed()
    }
}

/// A call on its way to the step. Padding has no caller.
pub(super) type Request<T, U> = (T, Option<Reply<U>>);

/// How the items and results of the user's step relate to calls.
pub(super) trait Framing: Send + Sync + 'static {
    /// What comes from upstream: an item, with its callers.
    type Requests: Send + 'static;
    type Item: Send + 'static;
    type Callers: Send + 'static;
    type Output: Send + 'static;

    /// `None` if nobody is waiting any more.
    fn split(&self, requests: Self::Requests) -> Option<(Self::Item, Self::Callers)>;

    fn is_wanted(callers: &Self::Callers) -> bool;

    /// `blame` names the step in an error that is found here.
    fn answer(
        callers: Self::Callers,
        outcome: Result<Self::Output>,
        blame: impl Fn(Error) -> Error,
    );
}

pub(super) struct OneByOne<T, U>(PhantomData<fn(T) -> U>);

pub(super) struct Batches<T, U> {
    /// Every batch must have the same size.
    padded: bool,
    types: PhantomData<fn(T) -> U>,
}

impl<T, U> OneByOne<T, U> {
    pub(super) fn new() -> Self {
        Self(PhantomData)
    }
}

impl<T, U> Batches<T, U> {
    pub(super) fn new(padded: bool) -> Self {
        Self { padded, types: PhantomData }
    }
}

impl<T: Send + 'static, U: Send + 'static> Framing for OneByOne<T, U> {
    type Requests = Request<T, U>;
    type Item = T;
    type Callers = Reply<U>;
    type Output = U;

    fn split(&self, (item, reply): Request<T, U>) -> Option<(T, Reply<U>)> {
        Some((item, reply.filter(Reply::is_wanted)?))
    }

    fn is_wanted(reply: &Reply<U>) -> bool {
        reply.is_wanted()
    }

    fn answer(reply: Reply<U>, outcome: Result<U>, _: impl Fn(Error) -> Error) {
        reply.send(outcome);
    }
}

impl<T: Send + 'static, U: Send + 'static> Framing for Batches<T, U> {
    type Requests = Vec<Request<T, U>>;
    type Item = Vec<T>;
    type Callers = Vec<Option<Reply<U>>>;
    type Output = Vec<U>;

    fn split(&self, requests: Self::Requests) -> Option<(Vec<T>, Self::Callers)> {
        let stays = |(_, reply): &Request<T, U>| {
            self.padded || reply.as_ref().is_some_and(Reply::is_wanted)
        };
        let (items, callers) = requests.into_iter().filter(stays).unzip();
        Self::is_wanted(&callers).then_some((items, callers))
    }

    fn is_wanted(callers: &Self::Callers) -> bool {
        callers.iter().flatten().any(Reply::is_wanted)
    }

    fn answer(callers: Self::Callers, outcome: Result<Vec<U>>, blame: impl Fn(Error) -> Error) {
        let items = callers.len();
        let error = match outcome.map(|results| Chunk::from(VecDeque::from(results))) {
            Ok(results) if results.len() == items => {
                for (reply, result) in callers.into_iter().zip(results) {
                    match reply {
                        Some(reply) => reply.send(Ok(result)),
                        None => discard(result),
                    }
                }
                return;
            }
            Ok(results) => {
                let results = results.len();
                blame(Error::failed(format!("a batch of {items} items gave {results} results")))
            }
            Err(error) => error,
        };
        callers.into_iter().flatten().for_each(|reply| reply.send(Err(error.clone())));
    }
}
