//! A source that can be read again.

use std::error::Error as StdError;
use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};
use std::task::Context;

use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, Profile, Pull, Pulled, Role, Scope, StepContext, Yield,
};
use crate::step::Link;
use crate::{Error, Result, Stage, Step, flow, sync};

/// Data that can be read any number of times, and so need not fit in memory: a function that
/// makes its stage anew for each reading.
///
/// Every reading must give the same items. One that ends after another number of them than the
/// first did is an error, which catches a source that is empty the second time.
///
/// ```
/// use pipeln::prelude::*;
/// use pipeln::tune::Dataset;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("prices.txt");
/// # std::fs::write(&path, "1.5\n2.5\n4\n").unwrap();
/// let lines = Dataset::try_new(move || std::fs::File::open(&path).map(pipeln::lines));
/// let prices = lines.pipe(thread::try_map(|line: String| line.parse::<f64>()));
///
/// assert_eq!(prices.count()?, 3);
/// assert_eq!(prices.select(&[0, 2]).read().wait()?, [1.5, 4.0]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub struct Dataset<T> {
    open: Arc<dyn Fn() -> Stage<T> + Send + Sync>,
    /// Known once a reading has reached its end.
    length: Arc<OnceLock<usize>>,
}

impl<T: Send + 'static> Dataset<T> {
    /// The data that the stage from `open` gives.
    pub fn new(open: impl Fn() -> Stage<T> + Send + Sync + 'static) -> Self {
        Self::checked(open, 0)
    }

    /// Like [`new`](Self::new), where making the stage can fail. The reader gets the error.
    pub fn try_new<E>(open: impl Fn() -> Result<Stage<T>, E> + Send + Sync + 'static) -> Self
    where
        E: Into<Box<dyn StdError + Send + Sync>>,
    {
        Self::new(move || open().unwrap_or_else(|error| crate::try_from_iter([Err(error.into())])))
    }

    fn checked(open: impl Fn() -> Stage<T> + Send + Sync + 'static, at_least: usize) -> Self {
        let length = Arc::new(OnceLock::new());
        let check = LengthCheck::<T> { length: length.clone(), at_least, items: PhantomData };
        let check = Step::<T, T>::new(check);
        Self { open: Arc::new(move || open() | check.clone()), length }
    }

    /// Begins a reading.
    pub fn read(&self) -> Stage<T> {
        (self.open)()
    }

    /// The data after `step`, which runs anew in each reading. It may give another number of items
    /// each time, as one that samples at random does.
    pub fn pipe<U: Send + 'static, K>(&self, step: Step<T, U, K>) -> Dataset<U> {
        let (data, step) = (self.clone(), step.boxed());
        Dataset { open: Arc::new(move || data.read() | step.clone()), length: Arc::default() }
    }

    /// The items at these places in the source's order, such as one part of a
    /// [`Split`](crate::tune::Split). A place that is named twice gives its item twice, and one
    /// past the end is an error.
    pub fn select(&self, rows: &[usize]) -> Self
    where
        T: Clone,
    {
        let mut rows = rows.to_vec();
        rows.sort_unstable();
        let (data, needed) = (self.clone(), rows.last().map_or(0, |last| last.saturating_add(1)));
        let rows = Arc::new(rows);
        let pick = sync::flat_map(move |(row, item): (usize, T)| {
            let from = rows.partition_point(|&other| other < row);
            std::iter::repeat_n(item, rows[from..].partition_point(|&other| other == row))
        });
        Self::checked(move || data.read(), needed).pipe(flow::enumerate() | pick | sync::ordered())
    }

    /// The number of items. Unless a reading has told already, this takes one.
    pub fn count(&self) -> Result<usize> {
        match self.length.get() {
            Some(&length) => Ok(length),
            None => self.read().into_iter().try_fold(0, |count, item| item.map(|_| count + 1)),
        }
    }
}

impl<T: Clone + Send + Sync + 'static> From<Vec<T>> for Dataset<T> {
    fn from(items: Vec<T>) -> Self {
        let (count, items) = (items.len(), Arc::new(items));
        let item = sync::map(move |index: usize| items[index].clone()).name("clone");
        let data = Self::new(move || (0..count) | item.clone());
        data.length.get_or_init(|| count);
        data
    }
}

impl<T> Clone for Dataset<T> {
    fn clone(&self) -> Self {
        Self { open: self.open.clone(), length: self.length.clone() }
    }
}

impl<T> fmt::Debug for Dataset<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dataset").finish_non_exhaustive()
    }
}

/// Passes items on, and fails at their end if their number is wrong.
struct LengthCheck<T> {
    length: Arc<OnceLock<usize>>,
    at_least: usize,
    items: PhantomData<fn() -> T>,
}

impl<T: 'static> Link for LengthCheck<T> {
    fn profile(&self) -> Profile {
        Profile::new("dataset", Role::Flow, Yield::One)
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        let check = Self { length: self.length.clone(), ..*self };
        Ok(AnyPull::new(Counting::<T> { upstream: upstream.typed(), context, check, count: 0 }))
    }
}

struct Counting<T> {
    upstream: BoxPull<T>,
    context: StepContext,
    check: LengthCheck<T>,
    count: usize,
}

impl<T> Pull<T> for Counting<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.upstream.pull(cx, out, demand)?;
        self.context.meter.count(out.len() - before, out.len() - before);
        self.count += out.len() - before;
        if flow != Flow::End {
            return Ok(flow);
        }
        let (count, at_least) = (self.count, self.check.at_least);
        let mistake = match *self.check.length.get_or_init(|| count) {
            first if first != count => format!(
                "the dataset gave {first} items at first and now {count}; \
                 its source must give the same each time it is read"
            ),
            _ if count < at_least => {
                format!("row {} is selected, but the dataset has {count} items", at_least - 1)
            }
            _ => return Ok(flow),
        };
        Err(self.context.scope.fail(Error::config(mistake)))
    }
}
