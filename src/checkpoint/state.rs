//! A checkpointed step's books: what it holds, where, and how much more fits.

use std::collections::{HashMap, VecDeque};
use std::task::Waker;

use super::store::Identity;
use super::turns::{Done, Ticket, Turns};
use crate::engine::pool::StepOptions;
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
    pub(super) ticket: Ticket,
    /// Has a copy of the item if `dead_letter` may need one.
    pub(super) attempt: Attempt<T>,
}

/// A finished item on its way to the file.
pub(super) struct Unstored {
    pub(super) identity: Identity,
    pub(super) ticket: Ticket,
    pub(super) done: Done,
}

pub(super) struct State<T> {
    /// The step runs only inside its consumer's pull: it is `sync`, or under `serial()`.
    pub(super) on_demand: bool,
    /// `maxsize` and the workers, if the user has set the former.
    pub(super) exact: Option<usize>,
    pub(super) window: Window,
    /// A group this large is committed at once, before it takes the room that the workers need.
    full_group: usize,
    /// The scope has stopped, or the consumer has gone.
    pub(super) closed: bool,
    /// How many of the finder and the writer have yet to close their connection.
    pub(super) connections: usize,

    /// Upstream may have items.
    pub(super) upstream_stirred: bool,
    pub(super) input_ended: bool,
    /// Items that the consumer has pulled for the finder.
    pub(super) asked: Chunk<T>,
    /// Items that are in the step and not looked up yet, and how many have been.
    pub(super) unsorted: usize,
    pub(super) sorted: u64,

    /// Items that the work has not taken yet.
    pub(super) misses: Chunk<T>,
    /// One for each miss, in their order, until the gatherer takes it.
    pub(super) jobs: VecDeque<Job<T>>,
    /// If items bring timeouts: how many misses there were, and the place of each unended one.
    pub(super) places: Option<(u64, HashMap<u64, u64>)>,
    /// Misses that have not ended.
    pub(super) unfinished: usize,
    /// The work may have results.
    pub(super) work_stirred: bool,
    pub(super) work_ended: bool,
    /// The gatherer may still add to the group.
    pub(super) gathering: bool,

    /// The next commit.
    pub(super) group: Vec<Unstored>,
    /// The items and bytes in it, and in the commit that is under way.
    pub(super) unstored: usize,
    pub(super) unstored_bytes: usize,
    /// Nothing will join the group before it is committed.
    pub(super) flush: bool,

    pub(super) turns: Turns,
    /// Items that the outlet has in hand, or has lent.
    pub(super) lent: usize,

    /// Woken when there are misses.
    pub(super) taker: Option<Waker>,
    pub(super) consumer: Option<Waker>,
    /// A look-up or a commit has ended, or an item was dropped, since the consumer last looked.
    pub(super) progressed: bool,
}

impl<T> State<T> {
    pub(super) fn new(options: &StepOptions<T>, on_demand: bool) -> Self {
        let workers = if on_demand { 1 } else { options.workers.1 };
        let maxsize = options.maxsize.filter(|_| !on_demand);
        Self {
            on_demand,
            exact: maxsize.map(|n| n.saturating_add(workers)),
            full_group: maxsize.unwrap_or(usize::MAX).min(MAX_UNSTORED) / 2,
            // The work has a window of its own, so this one need not grow with very many workers.
            window: Window::adaptive(Window::floor_for(workers.min(32)), size_of::<T>()),
            closed: false,
            connections: 2,
            upstream_stirred: true,
            input_ended: false,
            asked: Chunk::new(),
            unsorted: 0,
            sorted: 0,
            misses: Chunk::new(),
            jobs: VecDeque::new(),
            places: options.rules.item_timeout.as_ref().map(|_| Default::default()),
            unfinished: 0,
            work_stirred: true,
            work_ended: false,
            gathering: true,
            group: Vec::new(),
            unstored: 0,
            unstored_bytes: 0,
            flush: false,
            turns: Turns::new(options.traced),
            lent: 0,
            taker: None,
            consumer: None,
            progressed: false,
        }
    }

    /// Twice the window, as it is filled again when it is half empty.
    fn capacity(&self) -> usize {
        self.exact.unwrap_or(2 * self.window.size())
    }

    fn unread(&self) -> usize {
        self.turns.ready() + self.lent
    }

    /// How many more bytes of results may wait to be read.
    pub(super) fn spare_bytes(&self) -> usize {
        if self.exact.is_some() { MAX_BYTES } else { MAX_BYTES.saturating_sub(self.turns.bytes()) }
    }

    /// How many items to ask upstream for: 0 if there is no room, or too little to be worth it.
    pub(super) fn room(&self) -> usize {
        let held = match self.exact {
            Some(_) => self.unfinished + self.unstored + self.turns.early(),
            None if self.turns.early() >= MAX_EARLY || self.spare_bytes() == 0 => return 0,
            None => self.misses.len(),
        };
        let room = self.capacity().saturating_sub(self.unsorted + held + self.unread());
        let worth = if self.misses.is_empty() { 1 } else { self.capacity() / 2 };
        if room >= worth { room.min(MAX_CHUNK) } else { 0 }
    }

    /// How many items may be taken from the work.
    ///
    /// Early hits alone never make this 0, because they wait for the work.
    pub(super) fn room_to_gather(&self) -> usize {
        let unread = self.unread();
        let backlog = unread > 0 && (unread >= self.capacity() || self.spare_bytes() == 0);
        if backlog || self.unstored_bytes >= MAX_BYTES {
            return 0;
        }
        MAX_UNSTORED.saturating_sub(self.unstored).min(MAX_CHUNK)
    }

    /// Whether no item is being looked up or run.
    pub(super) fn is_quiet(&self) -> bool {
        self.unsorted == 0 && self.unfinished == 0
    }

    pub(super) fn is_all_sorted(&self) -> bool {
        self.input_ended && self.unsorted == 0
    }

    /// Whether all is stored and the file is closed, so that the user may move or delete it.
    pub(super) fn is_complete(&self) -> bool {
        self.work_ended && self.is_all_sorted() && self.unstored == 0 && self.connections == 0
    }

    pub(super) fn finder_is_due(&self) -> bool {
        let can_pull = || !self.on_demand && self.upstream_stirred && self.room() > 0;
        self.closed
            || if self.unsorted > 0 {
                self.spare_bytes() > 0
            } else {
                self.input_ended || can_pull()
            }
    }

    pub(super) fn gatherer_is_due(&self) -> bool {
        self.closed || self.work_stirred && self.room_to_gather() > 0
    }

    pub(super) fn writer_is_due(&self) -> bool {
        !self.group.is_empty() || !self.gathering
    }

    /// Whether the group has nothing to gain from waiting.
    pub(super) fn commit_is_due(&self) -> bool {
        let full = self.unstored >= self.full_group || 2 * self.unstored_bytes >= MAX_BYTES;
        full || self.flush || self.closed || !self.gathering || self.is_quiet()
    }

    pub(super) fn taker_is_due(&self) -> bool {
        self.closed || !self.misses.is_empty() || self.is_all_sorted()
    }

    pub(super) fn consumer_is_due(&self) -> bool {
        let can_go_on = self.on_demand && self.progressed;
        self.closed || self.turns.ready() > 0 || self.is_complete() || can_go_on
    }
}
