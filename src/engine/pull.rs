//! The one protocol between steps: "give me up to `n` items", answered with a chunk.

use std::any::Any;
use std::collections::VecDeque;
use std::task::Context;

use super::chunk::Chunk;
use super::scheduler::Flow;
use super::scope::Stopped;
use crate::Error;

/// A running source or step, seen from downstream.
pub(crate) trait Pull<T>: Send {
    /// Appends the items that are ready, if any, to `out`, and says what to do next.
    ///
    /// Errors do not travel here but through the [`Scope`](super::Scope), so that they overtake
    /// everything. After `End` or `Stopped` there must be no further call.
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled;

    /// The next item, if it is at hand: the short way for a step that may only run one item for
    /// each read. After `None` the caller looks at its scope, and then pulls.
    fn next_now(&mut self) -> Option<T> {
        None
    }

    /// Whether a pull makes its items on the calling thread, from data that is at hand. Each worker
    /// is then best left to pull its own.
    fn makes_items(&self) -> bool {
        false
    }

    /// What a step of the same kind needs to join this one, if it is the direct consumer.
    fn joint(&self) -> Option<&dyn Any> {
        None
    }
}

pub(crate) type Pulled = Result<Flow, Stopped>;
pub(crate) type BoxPull<T> = Box<dyn Pull<T>>;

/// How many items a pull may give.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// How many the caller has room for: at least 1.
    pub(crate) want: usize,
    /// How many more it would read ahead. Upstream counts those as its own until the next pull,
    /// which is how chunks reach a caller that has no bound of its own, such as the reader.
    pub(crate) spare: usize,
    /// No exact bound applies downstream, so the user's code may run for `spare` items too.
    pub(crate) greedy: bool,
    /// The caller is a blocking reader with nothing else to look after.
    pub(crate) may_block: bool,
}

impl Demand {
    pub(crate) const fn exactly(want: usize) -> Self {
        Self { want, spare: 0, greedy: false, may_block: false }
    }

    /// How many items the user's code may be run for.
    #[inline]
    pub(crate) fn most(self) -> usize {
        if self.greedy { self.with_spare() } else { self.want }
    }

    #[inline]
    pub(crate) fn with_spare(self) -> usize {
        self.want.saturating_add(self.spare)
    }
}

/// A running worker step, which can also say what stems from which item.
pub(crate) trait Outlet<U>: Pull<U> {
    /// Moves out the marks for all that was pulled so far. Only a traced step makes any.
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>);

    /// Says that no more results of item `seq` are needed, so an endless `flat_map` can move on.
    /// Any number of items can be cancelled at once.
    fn cancel_item(&mut self, seq: u64);

    /// After a stop, appends the results that were never pulled, if the step was set up to keep
    /// them. They have marks like any others.
    #[cfg(feature = "checkpoint")]
    fn salvage(&mut self, _out: &mut Chunk<U>) {}
}

pub(crate) type BoxOutlet<U> = Box<dyn Outlet<U>>;

/// Accounts for the next `results` results of a traced step.
#[derive(Debug)]
pub(crate) struct Mark {
    /// The item that they stem from, by its place in the step's input.
    pub(crate) seq: u64,
    pub(crate) results: usize,
    /// Set on an item's last mark: it is done, or it was dropped for this error.
    pub(crate) end: Option<Result<(), Error>>,
}
