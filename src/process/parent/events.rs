//! Gives a worker's `tracing` events to the program's subscriber.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};

use tracing::callsite::{Callsite, Identifier};
use tracing::field::{FieldSet, Value, display};
use tracing::metadata::Kind;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata};

use crate::process::transport::{Event, FieldValue, Origin};

/// `tracing` takes an event's fields as an array. Those past this many are left out.
const MAX_FIELDS: usize = 64;

/// A program has only so many places that log. A worker that names more has damaged its memory.
const MAX_ORIGINS: usize = 100_000;

/// Emits `event` under its own target and level, with one more field: the step's name.
pub(super) fn emit(event: Event, step: &str) {
    let Some(metadata) = metadata_of(&event.origin) else { return };
    tracing::dispatcher::get_default(|dispatch| {
        if !dispatch.enabled(metadata) {
            return;
        }
        let values: Vec<_> =
            event.values.iter().map(|value| value.as_ref().map(as_value)).collect();
        let fields: Vec<_> = metadata.fields().iter().collect();
        let Some((last, own)) = fields.split_last() else { return };
        let mut pairs = [(last, None::<&dyn Value>); MAX_FIELDS];
        for (pair, (field, value)) in pairs.iter_mut().zip(own.iter().zip(&values)) {
            *pair = (field, value.as_deref());
        }
        pairs[MAX_FIELDS - 1].1 = Some(&step);
        dispatch.event(&tracing::Event::new(metadata, &metadata.fields().value_set(&pairs)));
    });
}

fn as_value(value: &FieldValue) -> Box<dyn Value + '_> {
    match value {
        FieldValue::Bool(value) => Box::new(value),
        FieldValue::Signed(value) => Box::new(value),
        FieldValue::Unsigned(value) => Box::new(value),
        FieldValue::Float(value) => Box::new(value),
        FieldValue::Text(value) => Box::new(value),
        FieldValue::Formatted(value) => Box::new(display(value)),
    }
}

#[derive(Default)]
struct WorkerCallsite(OnceLock<Metadata<'static>>);

impl Callsite for WorkerCallsite {
    fn set_interest(&self, _: Interest) {}

    fn metadata(&self) -> &Metadata<'_> {
        self.0.get().expect("it is set before the callsite is registered")
    }
}

/// Metadata must be static, so that of each origin is made once and kept for good.
fn metadata_of(origin: &Origin) -> Option<&'static Metadata<'static>> {
    static KNOWN: LazyLock<Mutex<HashMap<Origin, &'static Metadata<'static>>>> =
        LazyLock::new(Mutex::default);

    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(metadata) = known.get(origin) {
        return Some(metadata);
    }
    let level = origin.level.parse::<Level>().ok().filter(|_| known.len() < MAX_ORIGINS)?;
    let keep = |text: &String| -> &'static str { text.clone().leak() };
    // An event that has a `step` of its own, as in training, keeps it.
    let step = if origin.fields.iter().any(|name| name == "step") { "pipeln.step" } else { "step" };
    let names: Vec<_> = origin.fields.iter().take(MAX_FIELDS - 1).map(keep).chain([step]).collect();
    let callsite: &'static WorkerCallsite = Box::leak(Box::default());
    let metadata = callsite.0.get_or_init(|| {
        let (file, module) = (origin.file.as_ref().map(keep), origin.module.as_ref().map(keep));
        let fields = FieldSet::new(names.leak(), Identifier(callsite));
        Metadata::new(
            keep(&origin.name),
            keep(&origin.target),
            level,
            file,
            origin.line,
            module,
            fields,
            Kind::EVENT,
        )
    });
    known.insert(origin.clone(), metadata);
    drop(known);
    tracing::callsite::register(callsite);
    Some(metadata)
}
