//! A worker step whose failures are results, for the features that answer for each item.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use super::{Link, Node, Order, Step, WorkLink, kind};
use crate::Result;
use crate::engine::{
    AnyPull, BoxOutlet, Chunk, Demand, Mark, Meter, Profile, Pull, Pulled, Scope, StepContext,
};

/// What became of an item, which is named by its place in the step's input, from 0.
pub(crate) enum Event<U> {
    Result(u64, U),
    /// Follows the item's last result: it is done, or has failed after all its retries.
    End(u64, Result<()>),
}

impl<T: Send + 'static, U: Send + 'static, K: kind::Workers> Step<T, U, K> {
    /// The same step, with all its options, that goes on after an item fails. Before each pull,
    /// `unwanted` is called until it gives `None`, for the items whose results can stop.
    pub(crate) fn events_cut_by(self, unwanted: Unwanted) -> Step<T, Event<U>> {
        let step = self.skip_errors();
        let link = Arc::new(Events(step.link::<WorkLink<T, U>>().clone(), unwanted));
        Step::from_nodes(vec![Node { link, ..step.nodes[0].clone() }])
    }
}

type Unwanted = Arc<dyn Fn() -> Option<u64> + Send + Sync>;

struct Events<T, U>(WorkLink<T, U>, Unwanted);

impl<T: Send + 'static, U: Send + 'static> Link for Events<T, U> {
    fn profile(&self) -> Profile {
        self.0.profile()
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        let outlet = self.0.start(upstream.typed(), context, true)?;
        let (results, marks) = (Chunk::new(), VecDeque::new());
        Ok(AnyPull::new(Running { outlet, results, marks, unwanted: self.1.clone() }))
    }

    fn check(&self, meter: &Arc<Meter>) -> Result<()> {
        self.0.check(meter)
    }

    fn order(&self) -> Order {
        self.0.order()
    }
}

struct Running<U> {
    outlet: BoxOutlet<U>,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    unwanted: Unwanted,
}

impl<U: Send> Pull<Event<U>> for Running<U> {
    /// Gives the ends of the items on top of the results that were asked for.
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<Event<U>>, demand: Demand) -> Pulled {
        while let Some(seq) = (self.unwanted)() {
            self.outlet.cancel_item(seq);
        }
        let flow = self.outlet.pull(cx, &mut self.results, demand)?;
        self.outlet.take_marks(&mut self.marks);
        for Mark { seq, results, end } in self.marks.drain(..) {
            out.extend(
                self.results.by_ref().take(results).map(|result| Event::Result(seq, result)),
            );
            out.extend(end.map(|end| Event::End(seq, end)));
        }
        Ok(flow)
    }
}
