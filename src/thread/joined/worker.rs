//! A worker that takes its batches through the later steps when they lend it a place.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::batch::{Batch, FirstStep};
use super::step::{JoinedStep, Step};
use crate::engine::pool::WorkerHandle;
use crate::engine::{Hold, Meter, cpu, wake_fn};
use crate::thread::hand_off::HandOff;

/// A replacement's life.
type Replace<T, U> = fn(Box<HandOff<T, U>>);

pub(in crate::thread) struct JoinedWorker<T: Send + 'static, U: Send + 'static> {
    first: Step<T, U>,
    batch: Arc<Batch<FirstStep<T, U>>>,
    overdue: Waker,
    /// The thread may still run an item after another has taken over the worker's own hold.
    _hold: Hold,
}

impl<T: Send + 'static, U: Send + 'static> JoinedWorker<T, U> {
    /// `None` while no step is joined to the worker's.
    pub(in crate::thread) fn new(hand_off: &HandOff<T, U>, replace: Replace<T, U>) -> Option<Self> {
        let HandOff { handle, make_runner, joint } = hand_off;
        let joint = joint.as_ref().filter(|joint| joint.has_next())?;
        let first = Step::new(handle.pool.clone(), make_runner, joint.clone())?;
        let batch = Arc::new(Batch::new());
        let (context, theirs) = (handle.context().clone(), Arc::downgrade(&batch));
        let overdue = wake_fn(move || {
            let batch = theirs.clone();
            let _ = context.spawn_thread(move || take_over(&batch).into_iter().for_each(replace));
        });
        Some(Self { first, batch, overdue, _hold: handle.context().scope.hold_while_running() })
    }

    /// Waits until the later steps have a place for the worker's next batch, as far as they are
    /// going to. Running it apart would only add to what keeps them busy.
    pub(in crate::thread) fn poll_offers(
        &mut self,
        cx: &Context<'_>,
        handle: &WorkerHandle<T, U>,
    ) -> Poll<()> {
        match handle.loan_request.and_then(|request| Some((request, self.first.next()?))) {
            Some((request, next)) => next.poll_offers(cx, request.each),
            None => Poll::Ready(()),
        }
    }

    /// Runs the batch that the worker has just claimed, if the next step lends a place. Afterwards
    /// `hand_off` is `None` if another thread has taken over. `stretch` is the thread's time since
    /// the claim.
    pub(in crate::thread) fn run(
        &mut self,
        hand_off: &mut Option<Box<HandOff<T, U>>>,
        stretch: &mut Option<cpu::Stretch>,
    ) {
        let request = hand_off.as_ref().and_then(|hand_off| hand_off.handle.loan_request);
        let Some((mut request, next)) = request.zip(self.first.next()) else { return };
        let mut loans = Vec::new();
        next.borrow(&mut request, &mut loans);
        let Some(worker) = hand_off.take_if(|_| !loans.is_empty()) else { return };
        let (scope, last) = (worker.handle.context().scope.clone(), loans.len());
        let began = worker.handle.context().meter.is_watched().then(Instant::now);

        let mut ran = Ok(self.batch.begin(worker, loans, request.items, self.overdue.clone()));
        let lone_item = loop {
            let mut item = match ran {
                Ok(locked) if !scope.is_stopped() => self.batch.next_item(locked),
                other => break other.err(),
            };
            if item.is_none() {
                break None;
            }
            ran = self.first.run(&mut item, 0, last, &*self.batch);
        };

        let seq;
        (*hand_off, seq) = self.batch.settle();
        if let Some(end_item) = lone_item {
            end_item(seq);
        }
        let mut times = Vec::new();
        if let Some(began) = began {
            self.first.report(&mut times);
            let (elapsed, spent) = (began.elapsed(), stretch.take().map(cpu::Stretch::end));
            if hand_off.is_some() {
                Meter::share_time(&times[..=last], elapsed, spent.unwrap_or_default());
            }
        }
    }
}

/// Takes the worker away from a thread whose batch is still overdue.
fn take_over<T: Send + 'static, U: Send + 'static>(
    batch: &Weak<Batch<FirstStep<T, U>>>,
) -> Option<Box<HandOff<T, U>>> {
    let mut hand_off = batch.upgrade()?.settle_overdue()?;
    hand_off.handle.loan_request = None;
    Some(hand_off)
}
