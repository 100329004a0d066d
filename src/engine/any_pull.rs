//! A running step whose item type is hidden.

use std::any::Any;
use std::sync::Arc;

use super::contract::Checked;
use super::metrics::Meter;
use super::probe::Probe;
use super::pull::{BoxPull, Pull};

/// A [`BoxPull`] whose item type is hidden, so that a plan can be a flat list of any length.
pub(crate) struct AnyPull {
    pull: Box<dyn Any + Send>,
    instrument: fn(Self, &Arc<Meter>) -> Self,
}

impl AnyPull {
    pub(crate) fn new<T: 'static>(pull: impl Pull<T> + 'static) -> Self {
        Self::from_box(Box::new(pull))
    }

    pub(crate) fn from_box<T: 'static>(pull: BoxPull<T>) -> Self {
        Self { pull: Box::new(pull), instrument: instrument::<T> }
    }

    /// Has its time kept in `meter`, if that is watched, and in a debug build its contract checked.
    pub(crate) fn instrumented(self, meter: &Arc<Meter>) -> Self {
        let needed = meter.is_watched() || cfg!(debug_assertions);
        if needed { (self.instrument)(self, meter) } else { self }
    }

    pub(crate) fn typed<T: 'static>(self) -> BoxPull<T> {
        *self.pull.downcast().expect("`|` only joins steps whose item types match")
    }
}

fn instrument<T: 'static>(pull: AnyPull, meter: &Arc<Meter>) -> AnyPull {
    let mut pull = pull.typed::<T>();
    if let Some(probe) = Probe::new(meter) {
        pull = Box::new(probe.on(pull));
    }
    if cfg!(debug_assertions) {
        pull = Box::new(Checked::new(pull, meter.name.clone()));
    }
    AnyPull::from_box(pull)
}
