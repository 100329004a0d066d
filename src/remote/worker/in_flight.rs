//! All that a worker has in hand: what may start, what to report, and what to tell the broker.
//!
//! Nothing here waits or sends. An item is known by a ticket, which is never used again, so a
//! late answer about an item that has gone finds nothing.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use async_nats::Subject;
use bytes::Bytes;

use super::item::{Delivery, Item, Phase};
use crate::Result;
use crate::remote::wire::{Decision, Ending, Entry, Work};

/// Beyond one item for each of its workers, a machine takes what it can run in this time.
const PREFETCH_TIME: Duration = Duration::from_millis(10);
const MAX_AHEAD: usize = 256;
const MAX_AHEAD_BYTES: usize = 4 << 20;
/// An item that has waited this long for a worker goes back to the queue.
const MAX_WAIT: Duration = Duration::from_millis(100);
/// How long an item may block the machine while its reader is waiting for another item.
const MAX_BLOCKING: Duration = Duration::from_millis(500);

/// What the broker is told about a delivery.
#[derive(Clone, Copy)]
pub(super) enum Ack {
    Done,
    Working,
    Back,
    /// Back, but not to be handed out at once.
    Later,
}

/// Which item an entry of a report is about, and how many of its results that accounts for.
pub(super) type Reported = (u64, u64);

pub(super) struct InFlight {
    slots: usize,
    pub(super) lease: Duration,
    items: HashMap<u64, Item>,
    /// The tickets, by run and id.
    tickets: HashMap<(u64, u64), u64>,
    next_ticket: u64,
    /// How many items there are in each [`Phase`].
    counts: [usize; 6],
    /// Both may list items that have moved on.
    waiting: VecDeque<u64>,
    cleared: VecDeque<u64>,
    /// What is inside the step, by its place in the input: the ticket and the timeout. An item
    /// stays here until the step is done with it, even if nobody wants it any more.
    inside: HashMap<u64, (u64, Option<Duration>)>,
    next_seq: u64,
    /// The item that is to run with nothing beside it.
    exclusive: Option<u64>,
    full: Vec<u64>,
    /// For each run, the items to report on.
    news: HashMap<u64, VecDeque<u64>>,
    /// The recent time and size of an item.
    item_time: Duration,
    size: usize,
    pub(super) acks: Vec<(Subject, Ack)>,
    /// An item inside the step that gives results for nobody.
    pub(super) unwanted: Option<u64>,
    /// The queue has the work of more than one run.
    pub(super) crowded: bool,
    /// The broker loop has said its last word.
    pub(super) closed: bool,
}

/// The step's side.
impl InFlight {
    pub(super) fn new(slots: usize, lease: Duration) -> Self {
        Self {
            slots,
            lease,
            items: HashMap::new(),
            tickets: HashMap::new(),
            next_ticket: 0,
            counts: [0; 6],
            waiting: VecDeque::new(),
            cleared: VecDeque::new(),
            inside: HashMap::new(),
            next_seq: 0,
            exclusive: None,
            full: Vec::new(),
            news: HashMap::new(),
            item_time: 2 * PREFETCH_TIME,
            size: 0,
            acks: Vec::new(),
            unwanted: None,
            crowded: false,
            closed: false,
        }
    }

    fn count(&self, phase: Phase) -> usize {
        self.counts[phase as usize]
    }

    fn phase(&self, ticket: u64) -> Option<Phase> {
        self.items.get(&ticket).map(|item| item.phase)
    }

    fn set(&mut self, ticket: u64, phase: Phase) {
        let Some(item) = self.items.get_mut(&ticket) else { return };
        self.counts[item.phase as usize] -= 1;
        self.counts[phase as usize] += 1;
        (item.phase, item.since) = (phase, Instant::now());
        match phase {
            Phase::Waiting => self.waiting.push_back(ticket),
            Phase::Cleared => self.cleared.push_back(ticket),
            Phase::Claiming | Phase::Ended => self.list(ticket),
            Phase::Fetching | Phase::Running => {}
        }
    }

    fn list(&mut self, ticket: u64) {
        if let Some(item) = self.items.get_mut(&ticket).filter(|item| !item.listed) {
            item.listed = true;
            self.news.entry(item.delivery.run).or_default().push_back(ticket);
        }
    }

    /// How many of the step's workers are taken.
    fn busy(&self) -> usize {
        self.inside.len() + self.count(Phase::Claiming) + self.count(Phase::Cleared)
    }

    fn has_free_worker(&self) -> bool {
        self.busy() < if self.exclusive.is_some() { 1 } else { self.slots }
    }

    pub(super) fn may_admit(&self) -> bool {
        !self.cleared.is_empty() || self.count(Phase::Waiting) > 0 && self.has_free_worker()
    }

    /// The next item that may start. On the way, it gives workers to those that need a claim.
    pub(super) fn admit(&mut self) -> Option<(u64, Bytes)> {
        loop {
            if let Some(ticket) = self.cleared.pop_front() {
                let Some(work) = self.items.get(&ticket).and_then(|item| item.work.as_ref()) else {
                    continue;
                };
                return Some((ticket, work.item.clone()));
            }
            if !self.has_free_worker() {
                return None;
            }
            let exclusive =
                self.exclusive.filter(|&ticket| self.phase(ticket) == Some(Phase::Waiting));
            let ticket = exclusive.or_else(|| self.waiting.pop_front())?;
            if let Some(item) = self.items.get(&ticket).filter(|item| item.phase == Phase::Waiting)
            {
                self.set(ticket, if item.needs_claim() { Phase::Claiming } else { Phase::Cleared });
            }
        }
    }

    /// Notes that an admitted item goes into the step, unless it has been given up meanwhile.
    pub(super) fn start(&mut self, ticket: u64) -> bool {
        let Some(work) = self.items.get_mut(&ticket).and_then(|item| item.work.take()) else {
            return false;
        };
        self.inside.insert(self.next_seq, (ticket, work.timeout));
        self.next_seq += 1;
        self.set(ticket, Phase::Running);
        true
    }

    pub(super) fn timeout_of(&self, seq: u64) -> Option<Duration> {
        self.inside.get(&seq)?.1
    }

    /// Takes a result of the item at this place in the step's input, or why there is none.
    pub(super) fn add_result(&mut self, seq: u64, result: Result<Bytes, Ending>) {
        let Some(&(ticket, _)) = self.inside.get(&seq) else { return };
        let item = self.items.get_mut(&ticket).filter(|item| item.phase == Phase::Running);
        match (result, item) {
            (Ok(result), Some(item)) => {
                item.give(result);
                if item.is_full() && !self.full.contains(&ticket) {
                    self.full.push(ticket);
                }
                if item.has_news() {
                    self.list(ticket);
                }
            }
            (Err(failure), Some(_)) => self.end(ticket, failure),
            (_, None) => self.unwanted = Some(seq),
        }
    }

    /// Notes that the step is done with the item at this place in its input.
    pub(super) fn add_ending(&mut self, seq: u64, ending: Ending) {
        let Some((ticket, _)) = self.inside.remove(&seq) else { return };
        if let Some(item) = self.items.get(&ticket).filter(|item| item.phase == Phase::Running) {
            self.item_time = (self.item_time * 3 + item.since.elapsed().min(4 * PREFETCH_TIME)) / 4;
            self.end(ticket, ending);
        }
    }

    pub(super) fn end(&mut self, ticket: u64, ending: Ending) {
        let Some(item) = self.items.get_mut(&ticket) else { return };
        (item.work, item.ending) = (None, Some(ending));
        self.set(ticket, Phase::Ended);
    }

    /// Ends an item without the results that the pipeline lacks.
    pub(super) fn cut_short(&mut self, ticket: u64, ending: Ending) {
        self.items.get_mut(&ticket).into_iter().for_each(Item::forget_results);
        self.end(ticket, ending);
    }

    /// Whether the step's results must be left in it, because some item has too many here.
    pub(super) fn is_stalled(&mut self) -> bool {
        self.full.retain(|ticket| self.items.get(ticket).is_some_and(Item::is_full));
        !self.full.is_empty()
    }

    pub(super) fn has_news(&self) -> bool {
        !self.news.is_empty()
    }
}

/// The broker loop's side.
impl InFlight {
    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// How many more items to take, and how many of them are worth a request.
    pub(super) fn room(&mut self) -> (usize, usize) {
        if self.exclusive.is_some() || self.is_stalled() {
            return (0, 1);
        }
        let turns = (PREFETCH_TIME.as_nanos() / self.item_time.as_nanos().max(1)) as usize;
        let ahead = self.slots.saturating_mul(turns).min(MAX_AHEAD);
        let ahead = ahead.min(MAX_AHEAD_BYTES / self.size.max(1));
        let held = self.busy() + self.count(Phase::Fetching) + self.count(Phase::Waiting);
        (self.slots.saturating_add(ahead).saturating_sub(held), (ahead / 4).max(1))
    }

    /// Gives the new item's ticket, or `None` if the item is here already.
    pub(super) fn add(&mut self, delivery: Delivery) -> Option<u64> {
        let key = (delivery.run, delivery.id);
        if let Some(&ticket) = self.tickets.get(&key)
            && let Some(item) = self.items.get_mut(&ticket)
        {
            let copy = item.delivery.stream_seq != delivery.stream_seq;
            if !(copy && item.ending == Some(Ending::Parked)) {
                let old = std::mem::replace(&mut item.delivery.reply, delivery.reply);
                item.delivery.stream_seq = delivery.stream_seq;
                self.acks.extend(copy.then_some((old, Ack::Done)));
                return None;
            }
            self.release(ticket, Ack::Done);
        }
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.counts[Phase::Fetching as usize] += 1;
        self.tickets.insert(key, ticket);
        self.items.insert(ticket, Item::new(delivery));
        Some(ticket)
    }

    /// Gives a new item its body.
    pub(super) fn fill(&mut self, ticket: u64, work: Result<Work>) {
        match (self.items.get_mut(&ticket), work) {
            (Some(item), Ok(work)) => {
                self.size = work.item.len().max(self.size - self.size / 8);
                item.work = Some(work);
                self.set(ticket, Phase::Waiting);
            }
            (_, Err(error)) => self.end(ticket, Ending::failed(&error)),
            (None, Ok(_)) => {}
        }
    }

    pub(super) fn release(&mut self, ticket: u64, ack: Ack) {
        let Some(Item { delivery, phase, .. }) = self.items.remove(&ticket) else { return };
        self.counts[phase as usize] -= 1;
        self.tickets.remove(&(delivery.run, delivery.id));
        self.exclusive.take_if(|exclusive| *exclusive == ticket);
        self.acks.push((delivery.reply, ack));
    }

    fn find(&self, wanted: impl Fn(&Item) -> bool) -> Vec<u64> {
        let found = self.items.iter().filter(|(_, item)| wanted(item));
        let mut tickets: Vec<_> = found.map(|(ticket, _)| *ticket).collect();
        tickets.sort_unstable();
        tickets
    }

    pub(super) fn release_all(&mut self, ack: Ack, which: impl Fn(&Item) -> bool) {
        self.find(which).into_iter().for_each(|ticket| self.release(ticket, ack));
    }

    /// Has these items reported on, news or not.
    pub(super) fn list_all(&mut self, which: impl Fn(&Item) -> bool) {
        self.find(which).into_iter().for_each(|ticket| self.list(ticket));
    }

    /// Tells the broker and the pipelines that every item is in good hands.
    pub(super) fn heartbeat(&mut self) {
        self.acks
            .extend(self.items.values().map(|item| (item.delivery.reply.clone(), Ack::Working)));
        self.list_all(|item| item.phase == Phase::Running);
    }

    /// Hands back what has waited too long, and asks again where results were refused.
    pub(super) fn tick(&mut self) {
        self.list_all(|item| item.refused.is_some());
        if self.has_free_worker() && !self.is_stalled() {
            return;
        }
        for ticket in self.find(|item| item.phase == Phase::Waiting) {
            let (patience, ack) = if self.exclusive == Some(ticket) {
                (self.lease, Ack::Later)
            } else {
                (MAX_WAIT, Ack::Back)
            };
            if self.items[&ticket].since.elapsed() > patience {
                self.item_time = 2 * PREFETCH_TIME;
                self.release(ticket, ack);
            }
        }
        self.waiting.retain(|ticket| self.items.contains_key(ticket));
    }

    pub(super) fn runs_with_news(&self) -> Vec<u64> {
        self.news.keys().copied().collect()
    }

    /// A report on `run`. Only a single entry can be larger than `room` bytes.
    pub(super) fn report(
        &mut self,
        run: u64,
        mut room: usize,
    ) -> (Vec<(u64, Entry)>, Vec<Reported>) {
        let (mut entries, mut reported_items) = (Vec::new(), Vec::new());
        let mut news = self.news.remove(&run).unwrap_or_default();
        while let Some(&ticket) = news.front() {
            if let Some(item) = self.items.get_mut(&ticket) {
                if let Some((entry, total)) = item.entry(room, self.exclusive == Some(ticket)) {
                    if entry.size() > room && !entries.is_empty() {
                        self.news.insert(run, news);
                        break;
                    }
                    room = room.saturating_sub(entry.size());
                    entries.push((item.delivery.id, entry));
                    reported_items.push((ticket, total));
                }
                item.listed = false;
            }
            news.pop_front();
        }
        (entries, reported_items)
    }

    /// Acts on the pipeline's decision about one entry.
    pub(super) fn apply(&mut self, (ticket, total): Reported, decision: Decision) {
        let Some(item) = self.items.get_mut(&ticket) else { return };
        match decision {
            Decision::Settled => return self.release(ticket, Ack::Done),
            Decision::Alone if self.exclusive.is_none() && item.phase == Phase::Claiming => {
                self.exclusive = Some(ticket);
                return self.set(ticket, Phase::Waiting);
            }
            Decision::Taken | Decision::Alone => return self.release(ticket, Ack::Later),
            Decision::Go(count) => {
                item.confirm(count);
                item.refused = None;
            }
            Decision::Full(read) | Decision::Behind(read) => {
                item.confirm(total);
                let unread_for = item.refuse(read);
                let in_the_way = match decision {
                    Decision::Behind(_) => unread_for > MAX_BLOCKING,
                    _ => unread_for > self.lease && self.crowded,
                };
                if in_the_way && item.is_full() {
                    return self.cut_short(ticket, Ending::Parked);
                }
            }
        }
        if item.phase == Phase::Claiming {
            self.set(ticket, Phase::Cleared);
        } else if item.has_news() {
            self.list(ticket);
        }
    }

    /// The run of an item whose results have been refused for long enough to ask who else waits.
    pub(super) fn blocking_run(&self) -> Option<u64> {
        let mut full = self.full.iter().filter_map(|ticket| self.items.get(ticket));
        let overdue =
            |item: &&Item| item.refused.is_some_and(|(_, at)| at.elapsed() > self.lease / 2);
        full.find(overdue).map(|item| item.delivery.run)
    }
}
