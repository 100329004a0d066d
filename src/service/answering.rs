//! The last step of a service's pipeline: it runs the user's steps, and answers the callers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use rustc_hash::FxHashMap;

use super::reply::Framing;
use crate::chain::Chain;
use crate::engine::{
    AnyPull, BoxOutlet, BoxPull, Chunk, Demand, MAX_CHUNK, Mark, Meter, Mutex, Profile, Pull,
    Pulled, Role, Scope, StepContext, Yield, discard,
};
use crate::step::{Link, TrackOptions};
use crate::{Error, Result};

pub(super) struct Answer<F> {
    chain: Chain,
    framing: Arc<F>,
}

impl<F> Answer<F> {
    pub(super) fn new(chain: Chain, framing: F) -> Self {
        Self { chain, framing: Arc::new(framing) }
    }
}

/// The callers of each item that has had no answer, by its place in the steps' input. `None` once
/// the pipeline has stopped.
type Pending<F> = Arc<Mutex<Option<FxHashMap<u64, <F as Framing>::Callers>>>>;

impl<F: Framing> Link for Answer<F> {
    fn profile(&self) -> Profile {
        Profile::new("service", Role::Flow, Yield::One)
    }

    /// It is no step of the user's, so it has no node of its own.
    fn meter(&self, _: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        self.chain.attach(input)
    }

    fn check(&self, last: &Arc<Meter>) -> Result<()> {
        self.chain.check_traced(last, "a service")
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        let pending: Pending<F> = Arc::new(Mutex::new(Some(FxHashMap::default())));
        let intake = Intake {
            upstream: upstream.typed(),
            framing: self.framing.clone(),
            context: context.clone(),
            pending: pending.clone(),
            next: 0,
            requests: Chunk::new(),
            callers: Vec::new(),
        };
        let theirs = pending.clone();
        let wanted = move |seq| {
            theirs.lock().as_ref().and_then(|pending| pending.get(&seq)).is_some_and(F::is_wanted)
        };
        let options =
            TrackOptions { skip_errors: true, wanted: Some(Arc::new(wanted)), cycle: None };
        let steps = self.chain.trace(Box::new(intake), &context, options)?;
        let (results, marks, callers) = Default::default();
        Ok(AnyPull::new(Answering::<F> { steps, context, pending, results, marks, callers }))
    }
}

/// The input of the user's steps.
struct Intake<F: Framing> {
    upstream: BoxPull<F::Requests>,
    framing: Arc<F>,
    context: StepContext,
    pending: Pending<F>,
    /// The place of the next item.
    next: u64,
    requests: Chunk<F::Requests>,
    callers: Vec<F::Callers>,
}

impl<F: Framing> Pull<F::Item> for Intake<F> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<F::Item>, demand: Demand) -> Pulled {
        let flow = self.upstream.pull(cx, &mut self.requests, demand)?;
        self.context.guard(|| {
            for (item, callers) in self.requests.by_ref().filter_map(|all| self.framing.split(all))
            {
                out.push_back(item);
                self.callers.push(callers);
            }
        })?;
        let places = self.next..self.next + self.callers.len() as u64;
        self.next = places.end;
        if !places.is_empty()
            && let Some(pending) = &mut *self.pending.lock()
        {
            pending.extend(places.zip(self.callers.drain(..)));
        }
        self.callers.clear();
        Ok(flow)
    }
}

struct Answering<F: Framing> {
    steps: BoxOutlet<F::Output>,
    context: StepContext,
    pending: Pending<F>,
    results: Chunk<F::Output>,
    marks: VecDeque<Mark>,
    /// For each mark, those whom it answers.
    callers: Vec<Option<F::Callers>>,
}

impl<F: Framing> Pull<()> for Answering<F> {
    fn pull(&mut self, cx: &mut Context<'_>, _: &mut Chunk<()>, _: Demand) -> Pulled {
        let demand = Demand { greedy: true, ..Demand::exactly(MAX_CHUNK) };
        let flow = self.steps.pull(cx, &mut self.results, demand)?;
        self.steps.take_marks(&mut self.marks);
        if let Some(pending) = &mut *self.pending.lock() {
            self.callers.extend(self.marks.iter().map(|mark| pending.remove(&mark.seq)));
        }
        let blame = |error| self.context.blame(error);
        let no_result = || Error::failed("the call's item was filtered out, or gave no result");
        for (Mark { seq, results, end }, callers) in
            self.marks.drain(..).zip(self.callers.drain(..))
        {
            let mut results = self.results.by_ref().take(results);
            if let Some(callers) = callers {
                if end.is_none() {
                    self.steps.cancel_item(seq);
                }
                let failure = || end.and_then(Result::err).unwrap_or_else(no_result);
                F::answer(callers, results.next().ok_or_else(failure), blame);
            }
            results.for_each(discard);
        }
        Ok(flow)
    }
}

impl<F: Framing> Drop for Answering<F> {
    /// A worker may be stuck and keep the rest alive, so the callers are let go here.
    fn drop(&mut self) {
        let pending = self.pending.lock().take();
        drop(pending);
    }
}
