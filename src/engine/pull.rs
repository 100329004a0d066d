//! The one protocol between steps: "give me up to `n` items", answered with a chunk.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use super::probe::Probe;
use super::{Chunk, Meter, Stopped};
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
}

pub(crate) type Pulled = Result<Flow, Stopped>;
pub(crate) type BoxPull<T> = Box<dyn Pull<T>>;

/// What follows the items of one pull. Each may come with items or without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    /// Pull again. Without items, this lets the caller yield during a long barren stretch.
    More,
    /// The waker is called when there may be more. It never comes with a [loan](Demand::spare):
    /// only another pull returns one, and meanwhile it may come to fill a window that shrinks.
    Wait,
    /// That was all.
    End,
}

/// How many items a pull may give.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// How many the caller has room for: at least 1.
    pub(crate) want: usize,
    /// How many more it would borrow. The lender counts those as its own until the next pull,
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

/// A [`BoxPull`] whose item type is hidden, so that a plan can be a flat list of any length.
pub(crate) struct AnyPull {
    pull: Box<dyn Any + Send>,
    probe: fn(Self, Probe) -> Self,
}

impl AnyPull {
    pub(crate) fn new<T: 'static>(pull: impl Pull<T> + 'static) -> Self {
        Self::from_box(Box::new(pull))
    }

    pub(crate) fn from_box<T: 'static>(pull: BoxPull<T>) -> Self {
        Self { pull: Box::new(pull), probe: |this, probe| Self::new(probe.on(this.typed::<T>())) }
    }

    /// Has its time kept in `meter`, if that is watched.
    pub(crate) fn probed(self, meter: &Arc<Meter>) -> Self {
        match Probe::new(meter) {
            Some(probe) => (self.probe)(self, probe),
            None => self,
        }
    }

    pub(crate) fn typed<T: 'static>(self) -> BoxPull<T> {
        *self.pull.downcast().expect("`|` only joins steps whose item types match")
    }
}
