//! Lending a step's places to the workers of the step before it.
//!
//! A cheap item is best taken through all its steps by one thread. That thread borrows a place
//! from each later step for one batch, so no step runs more items at once than it has workers.
//! When the loan ends, each step books the items as if it had pulled and run them itself.

use std::time::{Duration, Instant};

use super::Scheduler;
use crate::engine::scheduler::holdings::Output;
use crate::engine::scheduler::messages::{Action, LoanEnd, LoanRequest};
use crate::engine::scheduler::tuning::{JOIN_BELOW, LOAN_PATIENCE};
use crate::engine::scheduler::workers::Activity;

#[derive(Debug, Default)]
pub(super) struct Loans {
    /// What an item takes in this step alone, unless something has been slow since.
    pub(super) each: Option<Duration>,
    /// Places that are lent for a batch, and the room that is kept for those batches.
    batches: usize,
    reserved: usize,
    /// Places that are kept by single items, which were running when their loan ended.
    items: usize,
    /// The last borrower had more items than it took.
    more_coming: bool,
    /// What the earlier steps of a waiting borrower take for an item.
    borrower: Option<Duration>,
    /// Since when a borrower has found no place or room, while nothing moved here.
    pub(super) stuck_since: Option<Instant>,
}

impl Loans {
    pub(super) fn places(&self) -> usize {
        self.batches + self.items
    }

    pub(super) fn is_more_coming(&self) -> bool {
        self.more_coming || self.batches > 0
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.borrower.and(self.stuck_since).map(|since| since + LOAN_PATIENCE)
    }
}

/// What a borrower can expect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offer {
    /// A place. An item takes this long up to and including this step.
    Place(Duration),
    /// A place soon: the step works off its own items, or its consumer makes room.
    Wait,
    Refused,
}

/// The borrower's side.
impl Scheduler {
    /// What a worker that has just claimed `items` should ask of the next step, if anything.
    pub(crate) fn loan_request(&self, items: usize) -> Option<LoanRequest> {
        // A tick only looks after a batch of several.
        let each = self.loans.each.filter(|&each| each < JOIN_BELOW && items > 1)?;
        Some(LoanRequest { items, each, more_coming: self.dispatch.len() > 0 || self.can_feed() })
    }

    /// After [`end_batch`](Self::end_batch): the worker waits for a later step's offer.
    pub(crate) fn await_loan(&mut self, slot: usize) {
        self.workers.set(slot, Activity::AwaitingLoan);
        self.flush = true;
    }

    /// The batch in `slot` has been taken through later steps. If an item is still running in this
    /// one, it keeps a place until [`end_lent_item`](Self::end_lent_item).
    pub(crate) fn end_borrowing(&mut self, slot: usize, end: &LoanEnd) {
        self.workers.stop_timing(slot);
        self.observe_loan(end);
        // A later step may hold this batch's results back for those that are ready here.
        self.flush = true;
    }

    fn observe_loan(&mut self, end: &LoanEnd) {
        self.loans.items += usize::from(end.running);
        let (items, elapsed) = end.timing;
        self.batch.observe(items, elapsed);
        self.loans.each.take_if(|_| items > 0 && self.batch.each() >= JOIN_BELOW);
    }
}

/// The lender's side.
impl Scheduler {
    fn offer(&self, before: Duration, now: Instant) -> Offer {
        let each = self.loans.each.map(|each| before + each).filter(|&each| each < JOIN_BELOW);
        let Some(each) = each.filter(|_| !self.stopped && self.loans.items == 0) else {
            return Offer::Refused;
        };
        let has_room = self.holdings.room_to_lend(self.loans.reserved) >= self.fair_share();
        if has_room && self.dispatch.len() == 0 && self.free_places() > 0 {
            return Offer::Place(each);
        }
        let stuck = self.loans.stuck_since.is_some_and(|since| now >= since + LOAN_PATIENCE);
        if stuck || self.workers.is_any_late(now, LOAN_PATIENCE) {
            Offer::Refused
        } else {
            Offer::Wait
        }
    }

    /// The offer to a borrower whose items take `before` in the earlier steps. After `Wait`, the
    /// plan wakes it once the answer has changed.
    pub(crate) fn ask_for_loan(&mut self, before: Duration, now: Instant) -> Offer {
        let offer = self.offer(before, now);
        if offer == Offer::Wait {
            self.loans.borrower = Some(before);
        }
        offer
    }

    pub(super) fn plan_borrowers(&mut self, now: Instant) {
        let Some(before) = self.loans.borrower else { return };
        if self.offer(before, now) == Offer::Wait {
            self.loans.stuck_since.get_or_insert(now);
        } else {
            self.loans.borrower = None;
            self.actions.push(Action::WakeBorrowers);
        }
    }

    /// Lends a place, if there is one now. Gives the request as it goes on to the next step.
    pub(crate) fn lend(&mut self, request: LoanRequest, now: Instant) -> Option<LoanRequest> {
        let Offer::Place(each) = self.offer(request.each, now) else { return None };
        let items = request.items.min(self.holdings.room_to_lend(self.loans.reserved));
        let loans = &mut self.loans;
        (loans.batches, loans.reserved) = (loans.batches + 1, loans.reserved + items);
        (loans.more_coming, loans.stuck_since) = (request.more_coming, None);
        self.last_visit = Some(now);
        Some(LoanRequest { items, each, ..request })
    }

    /// Ends a loan for `reserved` items, and gives the place of the first that came in. An item
    /// that is still running follows the others, and keeps the lent place until
    /// [`end_lent_item`](Self::end_lent_item).
    pub(crate) fn end_loan(&mut self, reserved: usize, end: &LoanEnd, now: Instant) -> u64 {
        self.loans.batches -= 1;
        self.loans.reserved -= reserved;
        self.last_visit = Some(now);
        self.observe_loan(end);
        let entered = end.output.items + usize::from(end.running);
        let first = self.holdings.admit_lent(end.first, entered);
        if end.output.items > 0 {
            self.holdings.complete(first, end.output);
        }
        first
    }

    pub(crate) fn end_lent_item(&mut self, seq: u64, results: usize) {
        self.loans.items -= 1;
        self.holdings.complete(seq, Output { items: 1, results });
        self.flush = true;
    }

    /// How many more items may begin, if that is fewer than the idle workers.
    pub(super) fn free_places(&self) -> usize {
        self.target.saturating_sub(self.workers.working() + self.loans.places())
    }

    /// Whether a worker that is idle must stay so, because its place is lent.
    pub(super) fn is_lent_out(&self) -> bool {
        self.loans.places() > 0 && self.free_places() == 0
    }
}
