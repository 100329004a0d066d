//! What upstream, the feeder and the reader do at each event.

use std::time::Duration;

use super::loans::Borrower;
use super::world::{Event, Place, Sleeper, World};
use crate::engine::scheduler::{Flow, Output};

impl World {
    pub(super) fn feeder_idle(&mut self) {
        self.feeder = if self.scheduler.feeder_idle() {
            Sleeper::AsleepSince(self.now)
        } else {
            Sleeper::Ended
        };
    }

    /// The items that upstream has yet to give, but for those that are out with a loan.
    pub(super) fn upstream(&self) -> impl Iterator<Item = usize> {
        let first = if self.case.config.ordered { self.next.0 } else { self.admitted };
        let first = if self.borrowers.is_empty() { self.admitted } else { first };
        (first..self.items.len() - self.lent_items)
            .filter(|&seq| self.items[seq].place == Place::Upstream)
    }

    /// Those of them that it could give, once they have arrived: in order, none behind a loan.
    pub(super) fn pullable(&self) -> impl Iterator<Item = usize> {
        let lent = self.borrowers.iter().filter_map(|borrower| match borrower {
            Borrower::Running { items, .. } if self.case.config.ordered => Some(items.start),
            _ => None,
        });
        let end = lent.min().unwrap_or(usize::MAX);
        self.upstream().take_while(move |&seq| seq < end)
    }

    /// Upstream answers at once, and the answer takes a while to arrive.
    pub(super) fn begin_pull(&mut self, puller: Option<usize>) {
        let want = self.scheduler.begin_pull();
        let until = |seq: usize| self.case.items[seq].arrives.saturating_sub(self.now);
        let count = self.pullable().take(want).take_while(|&seq| until(seq).is_zero()).count();
        let next = self.pullable().nth(count).map(until);
        let flow = match next {
            None if self.admitted + count == self.items.len() => Flow::End,
            // The end of a loan wakes the pool.
            None => Flow::Wait,
            Some(Duration::ZERO) => Flow::More,
            Some(wait) => {
                if !std::mem::replace(&mut self.upstream_waits, true) {
                    self.after(wait, Event::InputReady);
                }
                Flow::Wait
            }
        };
        assert!(self.pulling.replace((count, flow)).is_none(), "one pull at a time");
        let delay = self.lock(count) + self.up_to(self.case.pull);
        self.after(delay, Event::Pulled(puller));
    }

    pub(super) fn end_pull(&mut self) {
        let (count, flow) = self.pulling.take().expect("a pull has begun");
        if !self.stopped {
            let (given, mut places) = (Vec::from_iter(self.upstream().take(count)), Vec::new());
            let keys: Vec<_> = given.iter().map(|&seq| self.case.items[seq].key).collect();
            self.scheduler.end_pull(count, &keys, flow, |span| {
                places.extend((span.seq as usize..).take(span.len))
            });
            assert_eq!(places, given, "one place: the items are misnumbered");
            self.admitted += count;
            given
                .into_iter()
                .for_each(|seq| self.move_item(seq as u64, Place::Upstream, Place::Queued));
        }
    }

    pub(super) fn read(&mut self) {
        if self.stopped {
            self.reader = Sleeper::Ended;
            return;
        }
        let (want, traced) = (self.case.want, self.case.config.traced);
        let most = self.scheduler.begin_take(want, if traced { 0 } else { self.case.spare });
        let (mut taken, mut pause) = (Output::default(), Duration::ZERO);
        let fits =
            |taken: Output, ends| if ends { taken.items < most } else { taken.results < most };
        while let Some((seq, ends)) = self.ready.pop_front_if(|(_, ends)| fits(taken, *ends)) {
            taken.add(Output { items: ends.into(), results: (!ends).into() });
            let (item, progress) = (self.item(seq), &mut self.items[seq as usize]);
            if ends {
                self.released += 1;
                self.scheduler.forget_item(seq);
                continue;
            }
            (progress.read, progress.cancelled) = (progress.read + 1, item.cancelled);
            (pause, self.bytes) = (pause + item.reading, self.bytes - item.bytes);
            if item.cancelled {
                self.scheduler.cancel_item(seq);
            }
        }
        let flow = self.scheduler.end_take(taken, want);
        (self.unread_results, self.ended_at) =
            (self.unread_results - taken.results, self.now + pause);
        assert!(
            flow == Flow::More || self.ready.is_empty(),
            "one place: {flow:?} with results left"
        );
        self.read_ahead = taken.results.saturating_sub(want);
        assert!(flow != Flow::Wait || self.read_ahead == 0, "`Wait` with read-ahead out");
        self.reader = match flow {
            Flow::End => Sleeper::Ended,
            Flow::Wait if pause.is_zero() => Sleeper::AsleepSince(self.now),
            Flow::Wait | Flow::More => {
                let delay = pause + self.lock(taken.results);
                self.after(delay, Event::Reader);
                Sleeper::Awake
            }
        };
        self.due_since = None;
    }
}
