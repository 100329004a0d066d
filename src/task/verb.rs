//! The one verb inside, for async functions: an item becomes a stream of results.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{FutureExt, Stream};
use pin_project::pin_project;

use crate::Result;

/// Any future. It is there for what the compiler says of a function that returns something else.
#[diagnostic::on_unimplemented(
    message = "the function of a `task` step must be async, and this one returns `{Self}`",
    note = "write `async |x| ..`, or use `thread` for a function that computes or blocks"
)]
pub trait AnyFuture: Future {}

#[diagnostic::do_not_recommend]
impl<F: Future> AnyFuture for F {}

/// A function that borrows a worker's state for as long as its future lives.
///
/// It lets a bound say that the future is `Send`. Every suitable closure has it.
#[diagnostic::on_unimplemented(
    message = "the function of a `task` step must be async, and its future `Send`",
    note = "write `async |x| ..`, or use `thread` for a function that computes or blocks"
)]
pub trait Lend<'a, S, T, R> {
    #[doc(hidden)]
    fn lend(self, state: &'a mut S, item: T) -> impl Future<Output = R> + Send;
}

#[diagnostic::do_not_recommend]
impl<'a, S: 'a, T, R, F, Fut> Lend<'a, S, T, R> for F
where
    F: FnOnce(&'a mut S, T) -> Fut,
    Fut: Future<Output = R> + Send,
{
    #[inline]
    fn lend(self, state: &'a mut S, item: T) -> impl Future<Output = R> + Send {
        self(state, item)
    }
}

/// Like [`Lend`], for a function that borrows the item too.
#[diagnostic::on_unimplemented(
    message = "the function of a `task` step must be async, and its future `Send`",
    note = "write `async |x| ..`, or use `thread` for a function that computes or blocks"
)]
pub trait LendBoth<'a, 'b, S, T, R> {
    #[doc(hidden)]
    fn lend(self, state: &'a mut S, item: &'b T) -> impl Future<Output = R> + Send;
}

#[diagnostic::do_not_recommend]
impl<'a, 'b, S: 'a, T: 'b, R, F, Fut> LendBoth<'a, 'b, S, T, R> for F
where
    F: FnOnce(&'a mut S, &'b T) -> Fut,
    Fut: Future<Output = R> + Send,
{
    #[inline]
    fn lend(self, state: &'a mut S, item: &'b T) -> impl Future<Output = R> + Send {
        self(state, item)
    }
}

/// Like [`Lend`], for a function that borrows only the item.
#[diagnostic::on_unimplemented(
    message = "the function of a `task` step must be async, and its future `Send`",
    note = "write `async |x| ..`, or use `thread` for a function that computes or blocks"
)]
pub trait LendItem<'a, T, R> {
    #[doc(hidden)]
    fn lend(self, item: &'a T) -> impl Future<Output = R> + Send;
}

#[diagnostic::do_not_recommend]
impl<'a, T: 'a, R, F, Fut> LendItem<'a, T, R> for F
where
    F: FnOnce(&'a T) -> Fut,
    Fut: Future<Output = R> + Send,
{
    #[inline]
    fn lend(self, item: &'a T) -> impl Future<Output = R> + Send {
        self(item)
    }
}

/// Lets a filter without state stand where one with state is expected.
#[derive(Clone)]
pub(super) struct Stateless<F>(pub(super) F);

impl<'a, 'b, T, R, F: LendItem<'b, T, R>> LendBoth<'a, 'b, (), T, R> for Stateless<F> {
    #[inline]
    fn lend(self, (): &'a mut (), item: &'b T) -> impl Future<Output = R> + Send {
        self.0.lend(item)
    }
}

pub(crate) trait Verb<S, T, U>: Clone + Send + 'static {
    /// If not, the stream is polled for one result only.
    const FLAT: bool = false;

    /// The user's code must not run before the stream is polled.
    fn begin(self, state: &mut S, item: T) -> impl Stream<Item = Result<U>> + Send;

    /// A worker's last result, if that is what its state is.
    fn into_result(state: S) -> Result<U, S> {
        Err(state)
    }
}

/// `map` and `each`: the function, and what to make of its output.
pub(super) struct Apply<F, R, U>(pub(super) F, pub(super) fn(R) -> Result<Option<U>>);

impl<F: Clone, R, U> Clone for Apply<F, R, U> {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1)
    }
}

impl<S: Send, T: Send, U: 'static, R: 'static, F> Verb<S, T, U> for Apply<F, R, U>
where
    F: for<'a> Lend<'a, S, T, R> + Clone + Send + 'static,
{
    #[inline]
    fn begin(self, state: &mut S, item: T) -> impl Stream<Item = Result<U>> + Send {
        Once(async move { (self.1)(self.0.lend(state, item).await) })
    }
}

/// `fold`: an `each` whose state is the result.
#[derive(Clone)]
pub(super) struct Fold<V>(pub(super) V);

impl<A, T, V: Verb<A, T, A>> Verb<A, T, A> for Fold<V> {
    #[inline]
    fn begin(self, sum: &mut A, item: T) -> impl Stream<Item = Result<A>> + Send {
        self.0.begin(sum, item)
    }

    fn into_result(sum: A) -> Result<A, A> {
        Ok(sum)
    }
}

/// `filter`: the function, and what to make of its output.
pub(super) struct Keep<F, R>(pub(super) F, pub(super) fn(R) -> Result<bool>);

impl<F: Clone, R> Clone for Keep<F, R> {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1)
    }
}

impl<S: Send, T: Send, R: 'static, F> Verb<S, T, T> for Keep<F, R>
where
    F: for<'a, 'b> LendBoth<'a, 'b, S, T, R> + Clone + Send + 'static,
{
    #[inline]
    fn begin(self, state: &mut S, item: T) -> impl Stream<Item = Result<T>> + Send {
        Once(async move {
            let keep = (self.1)(self.0.lend(state, &item).await)?;
            Ok(keep.then_some(item))
        })
    }
}

/// `flat_map`.
#[derive(Clone)]
pub(crate) struct Expand<F>(pub(crate) F);

impl<S: Send, T: Send, U, St, F> Verb<S, T, U> for Expand<F>
where
    F: FnOnce(&mut S, T) -> St + Clone + Send + 'static,
    St: Stream<Item = Result<U>> + Send,
{
    const FLAT: bool = true;

    fn begin(self, state: &mut S, item: T) -> impl Stream<Item = Result<U>> + Send {
        futures::future::lazy(move |_| (self.0)(state, item)).flatten_stream()
    }
}

#[pin_project]
struct Once<Fut>(#[pin] Fut);

impl<U, Fut: Future<Output = Result<Option<U>>>> Stream for Once<Fut> {
    type Item = Result<U>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<U>>> {
        self.project().0.poll(cx).map(Result::transpose)
    }
}
