//! The life of a worker's items: what may start, what has ended, and what goes back.
//!
//! Nothing here waits, sends or reads a clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use async_nats::Subject;
use bytes::Bytes;

use super::item::{Item, Phase};
use super::items::{Items, Reported};
use super::messages::{Ack, Delivery, MessageKey};
use crate::Result;
use crate::remote::wire::{BATCH_ID, Decision, Ending, Entry, Work};

/// Beyond one item for each of its workers, a machine takes what it can run in this time.
const PREFETCH_TIME: Duration = Duration::from_millis(10);
const MAX_PREFETCH: usize = 1024;
const MAX_PREFETCH_BYTES: usize = 4 << 20;
/// What an item is taken to cost until some have shown otherwise: too much to take any ahead.
const UNKNOWN_ITEM_TIME: Duration = Duration::from_millis(20);
/// An item that has waited this long for a worker goes back to the queue.
const MAX_WAIT: Duration = Duration::from_millis(100);
/// How long an item may block the machine while its reader is waiting for another item.
const MAX_BLOCKING: Duration = Duration::from_millis(500);

/// How many more items a worker would take.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) items: usize,
    /// Fewer than this are not worth a request.
    pub(super) worth: usize,
}

pub(crate) struct InFlight {
    slots: usize,
    pub(super) lease: Duration,
    pub(super) items: Items,
    /// What is inside the step, by its place in the input: the ticket and the timeout. An item
    /// stays here until the step is done with it, even if nobody wants it any more.
    inside: BTreeMap<u64, (u64, Option<Duration>)>,
    next_seq: u64,
    /// The item that is to run with nothing beside it.
    exclusive: Option<u64>,
    full: Vec<u64>,
    /// The recent time and size of an item.
    pub(super) item_time: Duration,
    size: usize,
    /// The places of the items inside the step whose results nobody wants.
    unwanted: Vec<u64>,
    /// The queue has the work of more than one run.
    pub(super) crowded: bool,
    /// The broker loop has ended.
    pub(super) closed: bool,
}

/// The step's side.
impl InFlight {
    pub(crate) fn new(slots: usize, lease: Duration) -> Self {
        Self {
            slots,
            lease,
            items: Items::default(),
            inside: BTreeMap::new(),
            next_seq: 0,
            exclusive: None,
            full: Vec::new(),
            item_time: UNKNOWN_ITEM_TIME,
            size: 0,
            unwanted: Vec::new(),
            crowded: false,
            closed: false,
        }
    }

    /// How many of the step's workers are taken.
    fn busy(&self) -> usize {
        self.inside.len() + self.items.count(Phase::Claiming) + self.items.count(Phase::Cleared)
    }

    fn has_free_worker(&self) -> bool {
        self.busy() < if self.exclusive.is_some() { 1 } else { self.slots }
    }

    pub(super) fn may_admit(&self) -> bool {
        self.items.has_cleared() || self.items.count(Phase::Waiting) > 0 && self.has_free_worker()
    }

    /// The next item that may start. On the way, it gives workers to those that need a claim.
    pub(crate) fn admit(&mut self, now: Instant) -> Option<(u64, Bytes)> {
        loop {
            if let Some(ticket) = self.items.next_cleared() {
                return Some((ticket, self.items.get(ticket)?.work.as_ref()?.item.clone()));
            }
            if !self.has_free_worker() {
                return None;
            }
            let exclusive =
                self.exclusive.filter(|&ticket| self.items.is_in(ticket, Phase::Waiting));
            let ticket = exclusive.or_else(|| self.items.next_waiting())?;
            let phase = if self.items.get(ticket)?.needs_claim() {
                Phase::Claiming
            } else {
                Phase::Cleared
            };
            self.items.set(ticket, phase, now);
        }
    }

    /// Notes that an admitted item goes into the step, unless it has been given up meanwhile, and
    /// gives its place in the step's input.
    pub(crate) fn start(&mut self, ticket: u64, now: Instant) -> Option<u64> {
        let item = self.items.get_mut(ticket)?;
        let (work, seq) = (item.work.take()?, self.next_seq);
        item.seq = Some(seq);
        self.inside.insert(seq, (ticket, work.timeout));
        self.next_seq += 1;
        self.items.set(ticket, Phase::Running, now);
        Some(seq)
    }

    pub(super) fn timeout_of(&self, seq: u64) -> Option<Duration> {
        self.inside.get(&seq)?.1
    }

    /// Takes a result of the item at this place in the step's input, or why there is none.
    pub(crate) fn add_result(&mut self, seq: u64, result: Result<Bytes, Ending>, now: Instant) {
        let Some(&(ticket, _)) = self.inside.get(&seq) else { return };
        let item = self.items.get_mut(ticket).filter(|item| item.phase == Phase::Running);
        match (result, item) {
            (Ok(result), Some(item)) => {
                item.give(result);
                if item.is_full() && !self.full.contains(&ticket) {
                    self.full.push(ticket);
                }
                if item.has_news() {
                    self.items.list(ticket);
                }
            }
            (Err(failure), Some(_)) => self.end(ticket, failure, now),
            (_, None) => {}
        }
    }

    /// Notes that the step is done with the item at this place in its input.
    pub(crate) fn add_ending(&mut self, seq: u64, ending: Ending, now: Instant) {
        let Some((ticket, _)) = self.inside.remove(&seq) else { return };
        if let Some(item) = self.items.get_mut(ticket).filter(|item| item.phase == Phase::Running) {
            item.seq = None;
            // Capped, so that one slow item among quick ones is soon forgotten.
            let time = (now - item.since).min(2 * UNKNOWN_ITEM_TIME);
            self.item_time = (self.item_time * 3 + time) / 4;
            self.end(ticket, ending, now);
        }
    }

    pub(super) fn end(&mut self, ticket: u64, ending: Ending, now: Instant) {
        let Some(item) = self.items.get_mut(ticket) else { return };
        (item.work, item.ending) = (None, Some(ending));
        self.unwanted.extend(item.seq.take());
        self.items.set(ticket, Phase::Ended, now);
    }

    /// Whether the step's results must be left in it, because some item has too many here.
    pub(crate) fn is_stalled(&mut self) -> bool {
        self.full.retain(|ticket| self.items.get(*ticket).is_some_and(Item::is_full));
        !self.full.is_empty()
    }

    /// The place of an item that the step should cancel.
    pub(crate) fn next_unwanted(&mut self) -> Option<u64> {
        self.unwanted.pop()
    }

    pub(super) fn has_unwanted(&self) -> bool {
        !self.unwanted.is_empty()
    }

    pub(super) fn has_news(&self) -> bool {
        self.items.runs_with_news().next().is_some()
    }
}

/// The broker's side.
impl InFlight {
    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(crate) fn take_acks(&mut self) -> Vec<(Subject, Ack)> {
        std::mem::take(&mut self.items.messages.acks)
    }

    /// Answers a message at once, without taking its items.
    pub(super) fn decline(&mut self, reply: Subject, ack: Ack) {
        self.items.messages.acks.push((reply, ack));
    }

    pub(super) fn room(&mut self) -> Room {
        if self.exclusive.is_some() || self.is_stalled() {
            return Room { items: 0, worth: 1 };
        }
        let turns = (PREFETCH_TIME.as_nanos() / self.item_time.as_nanos().max(1)) as usize;
        let ahead = self.slots.saturating_mul(turns).min(MAX_PREFETCH);
        let ahead = ahead.min(MAX_PREFETCH_BYTES / self.size.max(1));
        let held =
            self.busy() + self.items.count(Phase::Fetching) + self.items.count(Phase::Waiting);
        Room {
            items: self.slots.saturating_add(ahead).saturating_sub(held),
            worth: (ahead / 4).max(1),
        }
    }

    /// Takes a message and its items, each with its body unless that has to be downloaded. Gives
    /// the ticket of such an item, if it is new here.
    pub(super) fn add(
        &mut self,
        delivery: Delivery,
        items: impl IntoIterator<Item = (u64, Option<Result<Work>>)>,
        now: Instant,
    ) -> Option<u64> {
        let (key, count, mut to_download) = (delivery.key, delivery.count, None);
        if !self.items.messages.add(delivery) {
            return None;
        }
        for (id, work) in items {
            if self.merge_copy(id, key) {
                continue;
            }
            let ticket = self.items.insert(Item::new(id, key, count, now));
            match work {
                Some(work) => self.fill(ticket, work, now),
                None => to_download = Some(ticket),
            }
        }
        self.items.messages.release(key, Ack::Done);
        to_download
    }

    /// Whether an item that is here already stands for its copy in the message `key`.
    fn merge_copy(&mut self, id: u64, key: MessageKey) -> bool {
        let Some(ticket) = self.items.ticket_of(key.run, id) else { return false };
        // An item is in a batch only the first time that it is sent, so this copy is the older one.
        if key.id & BATCH_ID != 0 {
            return true;
        }
        if self.items.get(ticket).is_some_and(Item::yields_to_copy) {
            self.release(ticket, Ack::Done);
            return false;
        }
        self.items.move_to(ticket, key);
        true
    }

    /// Gives a new item its body.
    pub(super) fn fill(&mut self, ticket: u64, work: Result<Work>, now: Instant) {
        match (self.items.get_mut(ticket), work) {
            (Some(item), Ok(work)) => {
                self.size = work.item.len().max(self.size - self.size / 8);
                item.work = Some(work);
                self.items.set(ticket, Phase::Waiting, now);
            }
            (_, Err(error)) => self.end(ticket, Ending::failed(&error), now),
            (None, Ok(_)) => {}
        }
    }

    pub(super) fn release(&mut self, ticket: u64, ack: Ack) {
        self.unwanted.extend(self.items.remove(ticket, ack).and_then(|item| item.seq));
        self.exclusive.take_if(|exclusive| *exclusive == ticket);
    }

    pub(super) fn release_all(&mut self, ack: Ack, which: impl Fn(&Item) -> bool) {
        self.items.find(which).into_iter().for_each(|ticket| self.release(ticket, ack));
    }

    /// Lets another worker have an item that has not started.
    fn hand_back(&mut self, ticket: u64, ack: Ack, now: Instant) {
        match self.items.get_mut(ticket) {
            Some(item) if item.is_in_batch() => {
                item.work = None;
                self.exclusive.take_if(|exclusive| *exclusive == ticket);
                self.items.set(ticket, Phase::Returning, now);
            }
            _ => self.release(ticket, ack),
        }
    }

    /// Hands back the items of the runs that `which` picks, as far as they have not started.
    pub(super) fn hand_back_all(&mut self, ack: Ack, which: impl Fn(u64) -> bool, now: Instant) {
        for ticket in self.items.find(|item| item.is_unstarted() && which(item.run())) {
            self.hand_back(ticket, ack, now);
        }
    }

    /// Ends an item without the results that the pipeline lacks.
    pub(super) fn cut_short(&mut self, ticket: u64, ending: Ending, now: Instant) {
        self.items.get_mut(ticket).into_iter().for_each(Item::forget_results);
        self.end(ticket, ending, now);
    }

    /// Tells the broker and the pipelines that every item is still being worked on.
    pub(super) fn heartbeat(&mut self) {
        self.items.messages.heartbeat();
        self.items.list_all(|item| item.phase == Phase::Running);
    }

    /// Hands back what has waited too long, and asks again where results were refused.
    pub(super) fn tick(&mut self, now: Instant) {
        self.items.list_all(|item| item.refused.is_some());
        if self.has_free_worker() && !self.is_stalled() {
            return;
        }
        for ticket in self.items.find(|item| item.phase == Phase::Waiting) {
            let (limit, ack) = match self.exclusive == Some(ticket) {
                true => (self.lease, Ack::Later),
                false => (MAX_WAIT, Ack::Back),
            };
            if self.items.get(ticket).is_some_and(|item| now - item.since > limit) {
                self.item_time = UNKNOWN_ITEM_TIME;
                self.hand_back(ticket, ack, now);
            }
        }
        self.items.prune_waiting();
    }

    pub(super) fn report(&mut self, run: u64, room: usize) -> (Vec<(u64, Entry)>, Vec<Reported>) {
        self.items.report(run, room, self.exclusive)
    }

    /// Acts on the pipeline's decision about one entry.
    pub(super) fn apply(
        &mut self,
        Reported { ticket, total }: Reported,
        decision: Decision,
        now: Instant,
    ) {
        let Some(item) = self.items.get_mut(ticket) else { return };
        match decision {
            Decision::Settled => return self.release(ticket, Ack::Done),
            Decision::Alone if self.exclusive.is_none() && item.phase == Phase::Claiming => {
                self.exclusive = Some(ticket);
                return self.items.set(ticket, Phase::Waiting, now);
            }
            Decision::Taken | Decision::Alone => return self.hand_back(ticket, Ack::Later, now),
            Decision::Go(count) => {
                item.confirm(count);
                item.refused = None;
            }
            Decision::Full(read) | Decision::Behind(read) => {
                item.confirm(total);
                let unread_for = item.refuse(read, now);
                let in_the_way = match decision {
                    Decision::Behind(_) => unread_for > MAX_BLOCKING,
                    _ => unread_for > self.lease && self.crowded,
                };
                if in_the_way && item.is_full() {
                    return self.cut_short(ticket, Ending::Parked, now);
                }
            }
        }
        if item.phase == Phase::Claiming {
            self.items.set(ticket, Phase::Cleared, now);
        } else if item.has_news() {
            self.items.list(ticket);
        }
    }

    /// The run of an item whose results have been refused for long enough to ask who else waits.
    pub(super) fn blocking_run(&self, now: Instant) -> Option<u64> {
        let mut full = self.full.iter().filter_map(|ticket| self.items.get(*ticket));
        let overdue = |item: &&Item| item.refused.is_some_and(|(_, at)| now - at > self.lease / 2);
        full.find(overdue).map(Item::run)
    }
}
