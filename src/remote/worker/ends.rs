//! The source before a served step, and the step after it.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Context;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::broker_loop;
use super::shared::Shared;
use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, Meter, Profile, Pull, Pulled, Role, Scope, StepContext,
    Yield, wake_fn,
};
use crate::remote::job;
use crate::remote::nats::Broker;
use crate::remote::wire::{self, Ending};
use crate::step::{Event, Link};
use crate::{Result, Stage};

/// The most results that are encoded at once.
const MAX_PULL: usize = 256;

/// Gives the step an item whenever one of its workers is free, so that none waits inside it.
pub(super) fn source<T: DeserializeOwned + Send + 'static>(shared: Arc<Shared>) -> Stage<T> {
    crate::source::source("broker", (0, None), move |context| {
        let theirs = shared.clone();
        context.scope.on_drain(wake_fn(move || {
            theirs.source.wake();
            theirs.broker_loop.notify_one();
        }));
        Ok(Source { shared, context })
    })
}

struct Source {
    shared: Arc<Shared>,
    context: StepContext,
}

impl<T: DeserializeOwned + Send + 'static> Pull<T> for Source {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let Shared { in_flight, broker_loop, source, .. } = &*self.shared;
        source.register(cx.waker());
        if self.context.scope.is_draining() {
            return Ok(Flow::End);
        }
        let (mut flow, before, now) = (Flow::More, out.len(), Instant::now());
        while out.len() - before < demand.want {
            let Some((ticket, bytes)) = in_flight.lock().admit(now) else {
                flow = Flow::Wait;
                break;
            };
            match wire::decode("an item", &bytes) {
                Ok(item) => {
                    let wanted = in_flight.lock().start(ticket, now).is_some();
                    out.extend(wanted.then_some(item));
                }
                Err(error) => in_flight.lock().end(ticket, Ending::failed(&error), now),
            }
        }
        if in_flight.lock().has_news() {
            broker_loop.notify_one();
        }
        Ok(flow)
    }
}

/// Starts the broker loop, and hands it the step's results.
pub(super) struct SinkLink<U> {
    broker: Arc<Broker>,
    job: &'static str,
    shared: Arc<Shared>,
    results: PhantomData<fn(U)>,
}

impl<U> SinkLink<U> {
    pub(super) fn new(broker: Arc<Broker>, job: &'static str, shared: Arc<Shared>) -> Self {
        Self { broker, job, shared, results: PhantomData }
    }
}

impl<U: Serialize + Send + 'static> Link for SinkLink<U> {
    fn profile(&self) -> Profile {
        Profile::new(format!("serve::{}", self.job), Role::Flow, Yield::Many)
    }

    fn check(&self, _: &Arc<Meter>) -> Result<()> {
        job::check_name(self.job)
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        broker_loop::start(self.broker.clone(), self.job, self.shared.clone(), context.clone());
        let (step, shared) = (Some(upstream.typed()), self.shared.clone());
        Ok(AnyPull::new(Sink::<U> { step, events: Chunk::new(), shared, context }))
    }
}

struct Sink<U> {
    /// `None` after its end.
    step: Option<BoxPull<Event<U>>>,
    events: Chunk<Event<U>>,
    shared: Arc<Shared>,
    context: StepContext,
}

impl<U: Serialize + Send + 'static> Pull<()> for Sink<U> {
    fn pull(&mut self, cx: &mut Context<'_>, _: &mut Chunk<()>, _: Demand) -> Pulled {
        let mut in_flight = self.shared.in_flight.lock();
        let step = match &mut self.step {
            None if in_flight.closed => return self.context.scope.check().map(|()| Flow::End),
            Some(step) if !in_flight.is_stalled() => step,
            _ => {
                self.shared.sink.register(cx.waker());
                return Ok(Flow::Wait);
            }
        };
        drop(in_flight);

        self.shared.canceller.register(cx.waker());
        let flow = step.pull(cx, &mut self.events, Demand::exactly(MAX_PULL))?;
        self.hand_over();
        if flow == Flow::End {
            self.context.guard(|| self.step = None)?;
            return Ok(Flow::More);
        }
        Ok(flow)
    }
}

impl<U: Serialize + 'static> Sink<U> {
    /// Under one lock, so that a `map`'s result and its end travel in one report.
    fn hand_over(&mut self) {
        if self.events.is_empty() {
            return;
        }
        // `Serialize`, `Display` and `Drop` are the user's code, which must not run under the lock.
        let failure = |error| Ending::failed(&error);
        let (mut results, mut endings) = (Vec::new(), Vec::new());
        for event in self.events.by_ref() {
            match event {
                Event::Result(seq, result) => {
                    results.push((seq, wire::encode(&result).map_err(failure)))
                }
                Event::End(seq, outcome) => {
                    endings.push((seq, outcome.map_or_else(failure, |()| Ending::Done)))
                }
            }
        }
        let (mut in_flight, now) = (self.shared.in_flight.lock(), Instant::now());
        results.into_iter().for_each(|(seq, result)| in_flight.add_result(seq, result, now));
        endings.into_iter().for_each(|(seq, ending)| in_flight.add_ending(seq, ending, now));
        let more = in_flight.may_admit();
        drop(in_flight);
        self.shared.broker_loop.notify_one();
        if more {
            self.shared.source.wake();
        }
    }
}
