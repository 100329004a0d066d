//! What a pool's lock guards: the scheduler, and the items and wakers that it speaks of.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::batch::{Segment, SharedBatch, WorkerBatch};
use super::queue::Queue;
use super::results::Results;
use crate::engine::limit::Lapsing;
use crate::engine::scheduler::{Action, Config, Output, Routing, Scheduler, Span};
use crate::engine::{BoxPull, Chunk, Meter, Mutex, Permit, Timer, resident};

pub(super) struct Upstream<T> {
    pub(super) pull: BoxPull<T>,
    pub(super) items: Chunk<T>,
    /// If items are routed, the hash of each one's key.
    pub(super) keys: Vec<u64>,
}

pub(super) struct WorkerSlot<T, U> {
    pub(super) batch: SharedBatch<T, U>,
    waker: Option<Waker>,
}

pub(super) struct State<T, U> {
    pub(super) scheduler: Scheduler,
    config: Config,
    meter: Arc<Meter>,
    /// `None` while somebody pulls from it, and after its end.
    pub(super) upstream: Option<Upstream<T>>,
    pub(super) queue: Queue<T>,
    pub(super) results: Results<U>,
    /// Where results go after a stop, if they are to be kept.
    pub(super) salvage: Option<Segment<U>>,
    pub(super) slots: Vec<WorkerSlot<T, U>>,
    /// Under `limit_by`, the blocked keys' places at their limits.
    pub(super) key_waits: FxHashMap<u64, Lapsing>,
    pub(super) consumer: Option<Waker>,
    pub(super) feeder: Option<Waker>,
    /// Workers of earlier steps that wait for an offer.
    pub(super) borrowers: Vec<Waker>,
    /// What a tick has found to be overdue and cannot reclaim itself.
    overdue: Vec<Waker>,
    timer: Option<Timer>,
    released: Vec<Permit>,
    actions: Vec<Action>,
}

/// What is left to do once the lock is released.
pub(super) struct Effects<T, U> {
    pub(super) wakers: Vec<Waker>,
    pub(super) spawns: Vec<(usize, SharedBatch<T, U>)>,
    /// Dropping one wakes whoever waits for it.
    pub(super) permits: Vec<Permit>,
}

/// What a worker keeps when its batch is collected.
#[derive(Clone, Copy)]
pub(super) struct Keep {
    pub(super) items: usize,
    pub(super) credit: usize,
}

impl<T, U> State<T, U> {
    pub(super) fn new(
        config: Config,
        salvaged: bool,
        meter: Arc<Meter>,
        pull: BoxPull<T>,
        timer: Option<Timer>,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(config),
            config,
            meter,
            upstream: Some(Upstream { pull, items: Chunk::new(), keys: Vec::new() }),
            queue: Queue::new(config.routing != Routing::Oldest),
            results: Results::new(config.ordered),
            salvage: salvaged.then(Segment::default),
            slots: Vec::new(),
            key_waits: FxHashMap::default(),
            consumer: None,
            feeder: None,
            borrowers: Vec::new(),
            overdue: Vec::new(),
            timer,
            released: Vec::new(),
            actions: Vec::new(),
        }
    }

    pub(super) fn routing(&self) -> Routing {
        self.config.routing
    }

    pub(super) fn new_batch(&self) -> WorkerBatch<T, U> {
        WorkerBatch::new(self.config.traced, self.config.ordered)
    }

    pub(super) fn set_waker(&mut self, slot: usize, waker: Option<&Waker>) {
        match (&mut self.slots[slot].waker, waker) {
            (Some(old), Some(new)) => old.clone_from(new),
            (old, new) => *old = new.cloned(),
        }
    }

    /// Carries out the scheduler's plan, as far as can be done under the lock.
    pub(super) fn plan(&mut self, now: Instant, tick: &Waker) -> Effects<T, U> {
        let (mut wakers, mut spawns) = (std::mem::take(&mut self.overdue), Vec::new());
        let mut actions = std::mem::take(&mut self.actions);
        self.scheduler.plan(now, &resident, &mut actions);
        for action in actions.drain(..) {
            match action {
                Action::Spawn(slot) => {
                    if slot == self.slots.len() {
                        let batch = Arc::new(Mutex::new(self.new_batch()));
                        self.slots.push(WorkerSlot { batch, waker: None });
                    }
                    spawns.push((slot, self.slots[slot].batch.clone()));
                }
                Action::Wake(slot) => wakers.extend(self.slots[slot].waker.clone()),
                Action::Grant(slot, credit) => self.slots[slot].batch.lock().credit += credit,
                Action::WakeConsumer => wakers.extend(self.consumer.take()),
                Action::WakeFeeder => wakers.extend(self.feeder.take()),
                Action::WakeBorrowers => wakers.append(&mut self.borrowers),
                Action::Tick { earliest, latest } => {
                    self.timer
                        .iter_mut()
                        .for_each(|timer| timer.set_between(earliest, latest, tick));
                }
            }
        }
        self.actions = actions;
        if self.meter.is_watched() {
            self.meter.occupy(now, self.scheduler.occupancy());
        }
        Effects { wakers, spawns, permits: std::mem::take(&mut self.released) }
    }

    /// Takes a batch's results, and whatever else its worker does not `keep`. Says how many
    /// results there were.
    pub(super) fn collect(
        &mut self,
        slot: usize,
        batch: &mut WorkerBatch<T, U>,
        keep: Keep,
    ) -> usize {
        let Self { scheduler, queue, results, released, .. } = self;
        batch.drain_input(keep.items, released, |span: Span, items| {
            queue.put_back(span, items);
            scheduler.put_back(slot, span);
        });
        let unspent = batch.credit.saturating_sub(keep.credit);
        batch.credit -= unspent;
        scheduler.return_credit(unspent);

        let mut made = Output::default();
        batch.drain_output(|part, from| {
            results.add(part, from);
            scheduler.complete(slot, part.seq, part.output);
            made.add(part.output);
        });
        self.meter.items_out.add(made.results);
        self.meter.finished.add(made.items);
        made.results
    }

    pub(super) fn tick(&mut self, now: Instant) {
        for slot in self.scheduler.tick(now) {
            // A batch that is locked just now is left to the next tick.
            if let Some(mut batch) = self.slots[slot].batch.clone().try_lock() {
                self.collect(slot, &mut batch, Keep { items: 0, credit: 1 });
                self.scheduler.reclaimed(slot);
                self.overdue.extend(batch.on_overdue.take());
            }
        }
    }

    /// After a stop, takes what a worker has finished into the counts, and into `all`.
    pub(super) fn collect_after_stop(&self, slot: usize, all: &mut Segment<U>) {
        self.slots[slot].batch.lock().drain_output(|part, from| {
            all.take_part(from, part);
            self.meter.items_out.add(part.output.results);
            self.meter.finished.add(part.output.items);
        });
    }

    /// After a stop, puts every result where it outlasts the clearing, if they are to be kept.
    pub(super) fn set_aside(&mut self) {
        if let Some(mut salvage) = self.salvage.take() {
            self.results.drain_into(&mut salvage);
            (0..self.slots.len()).for_each(|slot| self.collect_after_stop(slot, &mut salvage));
            self.salvage = Some(salvage);
        }
    }

    /// All that must be dropped after a stop, once the lock is released.
    pub(super) fn take_leftovers(&mut self) -> impl Sized + use<T, U> {
        self.set_aside();
        let permits: Vec<_> = match self.config.routing {
            Routing::ByPermit => {
                self.slots.iter().map(|slot| slot.batch.lock().take_permits()).collect()
            }
            _ => Vec::new(),
        };
        let queue = std::mem::replace(&mut self.queue, Queue::new(false));
        let results = std::mem::replace(&mut self.results, Results::new(false));
        (
            permits,
            self.upstream.take(),
            queue,
            results,
            std::mem::take(&mut self.key_waits),
            self.timer.take(),
        )
    }
}
