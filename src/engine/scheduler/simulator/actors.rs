//! What the workers do at each event, as the pool's shell has them do.

use std::time::Duration;

use super::case::micros;
use super::world::{Event, Phase, Place, World};
use crate::engine::scheduler::{Claim, Credit, CreditRequest, Load, Output, Routing, Span, tuning};

impl World {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Poll(slot) => self.poll(slot),
            Event::Progress(_, seq) if self.lone_items.contains(&seq) => self.end_lone_item(seq),
            Event::LoneItemEnds(seq) => self.end_lone_item(seq),
            Event::Borrow(borrower) => self.borrow(borrower),
            Event::LoanEnds(borrower) => self.end_loan(borrower),
            Event::Offered(slot) => self.visit(slot),
            Event::TakeOver(slot) => self.take_over(slot),
            Event::Progress(slot, seq) => self.progress(slot, seq),
            Event::Answered(slot) => self.answered(slot),
            Event::Overdue(slot) => self.overdue(slot),
            Event::OnDoneEnds(slot) => {
                self.workers[slot].phase = Phase::Vacant;
                self.scheduler.vacate(slot);
            }
            Event::Pulled(puller) => {
                self.end_pull();
                match puller {
                    Some(slot) => self.claim(slot),
                    None => self.feeder_idle(),
                }
            }
            Event::Feeder if self.scheduler.can_feed() => self.begin_pull(None),
            Event::Feeder => self.feeder_idle(),
            Event::Reader => self.read(),
            Event::Tick => {
                self.tick_at = None;
                for slot in self.scheduler.tick(self.instant()) {
                    self.collect(slot, 0, 1);
                    self.scheduler.reclaimed(slot);
                    if self.workers[slot].joined {
                        self.soon(Event::TakeOver(slot));
                    }
                }
            }
            Event::InputReady => {
                self.upstream_waits = false;
                self.scheduler.input_ready();
            }
            Event::KeyReady(key) => {
                self.keys_on_the_way -= 1;
                self.scheduler.key_ready(key);
            }
            Event::Resize(workers) if !self.stopped && !self.scheduler.is_done() => {
                self.scheduler.resize(workers)
            }
            Event::Resize(_) => {}
        }
        self.plan();
    }

    fn poll(&mut self, slot: usize) {
        self.workers[slot].woken = false;
        match self.workers[slot].phase {
            Phase::Idle => self.visit(slot),
            Phase::AwaitingCredit => self.ask_for_credit(slot),
            Phase::AwaitingOthers => self.run_on_done(slot, true),
            Phase::Vacant | Phase::Away | Phase::Working | Phase::InOnDone => {}
        }
    }

    pub(super) fn visit(&mut self, slot: usize) {
        self.collect(slot, 0, 0);
        let waited = std::mem::take(&mut self.workers[slot].waited);
        self.scheduler.end_batch(slot, waited, self.instant());
        self.workers[slot].phase = Phase::Away;
        if self.awaits_loan(slot) {
            return;
        }
        if self.scheduler.should_feed(slot) {
            self.begin_pull(Some(slot))
        } else {
            self.claim(slot)
        }
    }

    fn claim(&mut self, slot: usize) {
        let (mut spans, worker) = (Vec::new(), &self.workers[slot]);
        let running = worker.running.len() + worker.output.len();
        let load = Load { running, passing: tuning::PASSING_GROWTH * worker.passed };
        let (credit, quick) = match self.scheduler.claim(slot, load, self.instant(), &mut spans) {
            Claim::Run { credit, quick } => (credit, quick),
            Claim::Wait => {
                self.workers[slot].phase = Phase::Idle;
                // An item of a multiplexing worker may have ended while it was pulling.
                if !self.workers[slot].output.is_empty() {
                    self.wake(slot);
                }
                return;
            }
            Claim::Exit => return self.exit(slot),
        };
        let taken: usize = spans.iter().map(|span| span.len).sum();
        assert!(taken == 1 || !self.case.config.kind.unbatched, "bounds: a batch of {taken}");
        let worker = &mut self.workers[slot];
        (worker.credit, worker.quick, worker.claimed) = (credit, quick, self.now);
        worker.joined = self.case.joined && self.scheduler.loan_request(spans[0].len).is_some();
        for seq in spans.iter().flat_map(|span| span.seq..span.seq + span.len as u64) {
            self.move_item(seq, Place::Queued, Place::Claimed);
            let key = self.item(seq).key;
            match self.case.config.routing {
                Routing::ByPermit => {
                    let older = self.queued.range(..seq).any(|&other| self.item(other).key == key);
                    assert!(!older, "order: item {seq} passed an older one of its key");
                    let (in_use, awaited) = &mut self.keys[key as usize];
                    let granted = *in_use < self.case.permits_per_key;
                    (*in_use, *awaited) = (*in_use + usize::from(granted), *awaited || !granted);
                    self.workers[slot].answers.push((seq, granted));
                }
                routing => {
                    let home = key as usize % self.case.config.workers;
                    assert!(
                        routing == Routing::Oldest || home == slot,
                        "item {seq} left its worker"
                    );
                    self.workers[slot].unstarted.push_back(seq);
                }
            }
        }
        if self.case.config.routing == Routing::ByPermit {
            self.soon(Event::Answered(slot))
        } else {
            self.begin_batch(slot)
        }
    }

    fn answered(&mut self, slot: usize) {
        let answers = std::mem::take(&mut self.workers[slot].answers);
        for &(seq, granted) in answers.iter().filter(|_| !self.stopped).collect::<Vec<_>>() {
            self.scheduler.key_answered(slot, self.span(seq), granted);
            match granted {
                true => self.workers[slot].unstarted.push_back(seq),
                false => self.move_item(seq, Place::Claimed, Place::Queued),
            }
        }
        if self.workers[slot].unstarted.is_empty() {
            return self.visit(slot);
        }
        let several = answers.len() > 1 || self.workers[slot].credit > 1;
        self.scheduler.keys_granted(slot, several, self.instant());
        self.begin_batch(slot);
    }

    fn span(&self, seq: u64) -> Span {
        Span { seq, len: 1, key: self.item(seq).key }
    }

    fn release_key(&mut self, seq: u64) {
        if self.case.config.routing == Routing::ByPermit {
            let key = self.item(seq).key;
            let (in_use, awaited) = &mut self.keys[key as usize];
            *in_use -= 1;
            if std::mem::take(awaited) {
                self.keys_on_the_way += 1;
                self.soon(Event::KeyReady(key));
            }
        }
    }

    fn begin_batch(&mut self, slot: usize) {
        let (kind, delay) =
            (self.case.config.kind, self.lock(2 * self.workers[slot].unstarted.len()));
        self.workers[slot].phase = Phase::Working;
        if !kind.reclaimable {
            self.after(kind.longest_delay, Event::Overdue(slot));
        }
        if !kind.multiplexed {
            return self.begin_next(slot, delay);
        }
        self.workers[slot].passed = 0;
        while self.workers[slot].running.len() < self.scheduler.places(slot)
            && let Some(seq) = self.workers[slot].unstarted.pop_front()
        {
            self.move_item(seq, Place::Claimed, Place::Running);
            self.workers[slot].running.push(seq);
            if self.item(seq).cost < micros(1) {
                self.workers[slot].passed += 1;
                self.end_item(slot, seq);
            } else {
                self.workers[slot].waited = true;
                self.after(self.item(seq).cost, Event::Progress(slot, seq));
            }
        }
        let worker = &mut self.workers[slot];
        worker.phase = Phase::Idle;
        let full = worker.running.len() >= self.scheduler.places(slot);
        if !(full && worker.output.is_empty() && worker.unstarted.is_empty()) {
            self.wake(slot);
        }
    }

    fn begin_next(&mut self, slot: usize, delay: Duration) {
        let Some(seq) = self.workers[slot].unstarted.pop_front().filter(|_| !self.stopped) else {
            return self.visit(slot);
        };
        self.move_item(seq, Place::Claimed, Place::Running);
        self.workers[slot].running.push(seq);
        self.go_on(slot, seq, delay);
    }

    fn go_on(&mut self, slot: usize, seq: u64, delay: Duration) {
        if self.case.config.kind.flat && self.workers[slot].credit == 0 {
            return self.ask_for_credit(slot);
        }
        self.after(delay + self.item(seq).cost, Event::Progress(slot, seq));
    }

    fn progress(&mut self, slot: usize, seq: u64) {
        let kind = self.case.config.kind;
        if self.stopped {
            self.workers[slot].running.retain(|&other| other != seq);
            if !kind.multiplexed {
                self.visit(slot);
            }
            return;
        }
        if kind.flat && self.items[seq as usize].made < self.item(seq).results {
            self.workers[slot].credit -= 1;
            self.make(slot, seq, 1, false);
            return self.go_on(slot, seq, Duration::ZERO);
        }
        self.end_item(slot, seq);
        if kind.multiplexed {
            self.workers[slot].waited = true;
            self.wake(slot);
        } else {
            self.begin_next(slot, Duration::ZERO);
        }
    }

    fn end_item(&mut self, slot: usize, seq: u64) {
        self.workers[slot].running.retain(|&other| other != seq);
        self.move_item(seq, Place::Running, Place::Ended);
        self.release_key(seq);
        let item = self.item(seq);
        self.make(slot, seq, if self.case.config.kind.flat { 0 } else { item.results }, true);
        if item.fatal {
            self.stopped = true;
            self.scheduler.stop();
        }
    }

    fn make(&mut self, slot: usize, seq: u64, results: usize, ends: bool) {
        self.workers[slot].output.push((seq, results, ends));
        self.count_made(seq, results);
    }

    pub(super) fn count_made(&mut self, seq: u64, results: usize) {
        self.items[seq as usize].made += results;
        self.unread_results += results;
        self.bytes += results * self.item(seq).bytes;
        self.resident = self.resident.max(self.bytes);
    }

    fn ask_for_credit(&mut self, slot: usize) {
        let seq = self.workers[slot].running[0];
        self.workers[slot].phase = Phase::Working;
        if self.stopped {
            return self.progress(slot, seq);
        }
        let kind = self.case.config.kind;
        let in_time = self.now - self.workers[slot].claimed < kind.longest_delay;
        let made = self.collect(slot, if in_time { usize::MAX } else { 0 }, usize::MAX);
        let worker = &self.workers[slot];
        let (left, backlog, quick) = (worker.credit, !worker.unstarted.is_empty(), worker.quick);
        match self.scheduler.request_credit(
            slot,
            CreditRequest { seq, made, left, backlog, quick },
            self.instant(),
        ) {
            Some((Credit::Granted, more)) => {
                self.workers[slot].credit += more;
                if !kind.reclaimable {
                    self.after(kind.longest_delay, Event::Overdue(slot));
                }
                self.go_on(slot, seq, Duration::ZERO);
            }
            Some((Credit::Cancelled, _)) => {
                assert!(self.items[seq as usize].cancelled, "item {seq} was cancelled unasked");
                self.end_item(slot, seq);
                self.begin_next(slot, Duration::ZERO);
            }
            None => {
                self.collect(slot, 0, 0);
                self.workers[slot].phase = Phase::AwaitingCredit;
            }
        }
    }

    fn overdue(&mut self, slot: usize) {
        let worker = &self.workers[slot];
        let late = self.now - worker.claimed >= self.case.config.kind.longest_delay;
        if late && worker.phase == Phase::Working && !self.stopped {
            self.collect(slot, 0, 1);
            self.scheduler.stalled(slot);
            (self.workers[slot].quick, self.workers[slot].waited) = (false, true);
        }
    }

    /// Takes what the worker has made, and all but so many `items` and so much `credit`. Says how
    /// many results there were.
    fn collect(&mut self, slot: usize, items: usize, credit: usize) -> usize {
        if self.stopped {
            return 0;
        }
        let worker = &mut self.workers[slot];
        let rest = worker.unstarted.split_off(items.min(worker.unstarted.len()));
        let (output, unspent) =
            (std::mem::take(&mut worker.output), worker.credit.saturating_sub(credit));
        worker.credit -= unspent;
        self.scheduler.return_credit(unspent);
        match (self.case.config.routing, rest.front()) {
            (Routing::Oldest, Some(&first)) => {
                self.scheduler.put_back(slot, Span::new(first, rest.len()))
            }
            _ => rest.iter().for_each(|&seq| self.scheduler.put_back(slot, self.span(seq))),
        }
        for seq in rest {
            self.move_item(seq, Place::Claimed, Place::Queued);
            self.release_key(seq);
        }
        for &(seq, results, ends) in &output {
            self.scheduler.complete(slot, seq, Output { items: ends.into(), results });
            self.items[seq as usize].collected += results;
            if ends {
                self.move_item(seq, Place::Ended, Place::Collected);
            }
            if !self.case.config.ordered {
                self.release(seq, results, ends);
            }
        }
        self.release_in_order();
        output.iter().map(|(_, results, _)| results).sum()
    }

    pub(super) fn release_in_order(&mut self) {
        while let Some(next) =
            self.items.get(self.next.0).copied().filter(|_| self.case.config.ordered)
        {
            let ends = next.place == Place::Collected;
            self.release(self.next.0 as u64, next.collected - self.next.1, ends);
            self.next = if ends { (self.next.0 + 1, 0) } else { (self.next.0, next.collected) };
            if !ends {
                break;
            }
        }
    }

    pub(super) fn release(&mut self, seq: u64, results: usize, ends: bool) {
        self.ready.extend(std::iter::repeat_n((seq, false), results));
        self.ready.extend((ends && self.case.config.traced).then_some((seq, true)));
        self.released += usize::from(ends && !self.case.config.traced);
    }

    fn exit(&mut self, slot: usize) {
        assert!(self.stopped || self.workers[slot].running.is_empty(), "a worker left its items");
        let last = self.scheduler.exit(slot);
        self.last_workers += usize::from(last);
        self.run_on_done(slot, last);
    }

    fn run_on_done(&mut self, slot: usize, last: bool) {
        self.workers[slot].phase = Phase::AwaitingOthers;
        if !last || self.scheduler.others_have_left() {
            let others =
                self.workers.iter().filter(|worker| worker.phase != Phase::Vacant).count() - 1;
            assert!(
                !last || others == 0,
                "order: the last `on_done` began beside {others} workers"
            );
            self.workers[slot].phase = Phase::InOnDone;
            let delay = self.up_to(self.case.pull);
            self.after(delay, Event::OnDoneEnds(slot));
        }
    }
}
