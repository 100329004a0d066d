//! State per worker, and the verbs that lend it.

use std::error::Error as StdError;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::work::SyncWork;
use crate::blocking::{Hooks, Inline, Runner, Started, results};
use crate::error::BoxError;
use crate::{Status, Step, Worker, kind};

/// Workers that each have an `S`, waiting for a verb. It comes from [`with`] or [`on_start`].
///
/// ```
/// use pipeln::prelude::*;
///
/// let unique = sync::on_start(|_| std::collections::HashSet::new())
///     .on_done(|seen, _| println!("{} different items", seen.len()))
///     .filter(|seen, x: &u32| seen.insert(*x));
/// assert_eq!(([1, 2, 1] | unique).wait()?, [1, 2]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[must_use = "it needs a verb, such as `map`, to become a step"]
pub struct Stateful<S, M = kind::Plain> {
    hooks: Hooks<S>,
    marker: PhantomData<M>,
}

/// Gives each worker a copy of `value` as its state.
///
/// ```
/// use pipeln::prelude::*;
///
/// let count = sync::with(0).map(|seen, _: char| {
///     *seen += 1;
///     *seen
/// });
/// assert_eq!((['a', 'b'] | count).wait()?, [1, 2]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn with<S: Clone + Send + 'static>(value: S) -> Stateful<S, kind::With> {
    Stateful::new(Hooks::with(value))
}

/// Makes each worker's state with `f`, when the worker starts.
///
/// ```
/// use pipeln::prelude::*;
///
/// let step = sync::on_start(|worker| format!("worker {}", worker.index()))
///     .map(|name, x: u32| format!("{name}: {x}"));
/// assert_eq!(([7] | step).wait()?, ["worker 0: 7"]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn on_start<S>(f: impl Fn(Worker) -> S + Send + Sync + 'static) -> Stateful<S>
where
    S: Send + 'static,
{
    Stateful::new(Hooks::new(move |worker| Ok(f(worker))))
}

/// Like [`on_start`], for a function that can fail. Its error stops the pipeline, even under
/// `skip_errors`.
///
/// ```
/// use pipeln::prelude::*;
///
/// let step = sync::try_on_start(|_| std::fs::read("no such file"))
///     .map(|table, at: usize| table[at]);
/// assert!(([0] | step).wait().is_err());
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn try_on_start<S, E>(f: impl Fn(Worker) -> Result<S, E> + Send + Sync + 'static) -> Stateful<S>
where
    S: Send + 'static,
    E: Into<Box<dyn StdError + Send + Sync>> + 'static,
{
    Stateful::new(Hooks::new(move |worker| f(worker).map_err(Into::into)))
}

pub(super) fn stateless() -> Stateful<()> {
    Stateful::new(Hooks::none())
}

impl<S: Send + 'static> Stateful<S, kind::With> {
    /// Makes each worker's state from its copy of the value.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(3)
    ///     .on_start(|size, _worker| vec![7u8; size])
    ///     .map(|table, at: usize| table[at]);
    /// assert_eq!(([2] | step).wait()?, [7]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn on_start<R>(self, f: impl Fn(S, Worker) -> R + Send + Sync + 'static) -> Stateful<R>
    where
        R: Send + 'static,
    {
        Stateful::new(self.hooks.then(move |value, worker| Ok(f(value, worker))))
    }

    /// Like [`on_start`](Self::on_start), for a function that can fail.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with("Cargo.toml".to_owned())
    ///     .try_on_start(|path, _worker| std::fs::read(path))
    ///     .map(|bytes, at: usize| bytes[at]);
    /// assert_eq!(([0] | step).wait()?, b"[");
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn try_on_start<R, E>(
        self,
        f: impl Fn(S, Worker) -> Result<R, E> + Send + Sync + 'static,
    ) -> Stateful<R>
    where
        R: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
    {
        Stateful::new(self.hooks.then(move |value, worker| f(value, worker).map_err(Into::into)))
    }
}

impl<S: Send + 'static, M> Stateful<S, M> {
    /// Gives each worker's state to `f` when the worker ends, also after an error or a drop, unless
    /// it crashed or was given up.
    ///
    /// A normal end waits for `f` however long it takes. After an error or a drop it has about half
    /// a second.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let total = sync::with(0)
    ///     .on_done(|sum, _status| println!("{sum}"))
    ///     .each(|sum, x: u32| *sum += x);
    /// ((1..=10) | total).wait()?;
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn on_done(mut self, f: impl Fn(S, Status) + Send + Sync + 'static) -> Stateful<S> {
        self.hooks.done = Some(Arc::new(f));
        Stateful::new(self.hooks)
    }

    /// Like [`sync::map`](super::map), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).map(|n, x: u32| x * *n);
    /// assert_eq!(([1, 2] | step).wait()?, [10, 20]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn map<T, U>(
        self,
        f: impl Fn(&mut S, T) -> U + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync>
    where
        T: Send + 'static,
        U: Send + 'static,
    {
        self.single("map", move |state, item| Ok(Some(f(state, item))))
    }

    /// Like [`sync::try_map`](super::try_map), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).try_map(|n, x: u32| x.checked_mul(*n).ok_or("too large"));
    /// assert_eq!(([1, 2] | step).wait()?, [10, 20]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn try_map<T, U, E>(
        self,
        f: impl Fn(&mut S, T) -> Result<U, E> + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync>
    where
        T: Send + 'static,
        U: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
    {
        self.single("try_map", move |state, item| f(state, item).map(Some).map_err(Into::into))
    }

    /// Like [`sync::filter`](super::filter), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).filter(|n, x: &u32| *x > *n);
    /// assert_eq!(([5, 15] | step).wait()?, [15]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn filter<T>(
        self,
        f: impl Fn(&mut S, &T) -> bool + Send + Sync + 'static,
    ) -> Step<T, T, kind::Sync>
    where
        T: Send + 'static,
    {
        self.single("filter", move |state, item| Ok(f(state, &item).then_some(item)))
    }

    /// Like [`sync::try_filter`](super::try_filter), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).try_filter(|n, x: &i64| u32::try_from(*x).map(|x| x > *n));
    /// assert_eq!(([5, 15] | step).wait()?, [15]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn try_filter<T, E>(
        self,
        f: impl Fn(&mut S, &T) -> Result<bool, E> + Send + Sync + 'static,
    ) -> Step<T, T, kind::Sync>
    where
        T: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
    {
        self.single("try_filter", move |state, item| {
            Ok(f(state, &item).map_err(Into::into)?.then_some(item))
        })
    }

    /// Like [`sync::flat_map`](super::flat_map), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).flat_map(|n, x: u32| x..*n);
    /// assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn flat_map<T, U, I>(
        self,
        f: impl Fn(&mut S, T) -> I + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync>
    where
        T: Send + 'static,
        U: Send + 'static,
        I: IntoIterator<Item = U, IntoIter: Send + 'static> + 'static,
    {
        self.flat("flat_map", move |state, item| Ok(f(state, item).into_iter().map(Ok)))
    }

    /// Like [`sync::try_flat_map`](super::try_flat_map), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).try_flat_map(|n, x: u32| {
    ///     let end = x.checked_add(2).ok_or("too large")?;
    ///     Ok::<_, &str>((x..end.min(*n)).map(u8::try_from))
    /// });
    /// assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn try_flat_map<T, U, E, I, R>(
        self,
        f: impl Fn(&mut S, T) -> Result<I, E> + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync>
    where
        T: Send + 'static,
        U: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
        R: Into<Box<dyn StdError + Send + Sync>> + 'static,
        I: IntoIterator<Item = Result<U, R>, IntoIter: Send + 'static> + 'static,
    {
        self.flat("try_flat_map", move |state, item| results(f(state, item)))
    }

    /// Like [`sync::each`](super::each), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let step = sync::with(10).each(|n, x: u32| println!("{}", x * *n));
    /// assert_eq!(([1, 2] | step).wait()?, []);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn each<T>(self, f: impl Fn(&mut S, T) + Send + Sync + 'static) -> Step<T, (), kind::Sync>
    where
        T: Send + 'static,
    {
        self.single("each", move |state, item| {
            f(state, item);
            Ok(None)
        })
    }

    /// Like [`sync::try_each`](super::try_each), with the worker's state.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::io::Write;
    ///
    /// let step = sync::with(10).try_each(|n, x: u32| writeln!(std::io::stdout(), "{}", x * *n));
    /// assert_eq!(([1, 2] | step).wait()?, []);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn try_each<T, E>(
        self,
        f: impl Fn(&mut S, T) -> Result<(), E> + Send + Sync + 'static,
    ) -> Step<T, (), kind::Sync>
    where
        T: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
    {
        self.single("try_each", move |state, item| {
            f(state, item).map(|()| None).map_err(Into::into)
        })
    }

    pub(super) fn new(hooks: Hooks<S>) -> Self {
        Self { hooks, marker: PhantomData }
    }

    fn single<T: Send + 'static, U: Send + 'static>(
        self,
        verb: &'static str,
        f: impl Fn(&mut S, T) -> Result<Option<U>, BoxError> + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync> {
        let f = Arc::new(f);
        self.step(verb, false, move |started| {
            let f = f.clone();
            started.single(move |state, item| f(state, item))
        })
    }

    fn flat<
        T: Send + 'static,
        U: Send + 'static,
        I: Iterator<Item = Result<U, BoxError>> + Send + 'static,
    >(
        self,
        verb: &'static str,
        f: impl Fn(&mut S, T) -> Result<I, BoxError> + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync> {
        let f = Arc::new(f);
        self.step(verb, true, move |started| {
            let f = f.clone();
            started.flat(move |state, item| f(state, item))
        })
    }

    fn step<T: Send + 'static, U: Send + 'static, R: Runner<T, U> + Send + 'static>(
        self,
        verb: &'static str,
        flat: bool,
        runner: impl Fn(Started<S>) -> Box<R> + Send + Sync + 'static,
    ) -> Step<T, U, kind::Sync> {
        let hooks = self.hooks;
        let (stateful, has_on_done) = (hooks.stateful, hooks.done.is_some());
        let make_runner = Arc::new(move |worker| hooks.start(worker).map(&runner));
        Step::from_work(SyncWork {
            verb,
            inline: Inline { make_runner, flat, stateful, has_on_done },
        })
    }
}

impl<S, M> Clone for Stateful<S, M> {
    fn clone(&self) -> Self {
        Self { hooks: self.hooks.clone(), marker: PhantomData }
    }
}

impl<S, M> fmt::Debug for Stateful<S, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stateful").finish_non_exhaustive()
    }
}
