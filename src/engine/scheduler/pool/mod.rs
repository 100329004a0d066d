//! One pool's scheduler: the events that it hears, and its answer to each.
//!
//! An event only changes the state. What must follow from the state is worked out by
//! [`Scheduler::plan`], which ends every visit.

mod loans;
mod plan;
mod worker_events;

use std::time::Instant;

use rustc_hash::FxHashSet;

use self::loans::Loans;
pub(crate) use self::loans::Offer;
pub(crate) use self::plan::earliest_tick;
use super::config::{Config, Routing};
use super::dispatch::{Dispatch, Span};
use super::holdings::{Holdings, Output};
use super::messages::{Action, Flow};
use super::tuning::*;
use super::window::BatchSize;
use super::workers::{Activity, Workers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Input {
    /// Upstream has said `Wait`, and not woken the pool since.
    Quiet,
    Ready,
    /// `woken` if upstream has called the waker since the pull began.
    Pulling {
        woken: bool,
    },
    Ended,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    config: Config,
    holdings: Holdings,
    dispatch: Dispatch,
    workers: Workers,
    loans: Loans,
    batch: BatchSize,
    /// For the results of a `flat_map`.
    result_batch: BatchSize,
    /// How many items may run at once.
    target: usize,
    input: Input,
    stopped: bool,
    /// Items of which no more results are needed.
    cancelled: FxHashSet<u64>,
    /// When any worker last took items or credit.
    last_visit: Option<Instant>,
    /// The last worker, which waits for the `on_done` of the others.
    last_worker: Option<usize>,
    consumer_waits: bool,
    feeder_waits: bool,
    /// The consumer must not wait for more results to gather.
    flush: bool,
    tick_at: Option<Instant>,
    actions: Vec<Action>,
}

impl Scheduler {
    pub(crate) fn new(mut config: Config) -> Self {
        let (pinned, unlimited) =
            (config.routing == Routing::ToWorker, config.workers > UNLIMITED_WORKERS);
        config.kind.lazy = !pinned && (config.kind.lazy || unlimited);
        let target = if pinned && unlimited { NOMINAL_WORKERS } else { config.workers };
        let batch = |bytes| BatchSize::new(config.kind.batch_time, bytes);
        let mut scheduler = Self {
            config,
            holdings: Holdings::new(config),
            dispatch: Dispatch::new(config.routing, target),
            workers: Workers::default(),
            loans: Loans::default(),
            batch: batch(config.item_bytes.max(config.result_bytes)),
            result_batch: batch(config.result_bytes),
            target,
            input: Input::Ready,
            stopped: false,
            cancelled: FxHashSet::default(),
            last_visit: None,
            last_worker: None,
            consumer_waits: false,
            feeder_waits: false,
            flush: false,
            tick_at: None,
            actions: Vec::new(),
        };
        scheduler.resize(target);
        scheduler
    }

    /// When the pool is to tick at the latest.
    #[cfg(all(test, pipeln_loom))]
    pub(crate) fn tick_at(&self) -> Option<Instant> {
        self.tick_at
    }

    pub(crate) fn target(&self) -> usize {
        self.target
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped
    }

    /// Every item has been run.
    pub(crate) fn is_done(&self) -> bool {
        self.input == Input::Ended && self.holdings.unfinished() == 0
    }

    /// Whether a worker is still setting itself up. A lazy pool spawns all the time, and its
    /// workers have nothing to set up.
    pub(crate) fn is_starting(&self) -> bool {
        !self.config.kind.lazy && self.workers.is_any_starting()
    }

    /// How many workers have not reached `on_done`.
    pub(crate) fn active_workers(&self) -> usize {
        self.workers.active()
    }

    /// How many items the worker in `slot` may run at once.
    pub(crate) fn places(&self, slot: usize) -> usize {
        let slots = self.target_slots();
        if slot < slots { self.target / slots + usize::from(slot < self.target % slots) } else { 0 }
    }

    fn target_slots(&self) -> usize {
        if self.config.kind.multiplexed { self.cores() } else { self.target }
    }

    fn cores(&self) -> usize {
        self.config.kind.cores.min(self.target)
    }

    fn batch_size(&self) -> usize {
        if self.config.kind.unbatched { 1 } else { self.batch.get() }
    }

    /// A worker's share of the window, so that every core has a batch and more are waiting.
    fn fair_share(&self) -> usize {
        (self.holdings.window() / (BATCHES_PER_CORE * self.cores())).max(1)
    }

    fn fair_batch(&self) -> usize {
        self.batch_size().min(self.fair_share())
    }

    /// Whether the items take long, or have yet to show that they do not.
    pub(crate) fn is_slow(&self) -> bool {
        self.batch.is_slow() && (!self.config.kind.flat || self.result_batch.is_slow())
    }

    // The pool as a whole.

    /// Changes how many items run at once. Workers that go finish their batch first.
    pub(crate) fn resize(&mut self, workers: usize) {
        self.target = workers;
        self.fit_windows();
        // A consumer that also feeds the step, an item for each worker, must hear of new ones.
        self.wake_consumer();
        for slot in 0..self.workers.slots() {
            let full = matches!(self.workers.activity(slot), Activity::Busy | Activity::Quick);
            if self.config.kind.multiplexed && full {
                self.actions.push(Action::Wake(slot));
            } else if self.config.kind.multiplexed || slot >= workers {
                self.notify(slot);
            }
        }
        (0..self.eager_slots()).for_each(|slot| self.spawn(slot, Activity::Away));
    }

    /// The slots that are filled whether or not there is work.
    fn eager_slots(&self) -> usize {
        let none = self.config.kind.lazy || self.stopped || self.is_done();
        if none { 0 } else { self.target_slots() }
    }

    fn fit_windows(&mut self) {
        let used = self.workers.slots().max(self.workers.running()).max(NOMINAL_WORKERS);
        let exact = self.config.maxsize.is_some() || self.target <= UNLIMITED_WORKERS;
        self.holdings.resize(if exact { self.target } else { self.target.min(used) });
    }

    /// Wakes everybody, for good. It may be called again, to wake them again.
    pub(crate) fn stop(&mut self) {
        self.stopped = true;
        self.actions.extend((0..self.workers.slots()).map(Action::Wake));
        self.actions.extend([Action::WakeConsumer, Action::WakeFeeder, Action::WakeBorrowers]);
    }

    /// Gives the workers whose batch is overdue. The pool collects from each what it can, and
    /// says so with [`reclaimed`](Self::reclaimed).
    pub(crate) fn tick(&mut self, now: Instant) -> Vec<usize> {
        (self.tick_at, self.flush) = (None, true);
        let delay = self.config.kind.longest_delay;
        if self.last_visit.is_none_or(|at| now.saturating_duration_since(at) >= delay) {
            self.batch.reset();
            self.result_batch.reset();
        }
        if self.stopped { Vec::new() } else { self.workers.overdue(now, delay) }
    }

    // Upstream.

    /// Upstream may have items.
    pub(crate) fn input_ready(&mut self) {
        match &mut self.input {
            Input::Quiet => self.input = Input::Ready,
            Input::Pulling { woken } => *woken = true,
            Input::Ready | Input::Ended => {}
        }
    }

    /// Whether a pull from upstream is possible, and worth its cost.
    pub(crate) fn can_feed(&self) -> bool {
        let plenty = self.dispatch.available(None) > 0;
        if plenty && self.pulls_batches() {
            return false;
        }
        let worth = if plenty { self.holdings.window() / FEED_SHARE } else { 1 };
        let ready = self.input == Input::Ready && !self.stopped;
        ready && self.holdings.room() >= worth.clamp(1, FEED_ENOUGH)
    }

    /// Whether quick items are pulled only as they are claimed, and so stay on one core.
    fn pulls_batches(&self) -> bool {
        let Config { pulls_batches, routing, kind, .. } = self.config;
        // Workers whose batches are short would often find another one pulling, and go to sleep.
        let is_long = || self.batch.each() * self.fair_batch() as u32 >= kind.batch_time / 2;
        let is_batched = routing == Routing::Oldest && !kind.multiplexed && self.batch_size() > 1;
        pulls_batches && is_batched && is_long()
    }

    /// Whether the worker in `slot` should pull before it claims, which saves a hand-over.
    pub(crate) fn should_feed(&self, slot: usize) -> bool {
        self.places(slot) > 0 && self.runs_short(Some(slot)) && self.can_feed()
    }

    fn runs_short(&self, slot: Option<usize>) -> bool {
        let enough = if self.batch.is_slow() { 1 } else { self.batch_size() * self.cores() };
        self.dispatch.available(slot) < enough
    }

    /// Says how many items to ask for.
    pub(crate) fn begin_pull(&mut self) -> usize {
        debug_assert_eq!(self.input, Input::Ready);
        self.input = Input::Pulling { woken: false };
        // One pull runs at a time, so it also serves the workers that have had to wait for it.
        let batches = self.cores().saturating_sub(self.workers.working()).max(1);
        let most = if self.pulls_batches() { batches * self.fair_batch() } else { MAX_CHUNK };
        self.holdings.room().min(most).clamp(1, MAX_CHUNK)
    }

    /// Admits `count` items, and tells `queue` their places. If they are routed, each has a key.
    pub(crate) fn end_pull(
        &mut self,
        mut count: usize,
        keys: &[u64],
        flow: Flow,
        mut queue: impl FnMut(Span),
    ) {
        self.input = match flow {
            Flow::End => Input::Ended,
            Flow::Wait if self.input == (Input::Pulling { woken: false }) => Input::Quiet,
            Flow::Wait | Flow::More => Input::Ready,
        };
        while count > 0 {
            // Only a loan splits them, and a step that routes its items lends no places.
            let span = self.holdings.admit(count);
            self.dispatch.push(span.seq, span.len, keys);
            queue(span);
            count -= span.len;
        }
    }

    /// The feeder has nothing to do. Says whether it should wait, rather than end.
    pub(crate) fn feeder_idle(&mut self) -> bool {
        self.feeder_waits = !self.stopped && self.input != Input::Ended;
        self.feeder_waits
    }

    fn spawn(&mut self, slot: usize, activity: Activity) {
        if self.workers.activity(slot) == Activity::Vacant {
            self.workers.spawn(slot, activity);
            self.actions.push(Action::Spawn(slot));
            self.fit_windows();
        }
    }

    fn notify(&mut self, slot: usize) {
        self.actions.extend(self.workers.notify(slot).then_some(Action::Wake(slot)));
    }

    // The consumer.

    /// Says how many results a consumer may take that has room for `want` and would read `spare`
    /// ahead. [`end_take`](Self::end_take) must follow.
    pub(crate) fn begin_take(&mut self, want: usize, spare: usize) -> usize {
        self.holdings.begin_take(want, spare)
    }

    pub(crate) fn end_take(&mut self, taken: Output, want: usize) -> Flow {
        self.holdings.end_take(taken, want);
        self.loans.stuck_since.take_if(|_| taken.results > 0);
        if self.holdings.held() == 0 {
            self.cancelled.clear();
        }
        let flow = if self.holdings.has_ready() {
            Flow::More
        } else if self.has_ended() {
            Flow::End
        } else if self.holdings.is_reading_ahead() {
            Flow::More
        } else {
            Flow::Wait
        };
        self.consumer_waits = flow == Flow::Wait;
        flow
    }

    /// No more results of item `seq` are needed.
    pub(crate) fn cancel_item(&mut self, seq: u64) {
        if self.cancelled.insert(seq) {
            self.actions.extend(self.workers.holding(seq).map(Action::Wake));
        }
    }

    /// The consumer has seen the end of item `seq`.
    pub(crate) fn forget_item(&mut self, seq: u64) {
        self.cancelled.remove(&seq);
    }

    fn has_ended(&self) -> bool {
        self.is_done() && self.workers.live() == 0
    }

    fn wake_consumer(&mut self) {
        self.actions
            .extend(std::mem::take(&mut self.consumer_waits).then_some(Action::WakeConsumer));
    }
}
