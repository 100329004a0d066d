//! Joined steps: earlier workers that borrow the pool's places, and its own that borrow later ones.

use std::ops::Range;
use std::time::Duration;

use super::case::micros;
use super::world::{Event, Phase, Place, World};
use crate::engine::scheduler::{LoanEnd, LoanRequest, Offer, Output, tuning};

/// A worker of the step before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Borrower {
    /// It has an event coming.
    Elsewhere,
    Waiting,
    /// Without `ordered()`, only the length of `items` means anything.
    Running {
        items: Range<usize>,
        reserved: usize,
        since: Duration,
    },
    Ended,
}

const EARLIER_STEPS: Duration = Duration::from_micros(1);

impl World {
    /// The places that are lent: for batches, and to single items.
    pub(super) fn lent_places(&self) -> usize {
        let running = |borrower: &&Borrower| matches!(borrower, Borrower::Running { .. });
        self.borrowers.iter().filter(running).count() + self.lone_items.len()
    }

    pub(super) fn wake_borrowers(&mut self) {
        for index in 0..self.borrowers.len() {
            if self.borrowers[index] == Borrower::Waiting {
                self.borrowers[index] = Borrower::Elsewhere;
                self.soon(Event::Borrow(index));
            }
        }
    }

    pub(super) fn borrow(&mut self, index: usize) {
        let pulling = self.pulling.map_or(0, |(count, _)| count);
        let skipped = pulling + self.rng.usize(..3) * self.rng.usize(..20);
        let Some(first) = self.upstream().nth(pulling).filter(|_| !self.stopped) else {
            return self.borrowers[index] = Borrower::Ended;
        };
        let first = self.upstream().nth(skipped).unwrap_or(first);
        let at_hand = self.upstream().skip_while(|&seq| seq < first).zip(first..);
        let at_hand = at_hand.take_while(|&(seq, next)| seq == next).take(200);
        let items = at_hand.filter(|&(seq, _)| self.case.items[seq].arrives <= self.now).count();
        let request = LoanRequest { items, each: EARLIER_STEPS, more_coming: self.rng.bool() };
        let lent = match self.scheduler.ask_for_loan(EARLIER_STEPS, self.instant()) {
            Offer::Wait => return self.borrowers[index] = Borrower::Waiting,
            Offer::Place(_) if items > 0 => self.scheduler.lend(request, self.instant()),
            Offer::Place(_) | Offer::Refused => None,
        };
        let Some(LoanRequest { items: reserved, .. }) = lent else {
            let later = self.case.items[first].arrives.saturating_sub(self.now);
            let delay = later + self.now.min(micros(50_000)) / 4 + micros(10);
            return self.after(delay, Event::Borrow(index));
        };
        assert!(self.queued.is_empty(), "order: a loan passed the step's own items");
        self.loans += 1;
        let items = first..first + reserved;
        if self.case.config.ordered {
            items.clone().for_each(|seq| self.move_item(seq as u64, Place::Upstream, Place::Lent));
        } else {
            self.lent_items += reserved;
        }
        let time: Duration = self.case.items[items.clone()].iter().map(|item| item.cost).sum();
        self.borrowers[index] = Borrower::Running { items, reserved, since: self.now };
        self.after(time.min(self.case.config.kind.longest_delay), Event::LoanEnds(index));
    }

    /// The batch ends by itself, at an error, or because it is overdue.
    pub(super) fn end_loan(&mut self, index: usize) {
        let borrower = std::mem::replace(&mut self.borrowers[index], Borrower::Elsewhere);
        let Borrower::Running { mut items, reserved, since } = borrower else { unreachable!() };
        self.soon(Event::Borrow(index));
        if self.stopped {
            return;
        }
        if self.case.config.ordered {
            items.clone().for_each(|seq| self.move_item(seq as u64, Place::Lent, Place::Upstream));
        } else {
            self.lent_items -= reserved;
            items = self.admitted..self.admitted + reserved;
        }
        let (mut output, mut time) = (Output::default(), Duration::ZERO);
        for item in &self.case.items[items.clone()] {
            if item.fatal || since + time + item.cost > self.now {
                break;
            }
            time += item.cost;
            output.add(Output { items: 1, results: item.results });
        }
        let (first, running) = (items.start as u64, output.items < reserved);
        // Out of order, the earlier step's own numbers mean nothing here.
        let theirs = if self.case.config.ordered { first } else { self.rng.u64(..1_000) };
        let end =
            LoanEnd { first: theirs, output, running, timing: (output.items, self.now - since) };
        assert_eq!(self.scheduler.end_loan(reserved, &end, self.instant()), first, "one place");
        self.admitted += output.items + usize::from(running);
        let lone = first + output.items as u64;
        (first..lone).for_each(|seq| self.collect_lent(seq, Place::Upstream));
        if running {
            self.move_item(lone, Place::Upstream, Place::Running);
            self.lone_items.push(lone);
            self.after(self.item(lone).cost, Event::LoneItemEnds(lone));
        }
        self.soon(Event::InputReady);
    }

    fn collect_lent(&mut self, seq: u64, from: Place) {
        let results = self.item(seq).results;
        self.move_item(seq, from, Place::Collected);
        self.count_made(seq, results);
        self.items[seq as usize].collected = results;
        if self.case.config.ordered {
            self.release_in_order()
        } else {
            self.release(seq, results, true)
        }
    }

    pub(super) fn end_lone_item(&mut self, seq: u64) {
        self.lone_items.retain(|&other| other != seq);
        if self.item(seq).fatal && !std::mem::replace(&mut self.stopped, true) {
            self.scheduler.stop();
        }
        if !self.stopped {
            self.scheduler.end_lent_item(seq, self.item(seq).results);
            self.collect_lent(seq, Place::Running);
        }
    }

    /// After a batch, says whether the worker has to wait for a later step's offer.
    pub(super) fn awaits_loan(&mut self, slot: usize) -> bool {
        let waits = std::mem::take(&mut self.workers[slot].joined) && self.rng.u8(..4) == 0;
        if waits {
            self.scheduler.await_loan(slot);
            let delay = self.up_to(tuning::LOAN_PATIENCE);
            self.after(delay, Event::Offered(slot));
        }
        waits
    }

    /// A new thread replaces the one whose joined batch is overdue, and leaves it its item.
    pub(super) fn take_over(&mut self, slot: usize) {
        let worker = &mut self.workers[slot];
        if self.stopped || worker.phase != Phase::Working || !std::mem::take(&mut worker.joined) {
            return;
        }
        let seq = worker.running.pop().expect("a worker that works has an item");
        let timing = (0, self.now - worker.claimed);
        let end = LoanEnd { first: seq, output: Output::default(), running: true, timing };
        self.scheduler.end_borrowing(slot, &end);
        self.lone_items.push(seq);
        self.visit(slot);
    }
}
