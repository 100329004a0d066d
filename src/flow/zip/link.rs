//! Checks and starts a `zip`.

use std::sync::Arc;

use super::pairing::Pairing;
use super::side::{Side, Sides};
use crate::branch::{Splitter, copy_to_all};
use crate::chain::Chain;
use crate::engine::{
    AnyPull, BoxOutlet, BoxPull, Meter, Profile, Role, Scope, StepContext, Window, Yield,
};
use crate::step::{Capacity, Link, Order, TrackOptions, Trackable, Tracker, tracked};
use crate::{Error, Result};

pub(super) struct Zip<T: Send + 'static, S> {
    label: &'static str,
    sides: Vec<Chain>,
    start_sides: fn(&mut Start<'_, T>) -> Result<S>,
}

/// Starts the sides of a zip, for a function that knows their types.
pub(super) struct Start<'a, T: Send + 'static> {
    sides: &'a [Chain],
    /// The input of each side that has not started.
    inputs: Vec<Option<BoxPull<T>>>,
    context: &'a StepContext,
    options: &'a TrackOptions,
}

impl<T: Send + 'static> Start<'_, T> {
    pub(super) fn sides(&self) -> usize {
        self.sides.len()
    }

    pub(super) fn side<U: 'static>(&mut self, index: usize) -> Result<Side<U>> {
        let (chain, zip) = (&self.sides[index], self.context);
        // Results can only be matched in bounded memory if an item's many come together.
        let (many, meter) = (chain.yields() == Yield::Many, zip.meter.inputs[index].clone());
        let context = StepContext { meter, ordered: zip.ordered || many, ..zip.clone() };
        let input = self.inputs[index].take().expect("a side starts once");
        Ok(Side::new(chain.trace(input, &context, self.options.clone())?, many))
    }
}

impl<T: Clone + Send + 'static, S: Sides> Zip<T, S> {
    pub(super) fn new(
        label: &'static str,
        sides: Vec<Chain>,
        start_sides: fn(&mut Start<'_, T>) -> Result<S>,
    ) -> Self {
        Self { label, sides, start_sides }
    }

    fn capacity(&self) -> Capacity {
        let sides = self.sides.iter().map(Chain::capacity);
        sides.fold(Capacity { items: 1, exact: true }, |all, side| Capacity {
            items: all.items.max(side.items),
            exact: all.exact && side.exact,
        })
    }

    fn start(
        &self,
        upstream: AnyPull,
        context: StepContext,
        track: Option<&TrackOptions>,
    ) -> Result<BoxOutlet<S::Row>> {
        let window = match self.capacity() {
            _ if context.env.serial => Window::fixed(1),
            Capacity { items, exact: true } => Window::fixed(items),
            Capacity { items, exact: false } => Window::adaptive(items, size_of::<(T, S::Row)>()),
        };
        let splitter = Splitter::<T>::in_lockstep(self.sides.len(), window, Box::new(copy_to_all));
        splitter.connect(upstream.typed(), context.clone());
        let options = &track.cloned().unwrap_or_default();
        let inputs =
            (0..self.sides.len()).map(|at| Some(Box::new(splitter.reader(at)) as _)).collect();
        let mut start = Start { sides: &self.sides, inputs, context: &context, options };
        let sides = (self.start_sides)(&mut start)?;
        let retire = move |items| splitter.retire(items);
        Ok(Box::new(Pairing::new(sides, context, track.is_some(), retire)))
    }
}

impl<T: Clone + Send + 'static, S: Sides> Link for Zip<T, S> {
    fn profile(&self) -> Profile {
        let many = self.sides.iter().all(|side| side.yields() == Yield::Many);
        let role = match self.sides.first() {
            Some(first) => Role::Zip { depth: first.depth() },
            None => Role::Flow,
        };
        Profile::new(self.label, role, if many { Yield::Many } else { Yield::One })
    }

    fn meter(&self, name: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        let sides = self.sides.iter().map(|side| side.attach(input.clone())).collect();
        let inputs = if self.sides.is_empty() { vec![input] } else { sides };
        Meter::new(Some(name), self.profile(), inputs)
    }

    fn check(&self, meter: &Arc<Meter>) -> Result<()> {
        if self.sides.is_empty() {
            return Err(Error::config("it has 0 steps, and needs at least 1"));
        }
        let mut sides = self.sides.iter().zip(&meter.inputs);
        sides.try_for_each(|(side, meter)| side.check_traced(meter, "a `zip`"))
    }

    fn order(&self) -> Order {
        let mixes = self.sides.iter().any(|side| side.order() == Order::Mixes);
        if mixes { Order::Mixes } else { Order::Keeps }
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        Ok(AnyPull::from_box(self.start(upstream, context, None)?))
    }

    fn trackable(&self) -> Option<&dyn Trackable> {
        Some(self)
    }
}

impl<T: Clone + Send + 'static, S: Sides> Trackable for Zip<T, S> {
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        _: &Scope,
        options: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        Ok(tracked(self.start(upstream, context, Some(options))?, tracker))
    }

    fn capacity(&self) -> Option<Capacity> {
        Some(self.capacity())
    }
}
