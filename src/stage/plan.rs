//! A pipeline that has not started: an origin, and a flat list of steps.

use std::sync::Arc;

use super::ending::Ending;
use crate::engine::{AnyPull, Env, Meter, Scope, StepContext, Stopped, runtime};
use crate::step::{Launcher, Node, Order};
use crate::{Error, Result};

/// Where a plan's items come from: a source, or other plans.
pub(crate) trait Origin: Send {
    /// Fails its scope if it cannot start.
    fn launch(self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped>;

    /// Finds `Config` errors before anything in the pipeline is started.
    fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Asks for items in the order of the source.
    fn order(&mut self) -> Result<()> {
        Ok(())
    }

    fn is_in_order(&self) -> bool {
        true
    }

    /// Says that the plan will be launched with [`Env::serial`].
    fn serial(&mut self) -> Result<()> {
        Ok(())
    }
}

pub(crate) struct Plan {
    origin: Box<dyn Origin>,
    origin_meter: Arc<Meter>,
    steps: Vec<(Node, Arc<Meter>)>,
    /// How many of the steps must keep order.
    ordered: usize,
    serial: bool,
    endings: Vec<Ending>,
    /// A mistake in building the plan, kept for the reader.
    flaw: Option<Error>,
}

impl Plan {
    pub(crate) fn new(origin: impl Origin + 'static, meter: Arc<Meter>) -> Self {
        Self {
            origin: Box::new(origin),
            origin_meter: meter,
            steps: Vec::new(),
            ordered: 0,
            serial: false,
            endings: Vec::new(),
            flaw: None,
        }
    }

    /// The last node of the plan's graph.
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        self.steps.last().map_or(&self.origin_meter, |(_, meter)| meter)
    }

    pub(crate) fn push(&mut self, node: Node) {
        let meter = node.attach(self.meter().clone());
        if node.link.order() == Order::Asks {
            let asked = self.order().map_err(|error| meter.blame(error));
            self.note(asked);
        }
        self.steps.push((node, meter));
    }

    fn note(&mut self, outcome: Result<()>) {
        self.flaw = self.flaw.take().or(outcome.err());
    }

    pub(crate) fn order(&mut self) -> Result<()> {
        self.ordered = self.steps.len();
        self.origin.order()
    }

    pub(crate) fn is_in_order(&self) -> bool {
        let keeps = |(node, _): &(Node, _)| node.link.order() != Order::Mixes;
        self.origin.is_in_order() && (self.serial || self.steps[self.ordered..].iter().all(keeps))
    }

    pub(crate) fn serial(&mut self) {
        self.serial = true;
        let asked = self.origin.serial();
        self.note(asked);
    }

    pub(crate) fn end_by(&mut self, ending: Ending) {
        self.endings.push(ending);
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.flaw.clone().map_or(Ok(()), Err)?;
        self.origin.check().map_err(|error| self.origin_meter.blame(error))?;
        let check = |(node, meter): &(Node, Arc<Meter>)| {
            node.link.check(meter).map_err(|error| meter.blame(error))
        };
        self.steps.iter().try_for_each(check)
    }

    /// Starts the plan in `scope`, which must be its own. It fails the scope if it cannot.
    pub(crate) fn launch(self, env: &Env, scope: &Scope) -> Result<AnyPull, Stopped> {
        runtime::notice_fork().and_then(|()| self.check()).map_err(|error| scope.fail(error))?;
        let mut env = env.clone();
        env.serial |= self.serial;
        env.may_drain |= self.endings.iter().any(Ending::may_drain);
        let context = |scope: &Scope, meter: &Arc<Meter>, ordered| StepContext {
            env: env.clone(),
            scope: scope.clone(),
            meter: meter.clone(),
            ordered,
        };

        let end = context(scope, self.meter(), false);
        self.endings.into_iter().try_for_each(|ending| ending.apply(&end))?;

        // The scope of the origin, then that of each step.
        let mut scopes = vec![scope.clone()];
        for (node, _) in self.steps.iter().rev() {
            let own = &scopes[scopes.len() - 1];
            scopes.push(if node.link.ends_upstream() { own.child() } else { own.clone() });
        }
        scopes.reverse();

        let mut pull = self.origin.launch(context(&scopes[0], &self.origin_meter, false))?;
        pull = pull.instrumented(&self.origin_meter);
        let mut launcher = Launcher::default();
        for (index, (node, meter)) in self.steps.iter().enumerate() {
            let context = context(&scopes[index + 1], meter, index < self.ordered);
            let next = self.steps.get(index + 1).map(|(next, _)| next);
            let launched = launcher.launch((node, next), pull, context.clone(), &scopes[index]);
            pull = launched.map_err(|error| context.fail(error))?.instrumented(meter);
        }
        Ok(pull)
    }
}
