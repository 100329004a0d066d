//! [`Stage`]: a plan until it is first read, and then a running pipeline.

mod ending;
mod ops;
mod plan;
mod read;
mod reader;
mod single;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::runtime::Handle;

pub(crate) use plan::{Origin, Plan};
pub use read::{Collect, IntoIter};
pub use single::Single;

use crate::Step;
use crate::engine::Meter;
use ending::Ending;
use reader::Reader;

/// A source with steps attached.
///
/// | To | Write |
/// |---|---|
/// | add a step | `stage \| step`, or [`pipe`](Self::pipe) |
/// | read as results come | any `StreamExt` method, or a `for` loop |
/// | read it all | `stage.await`, or [`wait`](Self::wait) |
///
/// ```
/// use pipeln::prelude::*;
///
/// let stage = (1..=3) | thread::map(|x: u32| x * 10).workers(2) | sync::ordered();
/// for result in stage {
///     println!("{}", result?);
/// }
/// # Ok::<(), pipeln::Error>(())
/// ```
///
/// # Starting
///
/// Nothing is read, run or spawned before the first read, which fixes the runtime: the caller's
/// if the stage is polled inside tokio, and otherwise one that the library shares among its
/// stages. From then on workers go on while the reader is away, up to their bounds.
///
/// # Errors
///
/// The first error, from any step or the source, stops the pipeline. It overtakes unread
/// results; the reader gets it once, and then the end.
///
/// # Cancel safety
///
/// Cancelling `next()` loses no item. Dropping the stage cancels the pipeline and does not wait
/// for it: `on_done` hooks get the [`grace`](Self::grace) period, and then processes are killed, tasks are
/// cancelled and threads are left to finish on their own.
#[must_use = "a stage does nothing until it is read"]
pub struct Stage<T> {
    /// Exactly one of the two is set.
    plan: Option<Box<Plan>>,
    reader: Option<Box<Reader<T>>>,
}

impl<T: Send + 'static> Stage<T> {
    /// `plan` must end in `T`s.
    pub(crate) fn from_plan(plan: Plan) -> Self {
        Self { plan: Some(Box::new(plan)), reader: None }
    }

    pub(crate) fn into_plan(self) -> Plan {
        match (self.plan, self.reader) {
            (Some(plan), _) => *plan,
            (_, Some(reader)) => {
                let meter = reader.meter.clone();
                Plan::new(*reader, meter)
            }
            (None, None) => unreachable!("a stage is a plan or a reader"),
        }
    }

    /// Starts the pipeline if need be, on `runtime()` or else the shared one.
    #[inline]
    fn reader(&mut self, runtime: fn() -> Option<Handle>) -> &mut Reader<T> {
        let plan = &mut self.plan;
        self.reader.get_or_insert_with(|| {
            let plan = plan.take().expect("a stage is a plan or a reader");
            Box::new(Reader::launch(*plan, runtime()))
        })
    }

    /// Attaches a step. The same as `stage | step`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = pipeln::from_iter(1..4).pipe(thread::map(|x| x * 2));
    /// assert_eq!(stage.wait()?, [2, 4, 6]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn pipe<U: Send + 'static, K>(self, step: Step<T, U, K>) -> Stage<U> {
        let mut plan = self.into_plan();
        step.nodes.into_iter().for_each(|node| plan.push(node));
        Stage::from_plan(plan)
    }

    /// When `future` ends, whatever its output: reads no more input, finishes what is inside,
    /// and ends normally.
    ///
    /// On a branch, it ends the input of the other branches too, so no item is lost between them.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use tokio_util::sync::CancellationToken;
    ///
    /// let token = CancellationToken::new();
    /// let stage = ((0..) | thread::map(|x: u64| x)).stop_on(token.clone().cancelled_owned());
    /// for x in stage {
    ///     if x? == 10 {
    ///         token.cancel(); // or pass `tokio::signal::ctrl_c()`
    ///     }
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn stop_on(self, future: impl Future + Send + 'static) -> Self {
        self.end_by(Ending::Drain(future.map(drop).boxed()))
    }

    /// When `future` ends, whatever its output: no step begins another item or attempt. Those that
    /// are running finish and are checkpointed, `on_done` runs, and the reader gets
    /// [`Cancelled`](crate::ErrorKind::Cancelled). Beside [`stop_on`](Self::stop_on), it is the
    /// second Ctrl-C.
    ///
    /// A `flat_map` without a checkpoint ends at its next result. Dropping the stage gives up on
    /// the items that are still running.
    ///
    /// ```
    /// use pipeln::{ErrorKind, prelude::*};
    /// use std::time::Duration;
    ///
    /// let deadline = async { tokio::time::sleep(Duration::from_millis(10)).await };
    /// let stage = ((0..) | thread::each(|_: u64| ())).cancel_on(deadline);
    /// assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    /// ```
    pub fn cancel_on(self, future: impl Future + Send + 'static) -> Self {
        self.end_by(Ending::Cancel(future.map(drop).boxed()))
    }

    /// How long `on_done` hooks and running functions may take after an error or a drop, in place
    /// of half a second for the hooks alone. The reader gets the error as soon as they have ended.
    ///
    /// With `Duration::MAX`, no step's function is still running by then. A source's iterator may
    /// be, since it can block for ever.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let folder = tempfile::tempdir()?;
    /// let path = folder.path().to_owned();
    /// let write = thread::try_each(move |name: &str| std::fs::write(path.join(name), "text"));
    /// let stage = ["a", "no/such/folder", "b"] | write.workers(3);
    /// assert!(stage.grace(Duration::MAX).wait().is_err());
    /// folder.close()?; // Nothing is writing there any more.
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn grace(self, period: Duration) -> Self {
        self.end_by(Ending::Grace(period))
    }

    fn end_by(mut self, ending: Ending) -> Self {
        match (&mut self.plan, &mut self.reader) {
            (Some(plan), _) => plan.end_by(ending),
            (_, Some(reader)) => reader.end_by(ending),
            (None, None) => unreachable!("a stage is a plan or a reader"),
        }
        self
    }

    /// Starts the pipeline now, on the library's shared runtime, so that it works ahead of the
    /// first read.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = ((0..3) | thread::map(|x: u32| x + 1)).start();
    /// // Something else happens here, while the workers are busy.
    /// assert_eq!(stage.wait()?, [1, 2, 3]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn start(mut self) -> Self {
        self.reader(|| None);
        self
    }

    /// For debugging: runs every step, `process` too, with one worker on the reader's thread.
    ///
    /// Breakpoints and backtraces then work as in a loop. Timeouts of blocking functions are
    /// reported afterwards, and a crash is the program's.
    ///
    /// # Errors
    ///
    /// `Config`, if the stage has started, if it is one branch and the others are not serial, or
    /// if it is read from a second thread while it holds a worker's state or a `flat_map`'s
    /// iterator, which need not be `Send`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = (0..2) | thread::map(|_: u32| std::thread::current().id()).workers(8);
    /// assert_eq!(stage.serial().wait()?, [std::thread::current().id(); 2]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn serial(self) -> Self {
        let mut plan = self.into_plan();
        plan.serial();
        Self::from_plan(plan)
    }
}

impl<T> Stage<T> {
    pub(crate) fn has_started(&self) -> bool {
        self.reader.is_some()
    }

    /// The last node of the pipeline's graph.
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        let planned = self.plan.as_ref().map(|plan| plan.meter());
        let meter = planned.or(self.reader.as_ref().map(|reader| &reader.meter));
        meter.expect("a stage is a plan or a reader")
    }
}

impl<T> fmt::Debug for Stage<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Stage({})", crate::monitor::chain(self.meter()))
    }
}
