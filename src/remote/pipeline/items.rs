//! A run's unfinished items, and where each of them is.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::results::{ItemEvent, ResultSender};
use super::tracker::{Holder, Outcome, Tracker};
use super::window::{Cost, SendWindow};
use crate::remote::nats::QueueState;
use crate::remote::wire::{BATCH_ID, Decision, Ending, Entry};
use crate::{Error, ErrorKind, Result};

/// After this long without news of an item, the broker is asked whether it still has it.
pub(super) const QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Location {
    /// To be sent.
    Due,
    Uploading,
    /// In the message of this number, which the broker has yet to confirm.
    Sent(u64),
    /// The stream has that message as `seq`.
    Queued {
        number: u64,
        seq: u64,
    },
    /// Its worker has stopped it, and it is sent again when its results have been read.
    Parked,
}

pub(super) struct Item {
    pub(super) bytes: Bytes,
    pub(super) location: Location,
    pub(super) sent_before: bool,
    pub(super) in_batch: bool,
    /// The room that it takes while it is sent or queued, and its object if it has one.
    pub(super) cost: Option<Cost>,
    pub(super) object: Option<String>,
    pub(super) tracker: Tracker,
}

impl Item {
    /// Whether it should be in the queue, and there has been no news of it for too long.
    pub(super) fn is_quiet(&self, now: Instant) -> bool {
        matches!(self.location, Location::Queued { .. }) && self.tracker.is_silent(QUIET, now)
    }
}

/// An object that no item needs any more. Its room stays taken until it has been removed.
pub(crate) struct Orphan {
    pub(crate) name: String,
    pub(crate) cost: Cost,
    /// The last results of its item, which are let through by dropping this. A program may exit
    /// as soon as it has them, and nobody would remove the object then.
    pub(crate) held: Option<ResultSender>,
}

pub(super) struct Items {
    pub(super) by_id: BTreeMap<u64, Item>,
    /// Oldest first, so that `ordered()` does not wait for one that is behind later ones.
    pub(super) due: BTreeSet<u64>,
    pub(super) window: SendWindow,
    pub(super) orphans: Vec<Orphan>,
}

impl Items {
    pub(super) fn new(window: SendWindow) -> Self {
        Self { by_id: BTreeMap::new(), due: BTreeSet::new(), window, orphans: Vec::new() }
    }

    pub(super) fn add(&mut self, id: u64, bytes: Bytes, sender: ResultSender, now: Instant) {
        let item = Item {
            bytes,
            location: Location::Due,
            sent_before: false,
            in_batch: false,
            cost: None,
            object: None,
            tracker: Tracker::new(sender, now),
        };
        self.by_id.insert(id, item);
        self.due.insert(id);
    }

    pub(super) fn location(&self, id: u64) -> Option<Location> {
        self.by_id.get(&id).map(|item| item.location)
    }

    /// The items that `wanted` picks, oldest first.
    pub(super) fn find(&self, wanted: impl Fn(&Item) -> bool) -> Vec<u64> {
        self.by_id.iter().filter(|(_, item)| wanted(item)).map(|(id, _)| *id).collect()
    }

    pub(super) fn send_again(&mut self, id: u64) {
        self.take_back(id, Location::Due);
        self.due.extend(self.by_id.contains_key(&id).then_some(id));
    }

    pub(super) fn park(&mut self, id: u64) {
        self.take_back(id, Location::Parked);
        self.due.remove(&id);
        if let Some(Item { tracker, .. }) = self.by_id.get(&id) {
            tracker.sender.push(ItemEvent::Parked);
            tracker.sender.flush();
        }
    }

    fn take_back(&mut self, id: u64, to: Location) {
        let Some(item) = self.by_id.get_mut(&id) else { return };
        (item.location, item.in_batch) = (to, false);
        let (cost, object) = (item.cost.take(), item.object.take());
        self.release(cost, object, None);
    }

    pub(super) fn end(&mut self, id: u64, outcome: Result<()>) {
        let Some(Item { location, cost, object, tracker, .. }) = self.by_id.remove(&id) else {
            return;
        };
        if location == Location::Due {
            self.due.remove(&id);
        }
        tracker.sender.push(ItemEvent::End(outcome));
        self.release(cost, object, Some(tracker.sender));
    }

    fn release(&mut self, cost: Option<Cost>, object: Option<String>, held: Option<ResultSender>) {
        match (cost, object) {
            (Some(cost), Some(name)) => self.orphans.push(Orphan { name, cost, held }),
            (Some(cost), None) => self.window.release(cost),
            (None, _) => {}
        }
    }

    /// Acts on one entry of a report.
    pub(super) fn decide(
        &mut self,
        id: u64,
        entry: Entry,
        by: Holder,
        up_since: Instant,
        now: Instant,
    ) -> Decision {
        let Some(item) = self.by_id.get_mut(&id) else {
            if id & BATCH_ID != 0 {
                self.unbatch(id & !BATCH_ID);
            }
            return Decision::Settled;
        };
        let outcome = match entry {
            Entry::Claim { delivery, alone } => {
                item.tracker.claimed(by, (delivery, alone), up_since, now)
            }
            Entry::Progress(progress) => {
                let is_last = matches!(progress.ending, Some(Ending::Done | Ending::Failed(..)));
                if is_last && item.object.is_some() {
                    item.tracker.sender.hold();
                }
                item.tracker.progressed(by, progress, now)
            }
            Entry::Returned { delivery } => {
                if item.in_batch {
                    item.tracker.returned(delivery);
                    self.send_again(id);
                }
                return Decision::Settled;
            }
        };
        match outcome {
            Outcome::Open(decision) => return decision,
            Outcome::Parked => self.park(id),
            Outcome::Over(outcome) => self.end(id, outcome),
        }
        Decision::Settled
    }

    /// Sends singly the items of a batch that a worker could not read.
    fn unbatch(&mut self, batch: u64) {
        let inside = self.find(|item| match item.location {
            Location::Sent(number) | Location::Queued { number, .. } => number == batch,
            _ => false,
        });
        inside.into_iter().for_each(|id| self.send_again(id));
    }

    /// The queued items and where they are, to compare with what the broker says afterwards.
    pub(super) fn queued(&self) -> Vec<(u64, Location)> {
        let all = self.by_id.iter().map(|(id, item)| (*id, item.location));
        all.filter(|(_, location)| matches!(location, Location::Queued { .. })).collect()
    }

    /// Those that the broker may have lost. A copy too many does no harm, as it must be claimed.
    pub(super) fn lost(
        &self,
        mut queued: Vec<(u64, Location)>,
        state: &QueueState,
        now: Instant,
    ) -> Vec<u64> {
        queued.retain(|(id, location)| self.location(*id) == Some(*location));
        let message_in_span = |location: &Location| match *location {
            Location::Queued { number, seq } if state.span.contains(&seq) => Some(number),
            _ => None,
        };
        let expected = BTreeSet::from_iter(queued.iter().filter_map(|(_, at)| message_in_span(at)));
        // The broker does not say which of these it lacks, only how many it has.
        let lacks_some = state.of_run < expected.len() as u64;
        queued.retain(|(id, location)| {
            self.by_id[id].is_quiet(now) && (lacks_some || message_in_span(location).is_none())
        });
        queued.into_iter().map(|(id, _)| id).collect()
    }

    /// Ends the items that no worker is known to be running. Those that were sent are spared until
    /// workers have `had_time` to speak of them.
    pub(super) fn cancel_idle(&mut self, had_time: bool, now: Instant) {
        let is_idle = |item: &Item| match item.location {
            _ if item.tracker.has_holder() => item.tracker.is_silent(QUIET, now),
            Location::Sent(_) | Location::Queued { .. } => had_time,
            Location::Due | Location::Uploading | Location::Parked => true,
        };
        for id in self.find(is_idle) {
            self.end(id, Err(Error::new(ErrorKind::Cancelled, "the pipeline was cancelled")));
        }
    }

    /// Takes back the newest objects that no worker has spoken of, until the run is within its
    /// budget. A worker of the first release needs room in the store for its results.
    pub(super) fn evict(&mut self) {
        let mut excess = self.window.excess();
        let unclaimed = self.find(|item| item.object.is_some() && !item.tracker.has_holder());
        for id in unclaimed.into_iter().skip(1).rev() {
            if excess == 0 {
                break;
            }
            excess = excess.saturating_sub(self.by_id[&id].cost.map_or(0, |cost| cost.bytes));
            self.send_again(id);
        }
    }
}
