//! A chain's steps: their nodes in the graph, their checks, and their start.

use std::sync::Arc;

use crate::engine::{AnyPull, Meter, Profile, Role, Scope, StepContext, Yield};
use crate::step::{Node, Order, TrackOptions, Tracker};
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Chain {
    /// Each with the number of nodes that it adds to the graph, along their first inputs.
    steps: Vec<(Node, usize)>,
}

impl Chain {
    pub(crate) fn new(nodes: impl IntoIterator<Item = Node>) -> Self {
        let source = Meter::new(None, Profile::new("", Role::Source, Yield::One), Vec::new());
        let with_depth = |node: Node| {
            let depth = node.attach(source.clone()).first_inputs().count();
            (node, depth)
        };
        Self { steps: nodes.into_iter().map(with_depth).collect() }
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.steps.iter().map(|(node, _)| node)
    }

    /// How many first inputs lead from the chain's last node to its input.
    pub(crate) fn depth(&self) -> usize {
        self.steps.iter().map(|(_, depth)| depth).sum()
    }

    /// Makes the steps' nodes in the graph, and gives the last.
    pub(crate) fn attach(&self, input: Arc<Meter>) -> Arc<Meter> {
        self.nodes().fold(input, |input, node| node.attach(input))
    }

    /// The node of the chain's input and then those of its steps, given the last.
    pub(crate) fn meters(&self, last: &Arc<Meter>) -> Vec<Arc<Meter>> {
        let mut meters = vec![last.clone()];
        for (_, depth) in self.steps.iter().rev() {
            let input = meters[meters.len() - 1].first_inputs().nth(depth - 1).cloned();
            meters.extend(input);
        }
        meters.reverse();
        meters
    }

    pub(crate) fn yields(&self) -> Yield {
        let many = self.nodes().any(|node| node.link.profile().yields == Yield::Many);
        if many { Yield::Many } else { Yield::One }
    }

    /// Whether it mixes its items up, when nothing after it asks for order.
    pub(crate) fn order(&self) -> Order {
        let last =
            self.nodes().map(|node| node.link.order()).filter(|order| *order != Order::Keeps);
        if last.last() == Some(Order::Mixes) { Order::Mixes } else { Order::Keeps }
    }

    /// Finds the steps' `Config` errors, and refuses those that cannot run inside `outer`.
    pub(crate) fn check(&self, last: &Arc<Meter>, outer: &str) -> Result<()> {
        let check = |node: &Node, meter: &Arc<Meter>| {
            node.link.check(meter)?;
            if node.link.profile().yields == Yield::Last {
                let cause = "a fold gives its result only after its last item";
                return Err(Error::config(format!("{cause}, so it cannot be inside {outer}")));
            }
            Ok(())
        };
        let meters = self.meters(last);
        let mut steps = self.nodes().zip(&meters[1..]);
        steps.try_for_each(|(node, meter)| check(node, meter).map_err(|error| meter.blame(error)))
    }

    /// The scope of the chain's input and then those of its steps, given that of its end.
    pub(crate) fn scopes(&self, end: &Scope) -> Vec<Scope> {
        let mut scopes = vec![end.clone()];
        for (node, _) in self.steps.iter().rev() {
            let own = &scopes[scopes.len() - 1];
            scopes.push(if node.link.ends_upstream() { own.child() } else { own.clone() });
        }
        scopes.reverse();
        scopes
    }

    /// Starts the steps, in their [`scopes`](Self::scopes). `context` is that of the last.
    ///
    /// Each step gets the next `tracker`, but for `ordered()`, which passes every item on in its
    /// place. The first is asked which items are [wanted](TrackOptions::wanted).
    pub(crate) fn launch(
        &self,
        mut pull: AnyPull,
        context: &StepContext,
        scopes: &[Scope],
        mut options: TrackOptions,
        mut tracker: impl FnMut() -> Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        let asks = self.steps.iter().rposition(|(node, _)| node.link.order() == Order::Asks);
        let meters = self.meters(&context.meter);
        for (index, (node, meter)) in self.nodes().zip(&meters[1..]).enumerate() {
            let context = StepContext {
                meter: meter.clone(),
                scope: scopes[index + 1].clone(),
                ordered: context.ordered || asks.is_some_and(|asks| index < asks),
                ..context.clone()
            };
            let launched = match node.link.trackable() {
                Some(step) => {
                    let own = TrackOptions { wanted: options.wanted.take(), ..options.clone() };
                    step.launch_tracked(pull, context, &scopes[index], &own, tracker())
                }
                None => node.link.launch(pull, context, &scopes[index]),
            };
            pull = launched.map_err(|error| meter.blame(error))?.instrumented(meter);
        }
        Ok(pull)
    }
}
