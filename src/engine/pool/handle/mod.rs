//! A worker's side of a pool.

mod borrow;
mod exit;

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::batch::{SharedBatch, WorkerBatch};
use super::core::Pool;
use super::state::{Keep, State};
use super::{feed, keyed};
use crate::Result;
use crate::engine::scheduler::{Claim, Credit, CreditRequest, Load, LoanRequest, Routing, Span};
use crate::engine::{
    Attempt, Begin, Decision, Hold, MutexGuard, Rules, Sampler, Status, StepContext, Stopped,
    Timer, Worker, clock,
};

/// One worker's place in a pool. A thread or process that replaces another takes it over.
pub(crate) struct WorkerHandle<T: Send + 'static, U: Send + 'static> {
    pub(crate) pool: Arc<Pool<T, U>>,
    pub(crate) attempt: Attempt<T>,
    pub(crate) sampler: Sampler,
    /// The last visit to the pool woke somebody or, before slow items, may have.
    pub(crate) woke: bool,
    /// When the batch was taken.
    pub(crate) claimed: Instant,
    /// How many items this worker may run at once, as of its last claim.
    pub(crate) places: usize,
    /// An item of the batch has had to wait for something.
    pub(crate) waited: bool,
    /// What to ask of the next step for the last batch that was claimed.
    pub(crate) loan_request: Option<LoanRequest>,
    slot: usize,
    batch: SharedBatch<T, U>,
    spans: Vec<Span>,
    /// The batch was taken to be quick, so the pool must hear if it has to wait for something.
    quick: bool,
    /// The batch has several items whose permits the pool has acquired, and can be reclaimed.
    keyed_batch: bool,
    /// Set once the worker has said that it takes no more items.
    status: Option<Status>,
    _hold: Hold,
}

impl<T: Send + 'static, U: Send + 'static> WorkerHandle<T, U> {
    pub(super) fn new(pool: Arc<Pool<T, U>>, slot: usize, batch: SharedBatch<T, U>) -> Self {
        let scope = &pool.context.scope;
        Self {
            _hold: if pool.config.has_on_done { scope.hold() } else { scope.hold_while_running() },
            pool,
            attempt: Attempt::default(),
            sampler: Sampler::default(),
            woke: false,
            claimed: clock::now(),
            places: 0,
            waited: false,
            loan_request: None,
            slot,
            batch,
            spans: Vec::new(),
            quick: false,
            keyed_batch: false,
            status: None,
        }
    }

    /// Runs `serve` on a new thread for each handle. Each starts the next, so the caller waits
    /// only for one.
    pub(crate) fn start_threads(
        mut handles: std::vec::IntoIter<Self>,
        serve: impl FnOnce(Self) + Clone + Send + 'static,
    ) {
        let Some(handle) = handles.next() else { return };
        let pool = handle.pool.clone();
        let _ = pool.context.spawn_thread_with(pool.options.stack_size, move || {
            Self::start_threads(handles, serve.clone());
            serve(handle);
        });
    }

    pub(crate) fn context(&self) -> &StepContext {
        &self.pool.context
    }

    pub(crate) fn rules(&self) -> &Rules<T> {
        &self.pool.options.rules
    }

    /// The timeout of the running item. The batch must not be locked.
    #[inline]
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.rules().timeout_of(|| self.batch().seq())
    }

    /// Stops the pipeline unless the timer that this gives is dropped within `hook_timeout`.
    pub(crate) fn time_hook(&self, place: &'static str) -> Result<Option<Timer>, Stopped> {
        self.context().time_hook(place, self.rules().hook_timeout)
    }

    pub(crate) fn worker(&self) -> Worker {
        Worker { index: self.slot, count: self.pool.options.workers.1 }
    }

    #[inline]
    pub(crate) fn batch(&self) -> MutexGuard<'_, WorkerBatch<T, U>> {
        self.batch.lock()
    }

    pub(crate) fn shared_batch(&self) -> SharedBatch<T, U> {
        self.batch.clone()
    }

    /// Ends the running item and takes the next of the batch, under one lock.
    #[inline]
    pub(crate) fn advance(&self, result: &mut Option<U>) -> Option<T> {
        let mut batch = self.batch();
        // Even `None` takes time to copy if the type is large, as that of a fold's result is.
        if result.is_some() {
            batch.finish(result.take())
        } else {
            batch.finish(None)
        }
        batch.input.pop_front()
    }

    /// Hands in the last batch and takes a new one. `false` means: exit.
    pub(crate) fn poll_claim(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.poll_claim_with(cx, Load::default())
    }

    /// The same for a worker that runs several items at once.
    pub(crate) fn poll_claim_with(&mut self, cx: &mut Context<'_>, load: Load) -> Poll<bool> {
        self.before_visit();
        let (pool, slot, mut now) = (&self.pool, self.slot, clock::now());
        let mut state = pool.lock();
        state.set_waker(slot, Some(cx.waker()));
        let mut pulled = false;
        let claim = loop {
            hand_in(&mut state, slot, &self.batch, std::mem::take(&mut self.waited), now);
            if state.scheduler.should_feed(slot) {
                (state, pulled) = (feed::feed(pool, state, &mut now), true);
            }
            self.spans.clear();
            let claim = state.scheduler.claim(slot, load, now, &mut self.spans);
            let Claim::Run { credit, .. } = claim else { break claim };
            match state.routing() {
                Routing::Oldest => {
                    let mut batch = self.batch.lock();
                    state.queue.take_oldest(self.spans[0], &mut batch.input);
                    batch.filled(self.spans[0]);
                    self.loan_request = state.scheduler.loan_request(self.spans[0].len);
                }
                Routing::ToWorker => {
                    let mut batch = self.batch.lock();
                    self.spans.iter().for_each(|&span| {
                        batch.push(span, state.queue.take_routed(span.seq), None)
                    });
                }
                Routing::ByPermit => {
                    state = keyed::fill_batch(pool, state, slot, &self.spans, now);
                    if self.batch.lock().input.is_empty() {
                        state.scheduler.return_credit(credit);
                        continue;
                    }
                    self.keyed_batch = self.spans.len() > 1 && !pool.config.flat;
                    state.scheduler.keys_granted(slot, self.spans.len() > 1 || credit > 1, now);
                }
            }
            if credit > 0 {
                self.batch.lock().credit += credit;
            }
            break claim;
        };
        self.places = state.scheduler.places(slot);
        // Nothing tells whom a pull has woken, such as a channel's sender or another branch.
        let may_have_woken = pulled && state.scheduler.is_slow();
        self.woke = pool.release(state, now) || may_have_woken;
        match claim {
            Claim::Run { quick, .. } => {
                (self.claimed, self.quick) = (now, quick);
                Poll::Ready(true)
            }
            Claim::Wait => Poll::Pending,
            Claim::Exit => Poll::Ready(false),
        }
    }

    fn before_visit(&mut self) {
        self.attempt.release_permit();
        self.report_samples();
    }

    fn report_samples(&mut self) {
        let meter = &self.pool.context.meter;
        self.sampler.switch(meter.is_watched());
        if self.sampler.has_samples() {
            meter.add_samples(self.sampler.drain());
        }
    }

    /// Hands in the last batch, before the worker yields to others. It comes back by itself.
    pub(crate) fn pause(&mut self) {
        self.before_visit();
        self.pool.edit(|state, now| {
            hand_in(state, self.slot, &self.batch, std::mem::take(&mut self.waited), now);
            state.scheduler.yielded(self.slot);
        });
    }

    /// Says that an idle worker has something else to do before it can take items.
    pub(crate) fn step_out(&mut self) {
        self.pool.edit(|state, _| state.scheduler.stepped_out(self.slot));
    }

    /// Takes on the item that has been taken from the batch.
    #[inline]
    pub(crate) fn start(&mut self, item: T) -> Result<(), Stopped> {
        let mut batch = self.batch.lock();
        let item = (batch.seq(), item, batch.take_permit());
        drop(batch);
        self.attempt.start(&self.pool.options.rules, &self.pool.context, item)
    }

    /// The same for a kind that leaves the running item at the front of the batch.
    pub(crate) fn prepare_front(&mut self) -> Result<(), Stopped> {
        let mut batch = self.batch.lock();
        let Some(item) = batch.input.pop_front() else { return Ok(()) };
        let (seq, permit) = (batch.seq(), batch.take_permit());
        drop(batch);
        let prepared = self.attempt.prepare(
            &self.pool.options.rules,
            &self.pool.context,
            (seq, &item, permit),
        );
        self.batch().input.push_front(item);
        prepared
    }

    /// [`Attempt::poll_begin`]. While it waits, the rest of the batch goes to other workers.
    #[inline]
    pub(crate) fn poll_begin(&mut self, cx: &mut Context<'_>) -> Poll<Result<Begin<T>, Stopped>> {
        let polled = self.attempt.poll_begin(cx, &self.pool.options.rules, &self.pool.context);
        self.until_stopped(cx, polled)
    }

    /// The same for [`Attempt::poll_ready`].
    pub(crate) fn poll_ready(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Result<()>>, Stopped>> {
        let polled = self.attempt.poll_ready(cx, &self.pool.options.rules, &self.pool.context);
        self.until_stopped(cx, polled)
    }

    /// If `polled` is pending, sees to it that a stop ends the wait.
    #[inline]
    fn until_stopped<R>(
        &mut self,
        cx: &Context<'_>,
        polled: Poll<Result<R, Stopped>>,
    ) -> Poll<Result<R, Stopped>> {
        if polled.is_pending() {
            self.note_wait();
            self.pool.state.lock().set_waker(self.slot, Some(cx.waker()));
            self.context().scope.check()?;
        }
        polled
    }

    /// The running item has to wait for something.
    #[inline]
    pub(crate) fn note_wait(&mut self) {
        if self.quick {
            self.stall(self.running_in_batch(), 1);
        }
        self.waited = true;
    }

    /// A worker that gives its batch back itself has the running item at the front.
    fn running_in_batch(&self) -> usize {
        usize::from(!self.pool.config.reclaimable)
    }

    /// [`Attempt::judge`], and ends the item unless it is to begin again. Says whether it has ended.
    #[inline]
    pub(crate) fn judge(&mut self, outcome: Result<Option<U>>) -> Result<bool, Stopped> {
        if outcome.is_err() {
            let seq = self.batch().seq();
            self.attempt.seq = seq;
        }
        // A tick takes it from the batch if a later item turns out slow.
        let deferred = self.keyed_batch && self.quick && outcome.is_ok();
        let permit = deferred.then(|| self.attempt.take_permit());
        match self.attempt.judge(&self.pool.options.rules, &self.pool.context, outcome)? {
            Decision::Done(result) => {
                let mut batch = self.batch();
                batch.finish(result);
                batch.used_permits.extend(permit);
            }
            Decision::Dropped(error) => self.batch().abandon(&error),
            Decision::Retry => return Ok(false),
        }
        Ok(true)
    }

    /// Fails once a `flat_map`'s further results are of no use to anybody.
    #[inline]
    pub(crate) fn check_output(&self) -> Result<(), Stopped> {
        let scope = &self.context().scope;
        scope.check().or_else(|stopped| {
            (scope.is_finishing() && self.pool.options.salvaged).then_some(()).ok_or(stopped)
        })
    }

    /// Hands in results, and waits until there is room for more and the item may go on. An error
    /// is the item's.
    pub(crate) fn poll_credit(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<Credit>, Stopped>> {
        let Poll::Ready(credit) = self.poll_room(cx)? else {
            self.attempt.release_permit();
            return Poll::Pending;
        };
        if credit == Credit::Cancelled {
            return Poll::Ready(Ok(Ok(credit)));
        }
        let resumed = self.attempt.poll_resume(cx, &self.pool.options.rules).map(Ok);
        Poll::Ready(Ok(ready!(self.until_stopped(cx, resumed))?.map(|()| credit)))
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<Credit, Stopped>> {
        self.report_samples();
        let (pool, slot, now) = (&self.pool, self.slot, clock::now());
        let mut state = pool.lock();
        let mut batch = self.batch.lock();
        let answer = if state.scheduler.is_stopped() {
            // The results of an item that is left to finish are collected when its worker exits.
            batch.credit = batch.credit.max(1);
            Poll::Ready(self.check_output().map(|()| Credit::Granted))
        } else {
            state.set_waker(slot, Some(cx.waker()));
            let running = self.running_in_batch();
            let in_time = now.saturating_duration_since(self.claimed) < pool.config.longest_delay;
            let keep =
                Keep { items: if in_time { usize::MAX } else { running }, credit: usize::MAX };
            let made = state.collect(slot, &mut batch, keep);
            let (left, backlog) = (batch.credit, !batch.input.is_empty());
            let request =
                CreditRequest { seq: batch.seq(), made, left, backlog, quick: self.quick };
            if let Some((answer, more)) = state.scheduler.request_credit(slot, request, now) {
                batch.credit += more;
                Poll::Ready(Ok(answer))
            } else {
                state.collect(slot, &mut batch, Keep { items: running, credit: 0 });
                Poll::Pending
            }
        };
        drop(batch);
        self.woke = pool.release(state, now);
        answer
    }

    /// Whether the consumer needs no more results of the running item.
    pub(crate) fn is_item_cancelled(&self) -> bool {
        let seq = || self.batch().seq();
        self.pool.options.traced && self.pool.state.lock().scheduler.is_cancelled(seq())
    }

    /// Hands in what is finished, and gives back all but `items` items and `credit` credit,
    /// because the running item is slow or waits.
    pub(crate) fn stall(&mut self, items: usize, credit: usize) {
        (self.quick, self.waited) = (false, true);
        self.pool.edit(|state, _| {
            if !state.scheduler.is_stopped() {
                state.collect(self.slot, &mut self.batch.lock(), Keep { items, credit });
                state.scheduler.stalled(self.slot);
            }
        });
    }
}

fn hand_in<T, U>(
    state: &mut State<T, U>,
    slot: usize,
    batch: &SharedBatch<T, U>,
    waited: bool,
    now: Instant,
) {
    if !state.scheduler.is_stopped() {
        state.collect(slot, &mut batch.lock(), Keep { items: 0, credit: 0 });
    }
    state.scheduler.end_batch(slot, waited, now);
}
