//! How a step runs inside another, which follows its items: a side of a `zip`, the step of a
//! `recurse` or of a service.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Waker};

use crate::Result;
use crate::engine::{
    AnyPull, BoxOutlet, BoxPull, Chunk, Demand, Flow, Mark, Meter, Outlet, Pull, Pulled, Scope,
    StepContext,
};

/// A step that can tell a [`Tracker`] what becomes of its items.
pub(crate) trait Trackable {
    /// Like `Link::launch`.
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
        options: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull>;

    /// Set if the step's marks name the item that they are of. Otherwise they only count.
    fn capacity(&self) -> Option<Capacity> {
        None
    }
}

/// How many items a step must be given at once to keep its workers busy.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    pub(crate) items: usize,
    /// The step promises to hold no more.
    pub(crate) exact: bool,
}

/// Hears of one step's items.
pub(crate) trait Tracker: Send {
    /// Takes the marks of a pull that was made with `waker`, and adds to `cancel` the items of
    /// which no more results are needed.
    fn record(&mut self, marks: &mut VecDeque<Mark>, waker: &Waker, cancel: &mut Vec<u64>);
}

/// What the outer step asks of the steps inside it.
#[derive(Clone, Default)]
pub(crate) struct TrackOptions {
    /// A failed item does not stop the pipeline. Its last mark has the error.
    pub(crate) skip_errors: bool,
    /// Says whether the item at this place in the input should still begin.
    pub(crate) wanted: Option<Arc<dyn Fn(u64) -> bool + Send + Sync>>,
    pub(crate) cycle: Option<Arc<dyn Cycle>>,
}

/// The `recurse` around a step that gathers items, which may be waiting for their own results.
pub(crate) trait Cycle: Send + Sync {
    /// Says that the step holds `now` items in place of `before`, and asks whether it must give
    /// them up because no others can come. If not, `waker` is called when it must.
    fn is_stalled(&self, before: usize, now: usize, waker: &Waker) -> bool;
}

/// The pull of a step whose marks go to `tracker`.
pub(crate) fn tracked<U: 'static>(outlet: BoxOutlet<U>, tracker: Box<dyn Tracker>) -> AnyPull {
    AnyPull::new(Tracked { outlet, tracker, marks: VecDeque::new(), cancel: Vec::new() })
}

/// The same for a step that makes no marks. They are made from what its meter counts.
pub(crate) fn counted<U: 'static>(
    pull: BoxPull<U>,
    meter: Arc<Meter>,
    tracker: Box<dyn Tracker>,
) -> AnyPull {
    tracked(Box::new(Counted { pull, meter, finished: 0, results: 0 }), tracker)
}

struct Tracked<U> {
    outlet: BoxOutlet<U>,
    tracker: Box<dyn Tracker>,
    marks: VecDeque<Mark>,
    cancel: Vec<u64>,
}

impl<U> Pull<U> for Tracked<U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        let flow = self.outlet.pull(cx, out, demand)?;
        self.outlet.take_marks(&mut self.marks);
        self.tracker.record(&mut self.marks, cx.waker(), &mut self.cancel);
        self.marks.clear();
        if self.cancel.is_empty() || flow == Flow::End {
            return Ok(flow);
        }
        self.cancel.drain(..).for_each(|seq| self.outlet.cancel_item(seq));
        // A step without workers ends those items only inside a pull.
        Ok(Flow::More)
    }
}

struct Counted<U> {
    pull: BoxPull<U>,
    meter: Arc<Meter>,
    /// The finished items that have had their marks, and the results that have not.
    finished: u64,
    results: usize,
}

impl<U> Pull<U> for Counted<U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.pull.pull(cx, out, demand);
        self.results += out.len() - before;
        flow
    }
}

impl<U> Outlet<U> for Counted<U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        let (finished, results) = (self.meter.finished.get(), std::mem::take(&mut self.results));
        marks.extend((results > 0).then_some(Mark { seq: self.finished, results, end: None }));
        let ends = (self.finished..finished).map(|seq| Mark { seq, results: 0, end: Some(Ok(())) });
        marks.extend(ends);
        self.finished = finished;
    }

    /// Marks that only count name no item, so nobody asks.
    fn cancel_item(&mut self, _: u64) {}
}
