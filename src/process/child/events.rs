//! Sends a worker's `tracing` events to the parent, unless it has a subscriber of its own.
//!
//! A process can set its global subscriber only once, and that is left to the user. So the one
//! here is the default of the worker's main thread alone, where it would hide a global one. It
//! therefore looks out for that, and steps aside.

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use tracing::dispatcher::{self, DefaultGuard};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::{Interest, NoSubscriber};
use tracing::{Dispatch, Metadata, Subscriber};
use tracing_core::span::Current;

use crate::process::transport::{Event, FieldValue, Notice, Notifier, Origin};

pub(super) struct Forwarding {
    forwarder: Arc<Forwarder>,
    _default: DefaultGuard,
    /// While there is only one, `tracing` turns a callsite off for good if a thread without a
    /// subscriber is the first to reach it.
    _second: Dispatch,
}

impl Forwarding {
    /// `None` if the program wants no events, or this process has a subscriber already.
    pub(super) fn start(max_level: &str, notifier: Arc<Notifier>) -> Option<Self> {
        let max_level = max_level.parse().ok().filter(|&level| level != LevelFilter::OFF)?;
        if current_subscriber().is_some() {
            return None;
        }
        let may_have_own = AtomicBool::new(false);
        let forwarder =
            Arc::new(Forwarder { max_level, notifier, may_have_own, own: OnceLock::new() });
        let default = dispatcher::set_default(&Dispatch::new(forwarder.clone()));
        let second = Dispatch::new(forwarder.clone());
        forwarder.may_have_own.store(false, Relaxed);
        Some(Self { forwarder, _default: default, _second: second })
    }

    /// Once it is, dropping this gives the thread the worker's own subscriber directly.
    pub(super) fn is_superseded(&self) -> bool {
        self.forwarder.own().is_some()
    }
}

fn current_subscriber() -> Option<Dispatch> {
    Some(dispatcher::get_default(Dispatch::clone)).filter(|dispatch| !dispatch.is::<NoSubscriber>())
}

struct Forwarder {
    max_level: LevelFilter,
    notifier: Arc<Notifier>,
    /// A subscriber has been made since the last look.
    may_have_own: AtomicBool,
    own: OnceLock<Dispatch>,
}

impl Forwarder {
    fn own(&self) -> Option<&Dispatch> {
        if self.own.get().is_none() && self.may_have_own.swap(false, Relaxed) {
            // Only a thread that has no default of its own can see the global one.
            let looking = std::thread::Builder::new().spawn(current_subscriber);
            if let Some(own) = looking.ok().and_then(|thread| thread.join().ok().flatten()) {
                let _ = self.own.set(own);
            }
        }
        self.own.get()
    }

    fn wants(&self, metadata: &Metadata<'_>) -> bool {
        !metadata.is_span() && *metadata.level() <= self.max_level
    }

    /// Spans are only ever enabled by the worker's own subscriber.
    fn for_span<R>(&self, f: impl FnOnce(&Dispatch) -> R) -> Option<R> {
        self.own.get().map(f)
    }
}

impl Subscriber for Forwarder {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.wants(metadata) { Interest::sometimes() } else { Interest::never() }
    }

    /// `tracing` asks every subscriber for this whenever another is made.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.may_have_own.store(true, Relaxed);
        Some(self.max_level)
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.own().map_or_else(|| self.wants(metadata), |own| own.enabled(metadata))
    }

    fn event(&self, event: &tracing::Event<'_>) {
        if let Some(own) = self.own() {
            return own.event(event);
        }
        let metadata = event.metadata();
        let origin = Origin {
            name: metadata.name().into(),
            target: metadata.target().into(),
            level: metadata.level().as_str().into(),
            module: metadata.module_path().map(Into::into),
            file: metadata.file().map(Into::into),
            line: metadata.line(),
            fields: metadata.fields().iter().map(|field| field.name().into()).collect(),
        };
        let mut values = Values(origin.fields.iter().map(|_| None).collect());
        event.record(&mut values);
        self.notifier.post(&Notice::Event(Event { origin, values: values.0 }));
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        self.own().map_or(Id::from_u64(u64::MAX), |own| own.new_span(span))
    }

    fn record(&self, span: &Id, values: &Record<'_>) {
        self.for_span(|own| own.record(span, values));
    }

    fn record_follows_from(&self, span: &Id, follows: &Id) {
        self.for_span(|own| own.record_follows_from(span, follows));
    }

    fn enter(&self, span: &Id) {
        self.for_span(|own| own.enter(span));
    }

    fn exit(&self, span: &Id) {
        self.for_span(|own| own.exit(span));
    }

    fn clone_span(&self, span: &Id) -> Id {
        self.for_span(|own| own.clone_span(span)).unwrap_or_else(|| span.clone())
    }

    fn try_close(&self, span: Id) -> bool {
        self.for_span(|own| own.try_close(span)).unwrap_or(false)
    }

    fn current_span(&self) -> Current {
        self.for_span(Dispatch::current_span).unwrap_or_else(Current::none)
    }
}

struct Values(Vec<Option<FieldValue>>);

impl Values {
    fn set(&mut self, field: &Field, value: FieldValue) {
        if let Some(slot) = self.0.get_mut(field.index()) {
            *slot = Some(value);
        }
    }
}

impl Visit for Values {
    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field, FieldValue::Bool(value));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field, FieldValue::Signed(value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field, FieldValue::Unsigned(value));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.set(field, FieldValue::Float(value));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field, FieldValue::Text(value.into()));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.set(field, FieldValue::Formatted(format!("{value:?}")));
    }
}
