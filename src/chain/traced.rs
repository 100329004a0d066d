//! A chain of worker steps, as one step that says what stems from which item.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Waker};

use super::lineage::Lineage;
use super::steps::Chain;
use crate::engine::{
    AnyPull, BoxOutlet, BoxPull, Chunk, Demand, Mark, Meter, Mutex, Outlet, Pull, Pulled,
    StepContext, Yield,
};
use crate::step::{Capacity, Node, Order, TrackOptions, Tracker};
use crate::{Error, Result};

fn capacity(node: &Node) -> Option<Capacity> {
    node.link.trackable()?.capacity()
}

impl Chain {
    /// How many items keep all of the steps busy.
    pub(crate) fn capacity(&self) -> Capacity {
        self.nodes().filter_map(capacity).fold(Capacity { items: 0, exact: true }, |sum, step| {
            Capacity { items: sum.items.saturating_add(step.items), exact: sum.exact && step.exact }
        })
    }

    /// Like [`check`](Self::check), for a chain that is to be [traced](Self::trace).
    pub(crate) fn check_traced(&self, last: &Arc<Meter>, outer: &str) -> Result<()> {
        self.check(last, outer)?;
        let has_workers = self.nodes().any(|node| capacity(node).is_some());
        let fits =
            |node| capacity(node).is_some() || has_workers && node.link.order() == Order::Asks;
        match self.nodes().zip(&self.meters(last)[1..]).find(|(node, _)| !fits(node)) {
            Some((_, meter)) => Err(meter.blame(Error::config(format!(
                "{outer} must know which result stems from which item, and only worker steps and \
                 `zip` can say"
            )))),
            None => Ok(()),
        }
    }

    /// Starts the chain. An item's last mark comes when all that stems from it has ended, and has
    /// the first error among those.
    pub(crate) fn trace<T: 'static, U: 'static>(
        &self,
        upstream: BoxPull<T>,
        context: &StepContext,
        options: TrackOptions,
    ) -> Result<BoxOutlet<U>> {
        let steps = self.nodes().filter(|node| capacity(node).is_some());
        let many: Vec<_> = steps.map(|node| node.link.profile().yields == Yield::Many).collect();
        let (last, wakers) = (many.len() - 1, vec![None; many.len()]);
        let shared = Arc::new(Mutex::new(Shared { lineage: Lineage::new(many), wakers }));
        let mut steps = 0..;
        let tracker = || {
            let step = steps.next().unwrap_or_default();
            Box::new(StepTracker { shared: shared.clone(), step, last }) as _
        };
        let (upstream, scopes) = (AnyPull::from_box(upstream), self.scopes(&context.scope));
        let last = self.launch(upstream, context, &scopes, options, tracker)?.typed();
        Ok(Box::new(Traced { last, shared, marks: VecDeque::new() }))
    }
}

struct Shared {
    lineage: Lineage,
    /// Of whoever last pulled each step. The last is the chain's consumer.
    wakers: Vec<Option<Waker>>,
}

struct StepTracker {
    shared: Arc<Mutex<Shared>>,
    step: usize,
    last: usize,
}

impl Tracker for StepTracker {
    fn record(&mut self, marks: &mut VecDeque<Mark>, waker: &Waker, cancel: &mut Vec<u64>) {
        let mut shared = self.shared.lock();
        let Shared { lineage, wakers } = &mut *shared;
        marks.iter_mut().for_each(|mark| lineage.record(self.step, mark));
        cancel.append(lineage.cancellations(self.step));
        let known = wakers[self.step].as_ref().is_some_and(|old| old.will_wake(waker));
        let old = if known { None } else { wakers[self.step].replace(waker.clone()) };
        // An item that ends before the last step gives the consumer nothing else to wake for.
        let has_ended = self.step < self.last && !lineage.marks().is_empty();
        let consumer = wakers[self.last].take_if(|_| has_ended);
        drop(shared);
        drop(old);
        consumer.into_iter().for_each(Waker::wake);
    }
}

struct Traced<U> {
    last: BoxPull<U>,
    shared: Arc<Mutex<Shared>>,
    marks: VecDeque<Mark>,
}

impl<U> Pull<U> for Traced<U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        let flow = self.last.pull(cx, out, demand)?;
        self.marks.append(self.shared.lock().lineage.marks());
        Ok(flow)
    }
}

impl<U> Outlet<U> for Traced<U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        marks.append(&mut self.marks);
    }

    /// Each step hears of it at its next pull.
    fn cancel_item(&mut self, seq: u64) {
        let mut shared = self.shared.lock();
        let Shared { lineage, wakers } = &mut *shared;
        lineage.cancel(seq);
        let due = wakers.iter_mut().enumerate();
        let due = due.filter(|(step, _)| !lineage.cancellations(*step).is_empty());
        let due: Vec<_> = due.filter_map(|(_, waker)| waker.take()).collect();
        drop(shared);
        due.into_iter().for_each(Waker::wake);
    }
}
