//! A worker's side of a pool.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::state::{Doing, SharedDesk, State};
use super::{Desk, Pool};
use crate::Error;
use crate::engine::{
    Hold, MutexGuard, Rules, Sampler, Status, StepContext, Stopped, Worker, discard,
};

/// One worker's place in a pool. A thread or process that replaces another takes it over.
pub(crate) struct WorkerHandle<T: Send + 'static, U: Send + 'static> {
    pub(crate) pool: Arc<Pool<T, U>>,
    pub(crate) sampler: Sampler,
    /// The batch was taken to be quick, so the pool must hear if it has to wait for something.
    pub(crate) hot: bool,
    /// The last visit to the pool woke somebody.
    pub(crate) woke: bool,
    /// When the batch was taken.
    pub(crate) claimed: Instant,
    index: usize,
    desk: SharedDesk<T, U>,
    /// Items finished since then; `None` if the batch says nothing about the pace.
    finished: Option<usize>,
    exited: bool,
    _hold: Option<Hold>,
}

/// The answer to a `flat_map` that asks for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Credit {
    Granted,
    /// The item's other results are not needed: end it.
    Cancelled,
}

impl<T: Send + 'static, U: Send + 'static> WorkerHandle<T, U> {
    pub(super) fn new(pool: Arc<Pool<T, U>>, index: usize, desk: SharedDesk<T, U>) -> Self {
        Self {
            _hold: pool.config.has_on_done.then(|| pool.context.scope.hold()),
            pool,
            sampler: Sampler::default(),
            hot: false,
            woke: false,
            claimed: Instant::now(),
            index,
            desk,
            finished: None,
            exited: false,
        }
    }

    /// Runs `serve` on a new thread for each handle. Each starts the next, so the caller waits
    /// only for one.
    pub(crate) fn start_threads(
        mut handles: std::vec::IntoIter<Self>,
        serve: impl FnOnce(Self) + Clone + Send + 'static,
    ) {
        let Some(handle) = handles.next() else { return };
        let _ = handle.context().clone().spawn_thread(move || {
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

    /// The timeout of the running item. The desk must not be locked.
    #[inline]
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.rules().timeout_of(|| self.desk().seq())
    }

    pub(crate) fn worker(&self) -> Worker {
        Worker { index: self.index, count: self.pool.options.workers.1 }
    }

    #[inline]
    pub(crate) fn desk(&self) -> MutexGuard<'_, Desk<T, U>> {
        self.desk.lock()
    }

    /// Ends the running item and takes the next of the batch, under one lock.
    #[inline]
    pub(crate) fn advance(&self, result: Option<U>) -> Option<T> {
        let mut desk = self.desk();
        desk.finish(result);
        desk.input.pop_front()
    }

    /// Hands in the last batch and puts a new one on the desk. `false` means: go home.
    pub(crate) fn poll_claim(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.report_samples();
        let (pool, index, mut now) = (&self.pool, self.index, Instant::now());
        let mut state = pool.state.lock();
        state.register(index, cx);
        state.hand_in(index, self.finished.take(), now - self.claimed);

        let queued = if state.keyed { state.seats[index].queue.len() } else { state.queued };
        let short = if state.pace.is_slow() { 1 } else { state.batch() * state.cores() };
        if queued < short && state.can_feed() && index < state.target && !state.stopped {
            state = pool.feed(state, &mut now);
        }

        // The oldest item must not be left to workers that wait for it to make room.
        let needed = state.ordered && state.config.flat && state.oldest_is_queued();
        let retired = index >= state.target && !needed;
        let claimed =
            if state.stopped || pool.context.scope.is_stopped() || state.is_done() || retired {
                Poll::Ready(false)
            } else if state.claim(index, now) {
                (self.claimed, self.finished) = (now, Some(0));
                self.hot = state.seats[index].doing == Doing::Hot;
                Poll::Ready(true)
            } else {
                // If there is more to pull, the pool wakes this worker again at once.
                state.set(index, Doing::Idle);
                Poll::Pending
            };
        self.woke = pool.release(state, now);
        claimed
    }

    /// Hands in the last batch, before the worker yields to other tasks.
    pub(crate) fn pause(&mut self) {
        let (index, finished) = (self.index, self.finished.take());
        self.pool.edit(|state, now| {
            state.hand_in(index, finished, now - self.claimed);
            state.set(index, Doing::Called);
        });
    }

    /// Says that an idle worker has something else to do before it can take items.
    pub(crate) fn step_out(&mut self) {
        self.pool.edit(|state, _| state.set(self.index, Doing::Away));
    }

    /// Hands in results, and waits until there is room for more.
    pub(crate) fn poll_credit(&mut self, cx: &mut Context<'_>) -> Poll<Result<Credit, Stopped>> {
        self.report_samples();
        let (pool, index, now) = (&self.pool, self.index, Instant::now());
        let mut state = pool.state.lock();
        if state.stopped {
            return Poll::Ready(Err(Stopped));
        }
        state.register(index, cx);
        // A worker that keeps its own batch has its running item at the front.
        let running = usize::from(!pool.config.reclaimable);
        let keep =
            if now - self.claimed < pool.config.longest_delay { usize::MAX } else { running };
        let (finished, made) = state.collect(index, keep, usize::MAX);
        let elapsed = now.saturating_duration_since(state.seats[index].visited);
        state.result_pace.observe(made, elapsed);
        self.finished = self.finished.map(|sum| sum + finished);

        let (seq, mut credit, backlog) = {
            let desk = self.desk.lock();
            (desk.seq(), desk.credit, desk.input.len())
        };
        if credit == 0 {
            credit = state.grant(index, seq);
        }
        let answer = if state.cut == Some(seq) {
            Poll::Ready(Ok(Credit::Cancelled))
        } else if credit > 0 {
            Poll::Ready(Ok(Credit::Granted))
        } else {
            Poll::Pending
        };
        if answer.is_ready() {
            state.set(index, if self.hot { Doing::Hot } else { Doing::Busy });
            state.visit(index, now, credit > 1 || backlog > 0);
        } else if state.seats[index].doing != Doing::HeldUp {
            state.collect(index, running, 0);
            state.seats[index].loaded = false;
            state.set(index, Doing::HeldUp);
            state.held_up.push(index);
        }
        self.woke = pool.release(state, now);
        answer
    }

    /// Hands in what is finished, and gives back all but `items` items and `credit` credit,
    /// because the running item is slow or waits.
    pub(crate) fn stall(&mut self, items: usize, credit: usize) {
        (self.hot, self.finished) = (false, None);
        self.pool.edit(|state, _| {
            if !state.stopped {
                state.recall(self.index, items, credit);
                state.set(self.index, Doing::Busy);
            }
        });
    }

    /// Says that this batch waited for something, so its time says nothing of the next one's.
    pub(crate) fn waited(&mut self) {
        self.finished = None;
    }

    fn report_samples(&mut self) {
        let meter = &self.pool.context.meter;
        self.sampler.switch(meter.is_watched());
        if self.sampler.has_samples() {
            meter.add_samples(self.sampler.drain());
        }
    }

    /// For the `on_done` of a worker that another will replace.
    pub(crate) fn status(&self) -> Status {
        Status { active: self.pool.state.lock().active - 1, done: false }
    }

    /// For the `on_done` of a worker that goes home.
    pub(crate) fn exit(&mut self) -> Status {
        self.exited = true;
        let stopped = self.pool.context.scope.is_stopped();
        let mut state = self.pool.state.lock();
        state.active -= 1;
        let status = Status {
            active: state.active,
            done: state.active == 0 && (stopped || state.is_done()),
        };
        if stopped {
            // The counts of a run that failed take in what was finished.
            state.count_leftovers(self.index);
            drop(state);
            self.pool.clear();
        }
        status
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for WorkerHandle<T, U> {
    fn drop(&mut self) {
        if !self.exited {
            // While unwinding, the panic's own message is about to be reported, and the seat is
            // left taken so that the step cannot seem to end first.
            if std::thread::panicking() {
                return;
            }
            self.context().fail(Error::failed("a worker ended before its work did"));
            self.exit();
        }
        let desk = std::mem::replace(&mut *self.desk(), Desk::new(self.pool.options.traced));
        discard(desk);
        self.pool.edit(|state, _| {
            state.set(self.index, Doing::Vacant);
            state.seats[self.index].waker = None;
            // `autoscale` may have asked for this seat again since it was given up.
            state.hiring = self.index < state.target && !state.config.lazy && !state.is_done();
        });
    }
}

impl<T, U> State<T, U> {
    fn register(&mut self, index: usize, cx: &Context<'_>) {
        let waker = &mut self.seats[index].waker;
        if !waker.as_ref().is_some_and(|old| old.will_wake(cx.waker())) {
            *waker = Some(cx.waker().clone());
        }
    }

    /// `earlier` of the batch's items were collected before, and it all took `elapsed`.
    fn hand_in(&mut self, index: usize, earlier: Option<usize>, elapsed: Duration) {
        if !self.stopped && matches!(self.seats[index].doing, Doing::Busy | Doing::Hot) {
            let (finished, _) = self.collect(index, 0, 0);
            match earlier {
                Some(earlier) => self.pace.observe(earlier + finished, elapsed),
                None => self.flush = true,
            }
        }
        (self.seats[index].loaded, self.seats[index].starting) = (false, false);
        self.set(index, Doing::Away);
    }

    fn count_leftovers(&mut self, index: usize) {
        if self.salvage.is_some() {
            self.collect(index, usize::MAX, usize::MAX);
        }
        let desk = self.seats[index].desk.lock();
        self.meter.items_out.add(desk.out.items.len());
        self.meter.finished.add(desk.out.finished);
    }

    fn oldest_is_queued(&self) -> bool {
        self.queue.front_seq().is_some_and(|seq| self.results.is_turn_of(seq))
    }

    fn claim(&mut self, index: usize, now: Instant) -> bool {
        if !self.keyed && !self.can_start() {
            return false;
        }
        // A fair share of the window, so that every core has a batch and more are waiting.
        let share = (self.window.size() / (3 * self.cores())).max(1);
        let share =
            if self.input_ended { share.min(self.queued.div_ceil(self.cores())) } else { share };
        let most = self.batch().min(share);
        let seat = &mut self.seats[index];
        let mut desk = seat.desk.lock();
        let queue = if self.keyed { &mut seat.queue } else { &mut self.queue };
        let Some(seq) = queue.take(most, &mut desk.input) else { return false };
        let taken = desk.input.len();
        (desk.out.seq, desk.input_end) = (seq, seq + taken as u64);
        drop(desk);

        self.queued -= taken;
        let credit = if self.config.flat { self.grant(index, seq) } else { 0 };
        let hot = !self.is_slow() || taken > 1 || credit > 1;
        self.set(index, if hot { Doing::Hot } else { Doing::Busy });
        self.visit(index, now, taken > 1 || credit > 1);
        true
    }
}
