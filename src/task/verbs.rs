//! The public verbs, and the hooks that give each worker a state.
//!
//! A `Lend` bound stands before `AsyncFnOnce`, as the compiler reports the first that fails.

use std::convert::Infallible;
use std::sync::Arc;

use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};

use super::hooks::Hooks;
use super::verb::{
    AnyFuture, Apply, Expand, Fold, Keep, Lend, LendBoth, LendItem, Stateless, Verb,
};
use crate::error::BoxError;
use crate::verbs::{docs, example, stateful_type};
use crate::{Error, Status, Step, Worker, kind};

stateful_type!("task", "async ");

#[doc = docs!(with, "task", "async ")]
pub fn with<S: Clone + Send + 'static>(value: S) -> Stateful<S, kind::With> {
    Stateful::new(Hooks::new(|_| async { Ok(value) }))
}

#[doc = docs!(on_start, "task", "async ")]
pub fn on_start<S, Fut>(f: impl FnOnce(Worker) -> Fut + Clone + Send + 'static) -> Stateful<S>
where
    S: Send + 'static,
    Fut: AnyFuture<Output = S> + Send + 'static,
{
    Stateful::new(Hooks::new(|worker| f(worker).map(Ok)))
}

#[doc = docs!(try_on_start, "task", "async ")]
pub fn try_on_start<S, E, Fut>(
    f: impl FnOnce(Worker) -> Fut + Clone + Send + 'static,
) -> Stateful<S>
where
    S: Send + 'static,
    E: Into<BoxError> + 'static,
    Fut: AnyFuture<Output = Result<S, E>> + Send + 'static,
{
    Stateful::new(Hooks::new(|worker| f(worker).map_err(Error::failed)))
}

fn stateless() -> Stateful<()> {
    Stateful::new(Hooks::none())
}

/// Turns each item into one result.
///
/// `f` is cloned for each item, so a change to what it captures is lost: keep that in [`with`].
/// A `Result` is passed on unread: use [`try_map`] for that.
#[doc = example!("task", ["map(async |x: u32| x * 10)"], "assert_eq!(([1, 2] | step).wait()?, [10, 20]);")]
pub fn map<T, U, Fut>(f: impl FnOnce(T) -> Fut + Clone + Send + 'static) -> Step<T, U, kind::Task>
where
    T: Send + 'static,
    U: Send + 'static,
    Fut: AnyFuture<Output = U> + Send + 'static,
{
    stateless().map(move |_: &mut (), item| f(item))
}

/// Like [`map`], for a function that can fail.
///
/// The error must be `Send + Sync`, which `Box<dyn Error>` is not: use
/// `Box<dyn Error + Send + Sync>`, `anyhow::Error` or a `String`.
#[doc = example!("task", ["try_map(async |x: u32| x.checked_mul(10).ok_or(\"too large\"))"], "assert_eq!(([1, 2] | step).wait()?, [10, 20]);")]
pub fn try_map<T, U, E, Fut>(
    f: impl FnOnce(T) -> Fut + Clone + Send + 'static,
) -> Step<T, U, kind::Task>
where
    T: Send + 'static,
    U: Send + 'static,
    E: Into<BoxError> + 'static,
    Fut: AnyFuture<Output = Result<U, E>> + Send + 'static,
{
    stateless().try_map(move |_: &mut (), item| f(item))
}

/// Keeps the items for which `f` is true.
///
/// `f` is cloned for each item, so `async move |x| seen.insert(*x)` has a new `seen` each time,
/// and filters nothing. Keep such a set in [`with`].
#[doc = example!("task", ["filter(async |x: &u32| *x > 10)"], "assert_eq!(([5, 15] | step).wait()?, [15]);")]
pub fn filter<T, F>(f: F) -> Step<T, T, kind::Task>
where
    T: Send + 'static,
    F: for<'a> LendItem<'a, T, bool> + AsyncFnOnce(&T) -> bool + Clone + Send + 'static,
{
    stateless().step("filter", Keep(Stateless(f), Ok))
}

/// Like [`filter`], for a function that can fail.
#[doc = example!("task", ["try_filter(async |x: &i64| u32::try_from(*x).map(|x| x > 10))"], "assert_eq!(([5, 15] | step).wait()?, [15]);")]
pub fn try_filter<T, E, F>(f: F) -> Step<T, T, kind::Task>
where
    T: Send + 'static,
    E: Into<BoxError> + 'static,
    F: for<'a> LendItem<'a, T, Result<bool, E>>
        + AsyncFnOnce(&T) -> Result<bool, E>
        + Clone
        + Send
        + 'static,
{
    let verb = Keep(Stateless(f), |keep: Result<bool, E>| keep.map_err(Error::failed));
    stateless().step("try_filter", verb)
}

/// Turns each item into any number of results. They are read lazily, so they may be endless.
#[doc = example!("task", ["flat_map(|x: u32| futures::stream::iter(x..10))"], "assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);")]
pub fn flat_map<T, U, St>(
    f: impl FnOnce(T) -> St + Clone + Send + 'static,
) -> Step<T, U, kind::Task>
where
    T: Send + 'static,
    U: Send + 'static,
    St: Stream<Item = U> + Send + 'static,
{
    stateless().flat_map(move |(), item| f(item))
}

/// Like [`flat_map`], for a stream of `Result`s.
///
/// An `Err` ends its item: under `skip_errors`, the rest of that stream is dropped.
#[doc = example!("task", ["try_flat_map(|x: u32| futures::stream::iter((x..10).map(u8::try_from)))"], "assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);")]
pub fn try_flat_map<T, U, E, St>(
    f: impl FnOnce(T) -> St + Clone + Send + 'static,
) -> Step<T, U, kind::Task>
where
    T: Send + 'static,
    U: Send + 'static,
    E: Into<BoxError> + 'static,
    St: Stream<Item = Result<U, E>> + Send + 'static,
{
    stateless().try_flat_map(move |(), item| f(item))
}

/// Runs `f` on each item for its effect. The stage yields nothing.
///
/// `f` is cloned for each item, so a change to what it captures is lost: keep that in [`with`].
#[doc = example!("task", ["each(async |x: u32| println!(\"{}\", x * 10))"], "assert_eq!(([1, 2] | step).wait()?, []);")]
pub fn each<T, Fut>(f: impl FnOnce(T) -> Fut + Clone + Send + 'static) -> Step<T, (), kind::Task>
where
    T: Send + 'static,
    Fut: AnyFuture<Output = ()> + Send + 'static,
{
    stateless().each(move |_: &mut (), item| f(item))
}

/// Like [`each`], for a function that can fail.
#[doc = example!("task", ["try_each(async |x: u32| if x < 10 { Ok(()) } else { Err(\"too large\") })"], "assert_eq!(([1, 2] | step).wait()?, []);")]
pub fn try_each<T, E, Fut>(
    f: impl FnOnce(T) -> Fut + Clone + Send + 'static,
) -> Step<T, (), kind::Task>
where
    T: Send + 'static,
    E: Into<BoxError> + 'static,
    Fut: AnyFuture<Output = Result<(), E>> + Send + 'static,
{
    stateless().try_each(move |_: &mut (), item| f(item))
}

#[doc = docs!(fold, "task", "async ")]
pub fn fold<T, A, F>(init: impl Fn() -> A + Send + Sync + 'static, f: F) -> Step<T, A, kind::Task>
where
    T: Send + 'static,
    A: Send + 'static,
    F: for<'a> Lend<'a, A, T, ()> + AsyncFnOnce(&mut A, T) + Clone + Send + 'static,
{
    starting_with(init).step("fold", Fold(Apply(f, |()| Ok(None)))).folding()
}

#[doc = docs!(try_fold, "task", "async ")]
pub fn try_fold<T, A, E, F>(
    init: impl Fn() -> A + Send + Sync + 'static,
    f: F,
) -> Step<T, A, kind::Task>
where
    T: Send + 'static,
    A: Send + 'static,
    E: Into<BoxError> + 'static,
    F: for<'a> Lend<'a, A, T, Result<(), E>>
        + AsyncFnOnce(&mut A, T) -> Result<(), E>
        + Clone
        + Send
        + 'static,
{
    let verb = Apply(f, |done: Result<(), E>| done.map(|()| None).map_err(Error::failed));
    starting_with(init).step("try_fold", Fold(verb)).folding()
}

fn starting_with<A: Send + 'static>(init: impl Fn() -> A + Send + Sync + 'static) -> Stateful<A> {
    let init = Arc::new(init);
    on_start(async move |_| init())
}

#[doc = docs!(ordered, "task", "async ")]
pub fn ordered<T: Send + 'static>() -> Step<T, T> {
    crate::step::ordered("task")
}

impl<S: Send + 'static> Stateful<S, kind::With> {
    #[doc = docs!(with.on_start, "task", "async ")]
    pub fn on_start<R, Fut>(
        self,
        f: impl FnOnce(S, Worker) -> Fut + Clone + Send + 'static,
    ) -> Stateful<R>
    where
        R: Send + 'static,
        Fut: AnyFuture<Output = R> + Send + 'static,
    {
        self.try_on_start(|value, worker| f(value, worker).map(Ok::<_, Infallible>))
    }

    #[doc = docs!(with.try_on_start, "task", "async ")]
    pub fn try_on_start<R, E, Fut>(
        self,
        f: impl FnOnce(S, Worker) -> Fut + Clone + Send + 'static,
    ) -> Stateful<R>
    where
        R: Send + 'static,
        E: Into<BoxError> + 'static,
        Fut: AnyFuture<Output = Result<R, E>> + Send + 'static,
    {
        let hooks = self.hooks;
        Stateful::new(Hooks::new(move |worker| async move {
            f(hooks.start(worker).await?, worker).await.map_err(Error::failed)
        }))
    }
}

impl<S: Send + 'static, M> Stateful<S, M> {
    #[doc = docs!(on_done, "task", "async ")]
    pub fn on_done<Fut>(
        self,
        f: impl FnOnce(S, Status) -> Fut + Clone + Send + 'static,
    ) -> Stateful<S>
    where
        Fut: AnyFuture<Output = ()> + Send + 'static,
    {
        Stateful::new(self.hooks.on_done(f))
    }

    #[doc = docs!(stateful map, "task", "async |n, x: u32| x * *n", "assert_eq!(([1, 2] | step).wait()?, [10, 20]);")]
    pub fn map<T, U, F>(self, f: F) -> Step<T, U, kind::Task>
    where
        T: Send + 'static,
        U: Send + 'static,
        F: for<'a> Lend<'a, S, T, U> + AsyncFnOnce(&mut S, T) -> U + Clone + Send + 'static,
    {
        self.step("map", Apply(f, |result| Ok(Some(result))))
    }

    #[doc = docs!(stateful try_map, "task", "async |n, x: u32| x.checked_mul(*n).ok_or(\"too large\")", "assert_eq!(([1, 2] | step).wait()?, [10, 20]);")]
    pub fn try_map<T, U, E, F>(self, f: F) -> Step<T, U, kind::Task>
    where
        T: Send + 'static,
        U: Send + 'static,
        E: Into<BoxError> + 'static,
        F: for<'a> Lend<'a, S, T, Result<U, E>>
            + AsyncFnOnce(&mut S, T) -> Result<U, E>
            + Clone
            + Send
            + 'static,
    {
        self.step(
            "try_map",
            Apply(f, |result: Result<U, E>| result.map(Some).map_err(Error::failed)),
        )
    }

    #[doc = docs!(stateful filter, "task", "async |n, x: &u32| *x > *n", "assert_eq!(([5, 15] | step).wait()?, [15]);")]
    pub fn filter<T, F>(self, f: F) -> Step<T, T, kind::Task>
    where
        T: Send + 'static,
        F: for<'a, 'b> LendBoth<'a, 'b, S, T, bool>
            + AsyncFnOnce(&mut S, &T) -> bool
            + Clone
            + Send
            + 'static,
    {
        self.step("filter", Keep(f, Ok))
    }

    #[doc = docs!(stateful try_filter, "task", "async |n, x: &i64| u32::try_from(*x).map(|x| x > *n)", "assert_eq!(([5, 15] | step).wait()?, [15]);")]
    pub fn try_filter<T, E, F>(self, f: F) -> Step<T, T, kind::Task>
    where
        T: Send + 'static,
        E: Into<BoxError> + 'static,
        F: for<'a, 'b> LendBoth<'a, 'b, S, T, Result<bool, E>>
            + AsyncFnOnce(&mut S, &T) -> Result<bool, E>
            + Clone
            + Send
            + 'static,
    {
        self.step("try_filter", Keep(f, |keep: Result<bool, E>| keep.map_err(Error::failed)))
    }

    #[doc = docs!(stateful flat_map, "task", "|n, x: u32| futures::stream::iter(x..*n)", "assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);")]
    pub fn flat_map<T, U, St>(
        self,
        f: impl FnOnce(&mut S, T) -> St + Clone + Send + 'static,
    ) -> Step<T, U, kind::Task>
    where
        T: Send + 'static,
        U: Send + 'static,
        St: Stream<Item = U> + Send + 'static,
    {
        self.step("flat_map", Expand(move |state: &mut S, item| f(state, item).map(Ok)))
    }

    #[doc = docs!(stateful try_flat_map, "task", "|n, x: u32| futures::stream::iter((x..*n).map(u8::try_from))", "assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);")]
    pub fn try_flat_map<T, U, E, St>(
        self,
        f: impl FnOnce(&mut S, T) -> St + Clone + Send + 'static,
    ) -> Step<T, U, kind::Task>
    where
        T: Send + 'static,
        U: Send + 'static,
        E: Into<BoxError> + 'static,
        St: Stream<Item = Result<U, E>> + Send + 'static,
    {
        self.step(
            "try_flat_map",
            Expand(move |state: &mut S, item| f(state, item).map_err(Error::failed)),
        )
    }

    #[doc = docs!(stateful each, "task", "async |n, x: u32| println!(\"{}\", x * *n)", "assert_eq!(([1, 2] | step).wait()?, []);")]
    pub fn each<T, F>(self, f: F) -> Step<T, (), kind::Task>
    where
        T: Send + 'static,
        F: for<'a> Lend<'a, S, T, ()> + AsyncFnOnce(&mut S, T) + Clone + Send + 'static,
    {
        self.step("each", Apply(f, |()| Ok(None)))
    }

    #[doc = docs!(stateful try_each, "task", "async |n, x: u32| if x < *n { Ok(()) } else { Err(\"too large\") }", "assert_eq!(([1, 2] | step).wait()?, []);")]
    pub fn try_each<T, E, F>(self, f: F) -> Step<T, (), kind::Task>
    where
        T: Send + 'static,
        E: Into<BoxError> + 'static,
        F: for<'a> Lend<'a, S, T, Result<(), E>>
            + AsyncFnOnce(&mut S, T) -> Result<(), E>
            + Clone
            + Send
            + 'static,
    {
        self.step(
            "try_each",
            Apply(f, |done: Result<(), E>| done.map(|()| None).map_err(Error::failed)),
        )
    }

    fn step<T: Send + 'static, U: Send + 'static>(
        self,
        name: &'static str,
        verb: impl Verb<S, T, U>,
    ) -> Step<T, U, kind::Task> {
        super::work::step("task", name, self.hooks, verb)
    }
}
