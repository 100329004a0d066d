//! A worker's items by ticket, and which of them wait for what.
//!
//! A ticket is never used again, so a late answer about an item that has gone finds nothing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::item::{Item, Phase};
use super::messages::{Ack, MessageKey, Messages};
use crate::remote::wire::Entry;

/// Which item an entry of a report is about, and how many of its results that accounts for.
#[derive(Clone, Copy)]
pub(crate) struct Reported {
    pub(super) ticket: u64,
    pub(super) total: u64,
}

#[derive(Default)]
pub(super) struct Items {
    pub(super) messages: Messages,
    by_ticket: BTreeMap<u64, Item>,
    /// The tickets, by run and id.
    tickets: BTreeMap<(u64, u64), u64>,
    next_ticket: u64,
    counts: [usize; Phase::COUNT],
    /// Each of these three may list items that have moved on.
    waiting: VecDeque<u64>,
    cleared: VecDeque<u64>,
    /// For each run, the items to report on.
    news: BTreeMap<u64, VecDeque<u64>>,
}

impl Items {
    pub(super) fn is_empty(&self) -> bool {
        self.by_ticket.is_empty()
    }

    pub(super) fn count(&self, phase: Phase) -> usize {
        self.counts[phase as usize]
    }

    pub(super) fn get(&self, ticket: u64) -> Option<&Item> {
        self.by_ticket.get(&ticket)
    }

    pub(super) fn get_mut(&mut self, ticket: u64) -> Option<&mut Item> {
        self.by_ticket.get_mut(&ticket)
    }

    pub(super) fn is_in(&self, ticket: u64, phase: Phase) -> bool {
        self.get(ticket).is_some_and(|item| item.phase == phase)
    }

    pub(super) fn ticket_of(&self, run: u64, id: u64) -> Option<u64> {
        self.tickets.get(&(run, id)).copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Item> {
        self.by_ticket.values()
    }

    pub(super) fn find(&self, wanted: impl Fn(&Item) -> bool) -> Vec<u64> {
        self.by_ticket.iter().filter(|(_, item)| wanted(item)).map(|(ticket, _)| *ticket).collect()
    }

    pub(super) fn insert(&mut self, item: Item) -> u64 {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.counts[item.phase as usize] += 1;
        self.messages.retain(item.message);
        self.tickets.insert((item.run(), item.id), ticket);
        self.by_ticket.insert(ticket, item);
        ticket
    }

    pub(super) fn remove(&mut self, ticket: u64, ack: Ack) -> Option<Item> {
        let item = self.by_ticket.remove(&ticket)?;
        self.counts[item.phase as usize] -= 1;
        self.tickets.remove(&(item.run(), item.id));
        self.messages.release(item.message, ack);
        Some(item)
    }

    /// Lets a newer message stand for the item. The pipeline counts on that one being in the queue.
    pub(super) fn move_to(&mut self, ticket: u64, message: MessageKey) {
        if let Some(item) = self.by_ticket.get_mut(&ticket) {
            self.messages.retain(message);
            self.messages.release(std::mem::replace(&mut item.message, message), Ack::Done);
        }
    }

    pub(super) fn set(&mut self, ticket: u64, phase: Phase, now: Instant) {
        let Some(item) = self.by_ticket.get_mut(&ticket) else { return };
        self.counts[item.phase as usize] -= 1;
        self.counts[phase as usize] += 1;
        (item.phase, item.since) = (phase, now);
        match phase {
            Phase::Waiting => self.waiting.push_back(ticket),
            Phase::Cleared => self.cleared.push_back(ticket),
            Phase::Claiming | Phase::Ended | Phase::Returning => self.list(ticket),
            Phase::Fetching | Phase::Running => {}
        }
    }

    pub(super) fn next_waiting(&mut self) -> Option<u64> {
        next_in(&mut self.waiting, &self.by_ticket, Phase::Waiting)
    }

    pub(super) fn next_cleared(&mut self) -> Option<u64> {
        next_in(&mut self.cleared, &self.by_ticket, Phase::Cleared)
    }

    pub(super) fn has_cleared(&self) -> bool {
        !self.cleared.is_empty()
    }

    /// Keeps the list of those that wait from growing while none can start.
    pub(super) fn prune_waiting(&mut self) {
        self.waiting.retain(|ticket| self.by_ticket.contains_key(ticket));
    }

    /// Has the item reported on.
    pub(super) fn list(&mut self, ticket: u64) {
        if let Some(item) = self.by_ticket.get_mut(&ticket).filter(|item| !item.listed) {
            item.listed = true;
            self.news.entry(item.run()).or_default().push_back(ticket);
        }
    }

    pub(super) fn list_all(&mut self, which: impl Fn(&Item) -> bool) {
        self.find(which).into_iter().for_each(|ticket| self.list(ticket));
    }

    pub(super) fn runs_with_news(&self) -> impl Iterator<Item = u64> {
        self.news.keys().copied()
    }

    /// A report on `run`. Only a single entry can be larger than `room` bytes. `exclusive` is the
    /// item that is to run with nothing beside it.
    pub(super) fn report(
        &mut self,
        run: u64,
        mut room: usize,
        exclusive: Option<u64>,
    ) -> (Vec<(u64, Entry)>, Vec<Reported>) {
        let (mut entries, mut reported) = (Vec::new(), Vec::new());
        let mut news = self.news.remove(&run).unwrap_or_default();
        while let Some(&ticket) = news.front() {
            if let Some(item) = self.by_ticket.get_mut(&ticket) {
                if let Some((entry, total)) = item.entry(room, exclusive == Some(ticket)) {
                    if entry.size() > room && !entries.is_empty() {
                        self.news.insert(run, news);
                        break;
                    }
                    room = room.saturating_sub(entry.size());
                    entries.push((item.id, entry));
                    reported.push(Reported { ticket, total });
                }
                item.listed = false;
            }
            news.pop_front();
        }
        (entries, reported)
    }
}

fn next_in(list: &mut VecDeque<u64>, items: &BTreeMap<u64, Item>, phase: Phase) -> Option<u64> {
    let is_there = |ticket: &u64| items.get(ticket).is_some_and(|item| item.phase == phase);
    std::iter::from_fn(|| list.pop_front()).find(is_there)
}
