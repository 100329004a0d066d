//! The source before a served step, and the step after it.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Context;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Counter, clerk};
use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, Meter, Profile, Pull, Pulled, Role, Scope, StepContext,
    Yield, wake_fn,
};
use crate::remote::broker::Broker;
use crate::remote::job;
use crate::remote::wire::{self, Ending};
use crate::step::{Event, Link};
use crate::{Result, Stage};

/// The most results that are encoded at once.
const GULP: usize = 256;

/// Gives the step an item whenever one of its workers is free, so that none waits inside it.
pub(super) fn intake<T: DeserializeOwned + Send + 'static>(counter: Arc<Counter>) -> Stage<T> {
    crate::source::source("broker", (0, None), move |context| {
        let theirs = counter.clone();
        context.scope.on_drain(wake_fn(move || {
            theirs.intake.wake();
            theirs.clerk.notify_one();
        }));
        Ok(Intake { counter, context })
    })
}

struct Intake {
    counter: Arc<Counter>,
    context: StepContext,
}

impl<T: DeserializeOwned + Send + 'static> Pull<T> for Intake {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let Counter { holdings, clerk, intake, .. } = &*self.counter;
        intake.register(cx.waker());
        if self.context.scope.is_draining() {
            return Ok(Flow::End);
        }
        let (mut flow, before) = (Flow::More, out.len());
        while out.len() - before < demand.want {
            let Some((ticket, bytes)) = holdings.lock().admit() else {
                flow = Flow::Wait;
                break;
            };
            match wire::decode("an item", &bytes) {
                Ok(item) => {
                    let wanted = holdings.lock().start(ticket);
                    out.extend(wanted.then_some(item));
                }
                Err(error) => holdings.lock().end(ticket, Ending::failed(&error)),
            }
        }
        if holdings.lock().has_news() {
            clerk.notify_one();
        }
        Ok(flow)
    }
}

/// Starts the clerk, and hands it the step's results.
pub(super) struct OutflowLink<U> {
    broker: Arc<Broker>,
    job: &'static str,
    counter: Arc<Counter>,
    results: PhantomData<fn(U)>,
}

impl<U> OutflowLink<U> {
    pub(super) fn new(broker: Arc<Broker>, job: &'static str, counter: Arc<Counter>) -> Self {
        Self { broker, job, counter, results: PhantomData }
    }
}

impl<U: Serialize + Send + 'static> Link for OutflowLink<U> {
    fn profile(&self) -> Profile {
        Profile::new(format!("serve::{}", self.job), Role::Flow, Yield::Many)
    }

    fn check(&self, _: &Meter) -> Result<()> {
        job::check_name(self.job)
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        clerk::start(self.broker.clone(), self.job, self.counter.clone(), context.clone());
        let (step, counter) = (Some(upstream.typed()), self.counter.clone());
        Ok(AnyPull::new(Outflow::<U> { step, events: Chunk::new(), counter, context }))
    }
}

struct Outflow<U> {
    /// `None` after its end.
    step: Option<BoxPull<Event<U>>>,
    events: Chunk<Event<U>>,
    counter: Arc<Counter>,
    context: StepContext,
}

impl<U: Serialize + Send + 'static> Pull<()> for Outflow<U> {
    fn pull(&mut self, cx: &mut Context<'_>, _: &mut Chunk<()>, _: Demand) -> Pulled {
        let mut holdings = self.counter.holdings.lock();
        let step = match &mut self.step {
            None if holdings.closed => return self.context.scope.check().map(|()| Flow::End),
            Some(step) if !holdings.is_stalled() => step,
            _ => {
                self.counter.outflow.register(cx.waker());
                return Ok(Flow::Wait);
            }
        };
        drop(holdings);

        let flow = step.pull(cx, &mut self.events, Demand::exactly(GULP))?;
        self.hand_over();
        if flow == Flow::End {
            self.context.guard(|| self.step = None)?;
            return Ok(Flow::More);
        }
        Ok(flow)
    }
}

impl<U: Serialize + 'static> Outflow<U> {
    /// Under one lock, so that a `map`'s result and its end travel in one report.
    fn hand_over(&mut self) {
        if self.events.is_empty() {
            return;
        }
        // `Serialize`, `Display` and `Drop` are the user's code, which must not hold up the clerk.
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
        let mut holdings = self.counter.holdings.lock();
        results.into_iter().for_each(|(seq, result)| holdings.add_result(seq, result));
        endings.into_iter().for_each(|(seq, ending)| holdings.add_ending(seq, ending));
        let more = holdings.may_admit();
        drop(holdings);
        self.counter.clerk.notify_one();
        if more {
            self.counter.intake.wake();
        }
    }
}
