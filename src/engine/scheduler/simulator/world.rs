//! All that is around the scheduler in a run, and a queue of timed events in place of threads.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::case::{Case, Item};
use super::loans::Borrower;
use crate::engine::scheduler::{Action, Flow, Scheduler};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// The worker in this slot has been spawned or woken.
    Poll(usize),
    /// It has run this item up to its next result or its end.
    Progress(usize, u64),
    /// It has the limits' answers for the items that it has claimed.
    Answered(usize),
    /// The batch of a worker that gives it back itself may be overdue.
    Overdue(usize),
    OnDoneEnds(usize),
    /// A pull ends: a worker's, or the feeder's.
    Pulled(Option<usize>),
    /// A worker of the step before asks for a place, or is done with it.
    Borrow(usize),
    LoanEnds(usize),
    /// An item ends that was running when its loan did.
    LoneItemEnds(u64),
    /// A later step has answered the worker in this slot.
    Offered(usize),
    TakeOver(usize),
    Feeder,
    Reader,
    Tick,
    InputReady,
    KeyReady(u64),
    Resize(usize),
}

/// Where an item is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Upstream,
    /// In the batch of an earlier step's worker that has borrowed a place.
    Lent,
    Queued,
    Claimed,
    Running,
    /// Ended, and still in its worker's batch.
    Ended,
    Collected,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    pub(super) place: Place,
    /// Its results so far: made, collected from the batch, and read.
    pub(super) made: usize,
    pub(super) collected: usize,
    pub(super) read: usize,
    pub(super) cancelled: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Vacant,
    /// Starting, or asleep until it is woken for items.
    Idle,
    /// Pulling, or asking the limits.
    Away,
    Working,
    AwaitingCredit,
    AwaitingOthers,
    InOnDone,
}

#[derive(Debug, Default)]
pub(super) struct Worker {
    pub(super) phase: Phase,
    pub(super) woken: bool,
    pub(super) unstarted: VecDeque<u64>,
    pub(super) running: Vec<u64>,
    /// What has not been collected: for each item, its results and whether it has ended.
    pub(super) output: Vec<(u64, usize, bool)>,
    pub(super) answers: Vec<(u64, bool)>,
    pub(super) credit: usize,
    pub(super) quick: bool,
    pub(super) waited: bool,
    /// Its batch goes on through later steps.
    pub(super) joined: bool,
    pub(super) passed: usize,
    pub(super) claimed: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sleeper {
    /// It has an event coming.
    Awake,
    AsleepSince(Duration),
    Ended,
}

pub(super) struct World {
    pub(super) case: Case,
    pub(super) scheduler: Scheduler,
    pub(super) rng: Rng,
    origin: Instant,
    pub(super) now: Duration,
    events: BinaryHeap<Reverse<(Duration, u64, Event)>>,
    scheduled: u64,
    pub(super) tick_at: Option<Duration>,
    /// Until when the pool's lock is taken, and for how long it has been in all.
    pub(super) locked_until: Duration,
    pub(super) locked: Duration,

    pub(super) items: Vec<Progress>,
    pub(super) admitted: usize,
    pub(super) queued: BTreeSet<u64>,
    /// Items whose place in the window is free again, or has passed to their result.
    pub(super) released: usize,
    /// Results that have been made and not read.
    pub(super) unread_results: usize,
    /// Upstream's answer, on its way.
    pub(super) pulling: Option<(usize, Flow)>,
    /// Upstream has the pool's waker.
    pub(super) upstream_waits: bool,
    pub(super) workers: Vec<Worker>,
    pub(super) borrowers: Vec<Borrower>,
    /// Without `ordered()`, how many items are out with them.
    pub(super) lent_items: usize,
    pub(super) lone_items: Vec<u64>,
    pub(super) loans: usize,
    pub(super) feeder: Sleeper,
    pub(super) reader: Sleeper,
    /// What the reader may have: an item's result, or with `true` its end.
    pub(super) ready: VecDeque<(u64, bool)>,
    pub(super) read_ahead: usize,
    /// In order: the oldest item that has not been released to its end, and its results that have.
    pub(super) next: (usize, usize),
    /// Since when the reader could have had a result that it has not got.
    pub(super) due_since: Option<Duration>,
    /// For each key: the permits in use, and whether the pool waits for one.
    pub(super) keys: Vec<(usize, bool)>,
    pub(super) keys_on_the_way: usize,
    /// When the reader was last done with a result.
    pub(super) ended_at: Duration,
    pub(super) stopped: bool,
    pub(super) last_workers: usize,
    /// What results own now, and the most so far, which an allocator does not give back.
    pub(super) bytes: usize,
    pub(super) resident: usize,
}

impl World {
    pub(super) fn new(case: Case, rng: Rng) -> Self {
        let start =
            Progress { place: Place::Upstream, made: 0, collected: 0, read: 0, cancelled: false };
        let mut world = Self {
            scheduler: Scheduler::new(case.config),
            rng,
            origin: Instant::now(),
            now: Duration::ZERO,
            events: BinaryHeap::new(),
            scheduled: 0,
            tick_at: None,
            locked_until: Duration::ZERO,
            locked: Duration::ZERO,
            items: vec![start; case.items.len()],
            admitted: 0,
            queued: BTreeSet::new(),
            released: 0,
            unread_results: 0,
            pulling: None,
            upstream_waits: false,
            workers: Vec::new(),
            borrowers: vec![Borrower::Waiting; case.borrowers],
            lent_items: 0,
            lone_items: Vec::new(),
            loans: 0,
            feeder: Sleeper::Awake,
            reader: Sleeper::Awake,
            ready: VecDeque::new(),
            read_ahead: 0,
            next: (0, 0),
            due_since: None,
            keys: vec![
                (0, false);
                1 + case.items.iter().map(|item| item.key as usize).max().unwrap_or(0)
            ],
            keys_on_the_way: 0,
            ended_at: Duration::ZERO,
            stopped: false,
            last_workers: 0,
            bytes: 0,
            resident: 0,
            case,
        };
        world
            .case
            .resizes
            .clone()
            .into_iter()
            .for_each(|(at, n)| world.after(at, Event::Resize(n)));
        world.soon(Event::Feeder);
        world.soon(Event::Reader);
        world.wake_borrowers();
        world.plan();
        world
    }

    pub(super) fn instant(&self) -> Instant {
        self.origin + self.now
    }

    pub(super) fn item(&self, seq: u64) -> Item {
        self.case.items[seq as usize]
    }

    pub(super) fn after(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((self.now + delay, self.scheduled, event)));
    }

    pub(super) fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.rng.u64(..=most.as_nanos() as u64))
    }

    /// After the time that a wake-up takes.
    pub(super) fn soon(&mut self, event: Event) {
        let delay = self.up_to(self.case.wake_up);
        self.after(delay, event);
    }

    /// Moves the time on to the next event. A tick that has been replaced is none.
    pub(super) fn next_event(&mut self) -> Option<Event> {
        loop {
            let Reverse((at, _, event)) = self.events.pop()?;
            if event != Event::Tick || self.tick_at == Some(at) {
                self.now = at;
                return Some(event);
            }
        }
    }

    pub(super) fn is_input_ready_coming(&self) -> bool {
        self.events.iter().any(|Reverse((.., event))| *event == Event::InputReady)
    }

    /// Takes the pool's lock to move `items`, and says how long it is until that is done.
    pub(super) fn lock(&mut self, items: usize) -> Duration {
        let held = self.case.lock.0 + self.case.lock.1 * items as u32;
        self.locked_until = self.locked_until.max(self.now) + held;
        self.locked += held;
        self.locked_until - self.now
    }

    /// Each item is in exactly one place, so it can only move on from the one where it is.
    #[track_caller]
    pub(super) fn move_item(&mut self, seq: u64, from: Place, to: Place) {
        let place = std::mem::replace(&mut self.items[seq as usize].place, to);
        assert_eq!(place, from, "one place: item {seq} went to {to:?}");
        if from == Place::Queued {
            self.queued.remove(&seq);
        } else if to == Place::Queued {
            self.queued.insert(seq);
        }
    }

    /// Ends a visit to the scheduler, and does as it says.
    pub(super) fn plan(&mut self) {
        let (mut actions, resident) = (Vec::new(), self.resident);
        self.scheduler.plan(self.instant(), &|| Some(resident), &mut actions);
        for action in actions {
            match action {
                Action::Spawn(slot) => {
                    self.workers.resize_with(self.workers.len().max(slot + 1), Worker::default);
                    assert_eq!(self.workers[slot].phase, Phase::Vacant, "one worker to a slot");
                    self.workers[slot].phase = Phase::Idle;
                    self.wake(slot);
                }
                Action::Wake(slot) => self.wake(slot),
                Action::Grant(slot, credit) => self.workers[slot].credit += credit,
                Action::WakeConsumer if matches!(self.reader, Sleeper::AsleepSince(_)) => {
                    self.reader = Sleeper::Awake;
                    self.soon(Event::Reader);
                }
                Action::WakeFeeder if matches!(self.feeder, Sleeper::AsleepSince(_)) => {
                    self.feeder = Sleeper::Awake;
                    self.soon(Event::Feeder);
                }
                Action::WakeConsumer | Action::WakeFeeder => {}
                Action::WakeBorrowers => self.wake_borrowers(),
                Action::Tick { earliest, latest } => {
                    // Half of the ticks find another timer to come with.
                    let is_shared = self.rng.bool();
                    let at =
                        if is_shared { earliest + self.up_to(latest - earliest) } else { latest };
                    let delay = at.saturating_duration_since(self.instant())
                        + self.up_to(self.case.wake_up);
                    self.tick_at = Some(self.now + delay);
                    self.after(delay, Event::Tick);
                }
            }
        }
    }

    pub(super) fn wake(&mut self, slot: usize) {
        if !std::mem::replace(&mut self.workers[slot].woken, true) {
            self.soon(Event::Poll(slot));
        }
    }
}
