//! A place in a pool that a worker of an earlier step has borrowed for one batch.

use std::any::Any;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::batch::{Part, Segment};
use super::core::Pool;
use crate::Result;
use crate::engine::scheduler::{LoanEnd, LoanRequest, Offer, Output};
use crate::engine::{Attempt, Chunk, Decision, discard};

/// A loan, with its step's item types hidden.
pub(crate) trait Loan: Send {
    /// An empty buffer for the results of this step.
    fn new_results(&self) -> Box<dyn Any + Send>;

    /// Counts items in the step's meter. The results include those that went on to a later step.
    fn count(&self, output: Output, running: bool);

    /// Gives the place back, and says where the first item stands in the step's input. The last
    /// step of a batch takes its `results`, unless it has stopped.
    fn end(&self, end: LoanEnd, results: Option<&mut dyn Any>) -> u64;
}

struct PoolLoan<T: Send + 'static, U: Send + 'static> {
    pool: Arc<Pool<T, U>>,
    reserved: usize,
}

impl<T: Send + 'static, U: Send + 'static> Pool<T, U> {
    /// Waits until the pool has a place to lend, or will not soon. In the first case it gives what
    /// an item takes here and `before`.
    pub(crate) fn poll_offer(
        self: &Arc<Self>,
        cx: &Context<'_>,
        before: Duration,
    ) -> Poll<Option<Duration>> {
        self.edit(|state, now| match state.scheduler.ask_for_loan(before, now) {
            Offer::Place(each) => Poll::Ready(Some(each)),
            Offer::Refused => Poll::Ready(None),
            Offer::Wait => {
                if !state.borrowers.iter().any(|waker| waker.will_wake(cx.waker())) {
                    state.borrowers.push(cx.waker().clone());
                }
                Poll::Pending
            }
        })
    }

    /// Lends a place if there is one now, and makes `request` the one for the next step.
    pub(crate) fn lend(self: &Arc<Self>, request: &mut LoanRequest) -> Option<Box<dyn Loan>> {
        *request = self.edit(|state, now| state.scheduler.lend(*request, now))?;
        Some(Box::new(PoolLoan { pool: self.clone(), reserved: request.items }))
    }

    /// Ends the item that was running when its loan ended.
    pub(crate) fn end_lent_item(self: &Arc<Self>, seq: u64, outcome: Result<Option<U>>) {
        let mut attempt = Attempt::default();
        attempt.seq = seq;
        let mut made = Segment::default();
        match attempt.judge(&self.options.rules, &self.context, outcome) {
            Ok(Decision::Done(result)) => made.items.extend(result),
            Ok(Decision::Dropped(error)) => discard(error),
            Ok(Decision::Retry) => unreachable!("a step that retries lends no places"),
            Err(_) => return,
        }
        let output = Output { items: 1, results: made.items.len() };
        self.edit(|state, _| {
            self.context.meter.items_out.add(output.results);
            self.context.meter.finished.add(1);
            if !state.scheduler.is_stopped() {
                state.results.add(&Part::unmarked(seq, output), &mut made);
                state.scheduler.end_lent_item(seq, output.results);
            }
        });
    }
}

impl<T: Send + 'static, U: Send + 'static> Loan for PoolLoan<T, U> {
    fn new_results(&self) -> Box<dyn Any + Send> {
        let mut results = Chunk::<U>::new();
        results.reserve(self.reserved);
        Box::new(results)
    }

    fn count(&self, output: Output, running: bool) {
        let (_one_writer, meter) = (self.pool.state.lock(), &self.pool.context.meter);
        meter.items_in.add(output.items + usize::from(running));
        meter.items_out.add(output.results);
        meter.finished.add(output.items);
    }

    fn end(&self, end: LoanEnd, results: Option<&mut dyn Any>) -> u64 {
        self.pool.edit(|state, now| {
            if state.scheduler.is_stopped() {
                return end.first;
            }
            let first = state.scheduler.end_loan(self.reserved, &end, now);
            if end.output.items > 0 {
                let mut made = Segment::default();
                if let Some(results) = results {
                    made.items.take_all(results.downcast_mut().expect("the step's own buffer"));
                }
                state.results.add(&Part::unmarked(first, end.output), &mut made);
            }
            first
        })
    }
}
