//! A checkpointed step's state: what it holds, where, and how much more fits.

use std::collections::VecDeque;
use std::mem::take;
use std::task::Waker;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::order::{Done, Order, Slot};
use super::store::Identity;
use crate::engine::pool::StepOptions;
use crate::engine::scheduler::Budget;
use crate::engine::{Attempt, Chunk, MAX_CHUNK, Window};

/// How many bytes may wait to be stored, and how many to be read. One item may be larger.
const MAX_BYTES: usize = 8 << 20;
/// How many hits may wait behind a running item. They are many, so that the workers all have
/// something to do in a resumed run whose misses are far apart.
const MAX_EARLY: usize = 4096;
/// How many items may wait to be stored.
const MAX_UNSTORED: usize = 8192;

/// What must be known of a miss when its results come.
pub(super) struct Job<T> {
    pub(super) place: u64,
    pub(super) identity: Identity,
    pub(super) slot: Slot,
    /// Has a copy of the item if `dead_letter` may need one.
    pub(super) attempt: Attempt<T>,
}

/// A finished item on its way to the file.
pub(super) struct Unstored {
    pub(super) identity: Identity,
    pub(super) slot: Slot,
    pub(super) done: Done,
}

pub(super) struct State<T> {
    /// The step runs only inside its consumer's pull: it is `sync`, or under `serial()`.
    pub(super) on_demand: bool,
    /// The user has set `maxsize`.
    pub(super) exact: bool,
    budget: Budget,
    /// A `stop_on` would have to finish every item that is inside. Hits say nothing of how long
    /// that takes, so they must not let more items in.
    may_drain: bool,
    /// A group this large is committed at once, before it takes the room that the workers need.
    full_group: usize,
    /// The scope has stopped, or the consumer has gone.
    pub(super) closed: bool,
    /// How many of the two threads that use the file have yet to close their connection.
    pub(super) connections: usize,

    /// Upstream may have items.
    pub(super) input_ready: bool,
    pub(super) input_ended: bool,
    /// Items that the consumer has pulled for the lookup thread.
    pub(super) asked: Chunk<T>,
    /// Items that are in the step and not looked up yet.
    pub(super) unchecked: usize,

    /// Items that the work has not taken yet.
    pub(super) misses: Chunk<T>,
    /// One for each miss, in their order, until the collector takes it.
    pub(super) jobs: VecDeque<Job<T>>,
    /// How many misses there were, and the place of each unended one by its number among them.
    pub(super) missed: u64,
    pub(super) places: FxHashMap<u64, u64>,
    /// How many misses the work has asked for and not had.
    pub(super) wanted: usize,
    /// Misses that have not ended.
    pub(super) unfinished: usize,
    /// The work may have results.
    pub(super) work_ready: bool,
    pub(super) work_ended: bool,
    /// The collector may still add to the group.
    pub(super) collecting: bool,

    /// The next commit.
    pub(super) group: Vec<Unstored>,
    /// The items and bytes in it, and in the commit that is under way.
    pub(super) unstored: usize,
    pub(super) unstored_bytes: usize,
    /// Nothing will join the group before it is committed.
    pub(super) flush: bool,

    pub(super) order: Order,
    /// Items that the outlet has taken, or that its consumer has read ahead.
    pub(super) read_ahead: usize,

    /// The work's, woken when there are misses.
    pub(super) work: Option<Waker>,
    pub(super) consumer: Option<Waker>,
    /// A look-up or a commit has ended, or an item was dropped, since the consumer last looked.
    pub(super) progressed: bool,
}

impl<T> State<T> {
    pub(super) fn new(options: &StepOptions<T>, on_demand: bool, may_drain: bool) -> Self {
        let workers = if on_demand { 1 } else { options.workers.1 };
        let maxsize = options.maxsize.filter(|_| !on_demand);
        let exact = maxsize.map(|n| n.saturating_add(workers));
        // The work has a window of its own, so this one need not grow with very many workers.
        let adaptive = || Window::adaptive(Window::floor_for(workers.min(32)), size_of::<T>());
        let window = exact.map_or_else(adaptive, Window::fixed);
        Self {
            on_demand,
            exact: exact.is_some(),
            full_group: maxsize.unwrap_or(usize::MAX).min(MAX_UNSTORED) / 2,
            budget: Budget::new(window, MAX_EARLY),
            may_drain,
            closed: false,
            connections: 2,
            input_ready: true,
            input_ended: false,
            asked: Chunk::new(),
            unchecked: 0,
            misses: Chunk::new(),
            jobs: VecDeque::new(),
            missed: 0,
            places: FxHashMap::default(),
            wanted: 0,
            unfinished: 0,
            work_ready: true,
            work_ended: false,
            collecting: true,
            group: Vec::new(),
            unstored: 0,
            unstored_bytes: 0,
            flush: false,
            order: Order::new(options.traced),
            read_ahead: 0,
            work: None,
            consumer: None,
            progressed: false,
        }
    }

    /// An adaptive window counts twice, as it is filled again when it is half empty.
    fn capacity(&self) -> usize {
        let once = self.exact || self.on_demand && self.may_drain;
        if once { self.budget.size() } else { 2 * self.budget.size() }
    }

    /// Notes that items have been found in the file, and that others have been run.
    pub(super) fn pass(&mut self, hits: usize, misses: usize, now: Instant) {
        self.budget.pass(misses + if self.on_demand && self.may_drain { 0 } else { hits });
        // The results wait as bytes, so their size needs no guess.
        self.budget.adapt(now, self.order.early(), || Some(self.order.bytes()));
    }

    /// When [`pass`](Self::pass) may make room for more early hits, although nothing has passed.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.budget.deadline(self.order.early())
    }

    /// Gives a finished miss its place among the results.
    pub(super) fn fill(&mut self, slot: Slot, done: Done) {
        let early = self.order.early();
        self.order.fill(slot, done);
        self.progressed = true;
        if self.order.early() < early {
            self.budget.end_stall();
        }
    }

    /// How many results the consumer may have in one pull.
    pub(super) fn most_to_give(&self, want: usize, spare: usize) -> usize {
        match self.exact {
            true => self.budget.most_to_give(want, spare),
            false => want.saturating_add(spare).min(MAX_CHUNK).max(want),
        }
    }

    /// Takes out all that is the user's.
    pub(super) fn take_leftovers(&mut self) -> impl Sized + use<T> {
        let order = std::mem::replace(&mut self.order, Order::new(false));
        (take(&mut self.asked), take(&mut self.misses), take(&mut self.jobs), order)
    }

    fn unread(&self) -> usize {
        self.order.ready() + self.read_ahead
    }

    /// How many more bytes of results may wait to be read.
    pub(super) fn spare_bytes(&self) -> usize {
        if self.exact { MAX_BYTES } else { MAX_BYTES.saturating_sub(self.order.bytes()) }
    }

    /// How many items to ask upstream for: 0 if there is no room, or too little to be worth it.
    pub(super) fn room(&self) -> usize {
        let early = self.order.early() - self.budget.excused(self.order.early());
        let held = match self.exact {
            true => self.unfinished + self.unstored,
            false if self.spare_bytes() == 0 => return 0,
            false => self.misses.len(),
        };
        let room = self.capacity().saturating_sub(self.unchecked + held + early + self.unread());
        if self.may_drain && !self.exact && !self.on_demand {
            // Every item could be a miss, so no more come in than the work would take by itself.
            return room.min(self.wanted.saturating_sub(self.unchecked + self.misses.len()));
        }
        let worth = if self.misses.is_empty() { 1 } else { self.capacity() / 2 };
        if room >= worth { room.min(MAX_CHUNK) } else { 0 }
    }

    /// How many items may be taken from the work.
    ///
    /// Early hits alone never make this 0, because they wait for the work.
    pub(super) fn room_to_collect(&self) -> usize {
        let unread = self.unread();
        let backlog = unread > 0 && (unread >= self.capacity() || self.spare_bytes() == 0);
        if backlog || self.unstored_bytes >= MAX_BYTES {
            return 0;
        }
        MAX_UNSTORED.saturating_sub(self.unstored).min(MAX_CHUNK)
    }

    /// Whether no item is being looked up or run.
    pub(super) fn is_quiet(&self) -> bool {
        self.unchecked == 0 && self.unfinished == 0
    }

    pub(super) fn is_all_checked(&self) -> bool {
        self.input_ended && self.unchecked == 0
    }

    /// Whether all is stored and the file is closed, so that the user may move or delete it.
    pub(super) fn is_complete(&self) -> bool {
        self.work_ended && self.is_all_checked() && self.unstored == 0 && self.connections == 0
    }

    pub(super) fn lookup_is_due(&self) -> bool {
        let can_pull = || !self.on_demand && self.input_ready && self.room() > 0;
        self.closed
            || if self.unchecked > 0 {
                self.spare_bytes() > 0
            } else {
                self.input_ended || can_pull()
            }
    }

    pub(super) fn collector_is_due(&self) -> bool {
        self.closed || self.work_ready && self.room_to_collect() > 0
    }

    pub(super) fn writer_is_due(&self) -> bool {
        !self.group.is_empty() || !self.collecting
    }

    /// Whether the group has nothing to gain from waiting.
    pub(super) fn commit_is_due(&self) -> bool {
        let full = self.unstored >= self.full_group || 2 * self.unstored_bytes >= MAX_BYTES;
        full || self.flush || self.closed || !self.collecting || self.is_quiet()
    }

    pub(super) fn work_is_due(&self) -> bool {
        self.closed || !self.misses.is_empty() || self.is_all_checked()
    }

    pub(super) fn consumer_is_due(&self) -> bool {
        let can_go_on = self.on_demand && self.progressed;
        self.closed || self.order.ready() > 0 || self.is_complete() || can_go_on
    }
}
