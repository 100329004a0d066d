//! Turning the items that are due into messages and uploads.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::batching::{self, Batching};
use super::items::{Items, Location, Orphan};
use super::publishes::Publishes;
use super::window::Cost;
use crate::remote::wire::{Batch, Work};

/// What the run must do. Each but the last is answered by the method of `RunState` that it names.
pub(crate) enum Action {
    /// Put a message into the queue: `confirmed`.
    Publish { number: u64, message: Bytes },
    /// `uploaded`.
    Upload { id: u64, body: Bytes, cost: Cost },
    /// `removed`.
    Remove(Orphan),
    /// Ask what the queue holds, and perhaps whether anybody serves it: `audited`.
    Audit { look_for_workers: bool },
    /// Find out how much the nodes have free: `measured`.
    Measure,
    /// Tell the workers that these items are not wanted.
    Withdraw(Vec<u64>),
}

#[derive(Default)]
pub(super) struct Sender {
    pub(super) timeout: Option<Duration>,
    pub(super) publishes: Publishes,
    pub(super) batching: Batching,
    pub(super) actions: Vec<Action>,
    /// The bytes of the uploads that are under way.
    pub(super) uploading: u64,
    /// Some item was sent twice, so the queue may hold a copy too many.
    pub(super) has_resent: bool,
}

impl Sender {
    /// Until when the items that are due wait for more to share their message.
    pub(super) fn gathering_until(&self, items: &Items, now: Instant) -> Option<Instant> {
        let is_partial = (1..self.batching.max_items(now)).contains(&items.due.len());
        let until = self.publishes.last_sent()? + batching::MAX_DELAY;
        (is_partial && until > now).then_some(until)
    }

    /// Sends the oldest item that is due, and those that can share its message.
    pub(super) fn send_next(&mut self, items: &mut Items, now: Instant) -> bool {
        let Some((id, cost)) = self.charge_next(items, now, |_, _| true) else { return false };
        let Some(item) = items.by_id.get_mut(&id) else { return false };
        let again = std::mem::replace(&mut item.sent_before, true);
        let work = Work { again, timeout: self.timeout, item: item.bytes.clone() };
        self.has_resent |= again;
        if cost.is_object {
            item.location = Location::Uploading;
            self.uploading += cost.bytes;
            self.actions.push(Action::Upload { id, body: work.write().into(), cost });
            return true;
        }
        item.cost = Some(cost);

        let (mut ids, mut size) = (vec![id], Batch::FRAME + Batch::ITEM_FRAME + work.item.len());
        let max_items = if again { 1 } else { self.batching.max_items(now) };
        let max_size = batching::MAX_BYTES.min(items.window.max_message());
        while ids.len() < max_items
            && let Some((id, cost)) = self.charge_next(items, now, |len, sent_before| {
                !sent_before && size + Batch::ITEM_FRAME + len <= max_size
            })
            && let Some(item) = items.by_id.get_mut(&id)
        {
            (item.sent_before, item.cost) = (true, Some(cost));
            size += Batch::ITEM_FRAME + item.bytes.len();
            ids.push(id);
        }
        let message = if ids.len() == 1 {
            work.message(id)
        } else {
            let mut batch = Batch::new(self.publishes.next_number(), self.timeout);
            ids.iter().for_each(|id| batch.add(*id, &items.by_id[id].bytes));
            batch.finish()
        };
        self.publish(items, ids, message, now);
        true
    }

    /// Takes the oldest item that is due, if the window has room and `fits` likes its size and past.
    fn charge_next(
        &mut self,
        items: &mut Items,
        now: Instant,
        fits: impl Fn(usize, bool) -> bool,
    ) -> Option<(u64, Cost)> {
        let Items { by_id, due, window, .. } = items;
        let item = &by_id[due.first()?];
        let cost = window.cost(Work::FRAME + item.bytes.len());
        let unconfirmed = self.publishes.bytes() + self.uploading;
        if fits(item.bytes.len(), item.sent_before) && window.try_charge(cost, unconfirmed, now) {
            return due.pop_first().map(|id| (id, cost));
        }
        None
    }

    pub(super) fn publish(
        &mut self,
        items: &mut Items,
        ids: Vec<u64>,
        message: Bytes,
        now: Instant,
    ) {
        let number = self.publishes.next_number();
        for id in &ids {
            if let Some(item) = items.by_id.get_mut(id) {
                (item.location, item.in_batch) = (Location::Sent(number), ids.len() > 1);
            }
        }
        self.publishes.add(ids, message.len(), now);
        self.actions.push(Action::Publish { number, message });
    }
}
