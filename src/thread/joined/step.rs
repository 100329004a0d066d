//! One step's function on the thread of a joined worker, with the steps after it.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::batch::{AnyBatch, Locked};
use super::joint::Joint;
use crate::blocking::Runner;
use crate::engine::pool::{Loan, LoanRequest, Pool};
use crate::engine::{Meter, Sampler, catch};
use crate::thread::hand_off::MakeRunner;
use crate::{Result, Worker};

/// An item that has left its batch, as it failed or was overdue. Given its place in the input of
/// the step that it was in, this ends it there.
pub(super) type LoneItem = Box<dyn FnOnce(u64)>;

/// A step with its result type hidden.
pub(super) trait JoinedStep<T> {
    /// Waits until this step and the later ones have a place, as far as they are going to.
    fn poll_offers(&mut self, cx: &Context<'_>, before: Duration) -> Poll<()>;

    /// Borrows a place here, and in as many later steps as have one.
    fn borrow(&mut self, request: &mut LoanRequest, loans: &mut Vec<Box<dyn Loan>>);

    /// Takes an item through this step, which is at `index` in the batch, and those up to `last`.
    fn run<'a>(
        &mut self,
        item: &mut Option<T>,
        index: usize,
        last: usize,
        batch: &'a AnyBatch,
    ) -> Result<Locked<'a>, LoneItem>;

    /// Reports the running times of this step and the later ones, and adds each one's meter and
    /// typical time to `times`.
    fn report(&mut self, times: &mut Vec<(Arc<Meter>, f64)>);
}

pub(super) struct Step<T: Send + 'static, U: Send + 'static> {
    pool: Arc<Pool<T, U>>,
    runner: Box<dyn Runner<T, U>>,
    sampler: Sampler,
    joint: Arc<Joint<U>>,
    next: Option<Box<dyn JoinedStep<U>>>,
}

impl<T: Send + 'static, U: Send + 'static> Step<T, U> {
    pub(super) fn new(
        pool: Arc<Pool<T, U>>,
        make_runner: &MakeRunner<T, U>,
        joint: Arc<Joint<U>>,
    ) -> Option<Self> {
        // Without state, all of a step's runners are alike.
        let runner = make_runner(Worker { index: 0, count: pool.options.workers.1 }).ok()?;
        Some(Self { pool, runner, sampler: Sampler::default(), joint, next: None })
    }

    /// The next step may start later than this one's workers do.
    pub(super) fn next(&mut self) -> Option<&mut Box<dyn JoinedStep<U>>> {
        self.sampler.switch(self.pool.context.meter.is_watched());
        if self.next.is_none() {
            self.next = self.joint.make_next();
        }
        self.next.as_mut()
    }

    #[cold]
    fn leave_batch(&self, outcome: Result<()>, result: &mut Option<U>) -> LoneItem {
        let (pool, outcome) = (self.pool.clone(), outcome.map(|()| result.take()));
        Box::new(move |seq| pool.end_lent_item(seq, outcome))
    }
}

impl<T: Send + 'static, U: Send + 'static> JoinedStep<T> for Step<T, U> {
    fn poll_offers(&mut self, cx: &Context<'_>, before: Duration) -> Poll<()> {
        match ready!(self.pool.poll_offer(cx, before)).and_then(|each| Some((each, self.next()?))) {
            Some((each, next)) => next.poll_offers(cx, each),
            None => Poll::Ready(()),
        }
    }

    fn borrow(&mut self, request: &mut LoanRequest, loans: &mut Vec<Box<dyn Loan>>) {
        if let Some(loan) = self.pool.lend(request) {
            loans.push(loan);
            self.next().into_iter().for_each(|next| next.borrow(request, loans));
        }
    }

    #[inline]
    fn run<'a>(
        &mut self,
        item: &mut Option<T>,
        index: usize,
        last: usize,
        batch: &'a AnyBatch,
    ) -> Result<Locked<'a>, LoneItem> {
        let started = self.sampler.is_due().then(Instant::now);
        let mut result = None;
        let outcome = catch(|| self.runner.pass(item, &mut result)).flatten();
        if let Some(started) = started {
            self.sampler.record(started.elapsed());
        }
        if outcome.is_err() || self.pool.context.scope.is_stopped() {
            return Err(self.leave_batch(outcome, &mut result));
        }
        match &mut self.next {
            Some(next) if index < last && result.is_some() => {
                if batch.move_on(index) {
                    return next.run(&mut result, index + 1, last, batch);
                }
            }
            _ => {
                if let Some(locked) = batch.end_item(index, &mut result) {
                    return Ok(locked);
                }
            }
        }
        Err(self.leave_batch(Ok(()), &mut result))
    }

    fn report(&mut self, times: &mut Vec<(Arc<Meter>, f64)>) {
        let meter = &self.pool.context.meter;
        meter.add_samples(self.sampler.drain());
        times.push((meter.clone(), self.sampler.typical()));
        self.next.iter_mut().for_each(|next| next.report(times));
    }
}
