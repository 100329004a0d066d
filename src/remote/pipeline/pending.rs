//! A run's unfinished items: where each is, and how many of its results have arrived.
//!
//! Results are numbered within their item and taken only in turn. That is what makes them arrive
//! once, however often the item is delivered or a report is repeated.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::results::{ItemEvent, ResultSender};
use crate::remote::wire::{Answer, Decision, Digest, Ending, Entry, Progress, Report};
use crate::{Error, ErrorKind, Result};

/// How many workers may be lost with one item before it is `Crashed`.
const MAX_DELIVERIES: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Location {
    /// To be sent.
    Due,
    Uploading,
    /// Sent, and not yet confirmed by the broker.
    Sent(Instant),
    /// In the stream, under this number.
    Queued(u64),
    Parked,
}

pub(super) struct Item {
    pub(super) bytes: Bytes,
    pub(super) place: Location,
    pub(super) sent_before: bool,
    pub(super) object: Option<String>,
    /// When the broker or a worker last spoke of it.
    pub(super) heard: Instant,
    results_to: ResultSender,
    results: u64,
    digest: Digest,
    holder: Option<Holder>,
    /// The worker and delivery count of the last claim, so that a repeated one counts once.
    claim: (u64, u64),
    deliveries: u32,
}

#[derive(Clone, Copy)]
struct Holder {
    worker: u64,
    lease: Duration,
}

#[derive(Default)]
pub(super) struct Pending {
    pub(super) items: BTreeMap<u64, Item>,
    /// Objects that no item needs any more.
    pub(super) orphaned_objects: Vec<String>,
}

impl Pending {
    pub(super) fn add(&mut self, id: u64, bytes: Bytes, results_to: ResultSender) {
        let item = Item {
            bytes,
            place: Location::Due,
            sent_before: false,
            object: None,
            heard: Instant::now(),
            results_to,
            results: 0,
            digest: Digest::default(),
            holder: None,
            claim: (0, 0),
            deliveries: 1,
        };
        self.items.insert(id, item);
    }

    pub(super) fn end(&mut self, id: u64, outcome: Result<()>) {
        if let Some(mut item) = self.items.remove(&id) {
            self.orphaned_objects.extend(item.object);
            item.results_to.send(ItemEvent::End(outcome));
        }
    }

    /// The items that `wanted` picks.
    pub(super) fn find(&self, wanted: impl Fn(&Item) -> bool) -> Vec<u64> {
        self.items.iter().filter(|(_, item)| wanted(item)).map(|(id, _)| *id).collect()
    }

    /// No worker can be blamed for silence before `up_since`.
    pub(super) fn enter(&mut self, report: Report, up_since: Instant) -> Answer {
        let (holder, now) = (Holder { worker: report.worker, lease: report.lease }, Instant::now());
        let decisions = report.entries.into_iter().map(|(id, entry)| {
            let Some(item) = self.items.get_mut(&id) else { return Decision::Settled };
            let judged = match entry {
                Entry::Claim { delivery, alone } => item.claimed(holder, delivery, alone, up_since),
                Entry::Progress(progress) => item.progressed(holder, progress, now),
            };
            match judged {
                Outcome::Open(decision) => decision,
                Outcome::Over(outcome) => {
                    self.end(id, outcome);
                    Decision::Settled
                }
            }
        });
        Answer(decisions.collect())
    }

    /// Ends the items whose last allowed worker has died, as no other may be left to claim them.
    pub(super) fn drop_dead(&mut self, up_since: Instant) {
        let dead = self.find(|item| {
            let silence = item.heard.max(up_since).elapsed();
            item.deliveries >= MAX_DELIVERIES
                && item.holder.is_some_and(|holder| silence / 2 > holder.lease)
        });
        dead.into_iter().for_each(|id| self.end(id, Err(crashed())));
    }
}

enum Outcome {
    Open(Decision),
    Over(Result<()>),
}

impl Item {
    /// Whether it should be in the queue, and there has been no news of it for too long.
    pub(super) fn is_quiet(&self, limit: Duration) -> bool {
        let limit = self.holder.map_or(limit, |holder| holder.lease.max(limit));
        matches!(self.place, Location::Queued(_)) && self.heard.elapsed() > limit
    }

    fn claimed(&mut self, by: Holder, delivery: u64, alone: bool, up_since: Instant) -> Outcome {
        // A broker that has restarted redelivers what live workers still have.
        let alive = |holder: Holder| self.heard.max(up_since).elapsed() < holder.lease / 2;
        if self.holder.is_some_and(|holder| holder.worker != by.worker && alive(holder)) {
            return Outcome::Open(Decision::Taken);
        }
        // The broker's own count also goes up for items that were handed back unstarted.
        if delivery > 1 && self.claim != (by.worker, delivery) {
            match self.deliveries + 1 {
                // So that an item is not blamed for one that has always run beside it.
                MAX_DELIVERIES if !alone => return Outcome::Open(Decision::Alone),
                next @ ..=MAX_DELIVERIES => self.deliveries = next,
                _ => return Outcome::Over(Err(crashed())),
            }
        }
        (self.claim, self.holder, self.heard) = ((by.worker, delivery), Some(by), Instant::now());
        Outcome::Open(Decision::Go(self.results))
    }

    fn progressed(&mut self, by: Holder, progress: Progress, now: Instant) -> Outcome {
        let Progress { first, mut digest, results, ending } = progress;
        let Some(known) = self.results.checked_sub(first) else {
            let cause = "a worker's report leaves out some of an item's results";
            return Outcome::Over(Err(Error::new(ErrorKind::Codec, cause)));
        };
        let (mut results, mut repeated) = (results.into_iter(), 0);
        for result in results.by_ref().take(known.try_into().unwrap_or(usize::MAX)) {
            digest.add(&result);
            repeated += 1;
        }
        let differs = match repeated == known {
            true => digest != self.digest,
            false => ending == Some(Ending::Done),
        };
        if differs {
            let cause =
                "an item had to run again, and did not repeat the results that it had given";
            return Outcome::Over(Err(Error::failed(cause)));
        }

        // Judged before these results, which the stream has had no chance to read.
        let full = self.results_to.fullness();
        for result in results {
            if ending.is_none() {
                self.digest.add(&result);
            }
            self.results_to.send(ItemEvent::Result(result));
            self.results += 1;
        }
        (self.holder, self.heard) = (Some(by), now);
        match ending {
            None => Outcome::Open(full.unwrap_or(Decision::Go(self.results))),
            Some(Ending::Parked) => {
                (self.place, self.holder) = (Location::Parked, None);
                self.results_to.send(ItemEvent::Parked);
                Outcome::Open(Decision::Settled)
            }
            Some(Ending::Done) => Outcome::Over(Ok(())),
            Some(Ending::Failed(kind, text)) => Outcome::Over(Err(Error::new(kind, text))),
        }
    }
}

fn crashed() -> Error {
    let cause = format!("the worker was lost on each of an item's {MAX_DELIVERIES} deliveries");
    Error::new(ErrorKind::Crashed, cause)
}

#[cfg(test)]
mod tests {
    use super::super::results::ResultReceiver;
    use super::*;

    fn tell(pending: &mut Pending, worker: u64, entry: Entry) -> Decision {
        let lease = Duration::from_secs(600);
        pending.enter(Report { worker, lease, entries: vec![(0, entry)] }, Instant::now()).0[0]
    }

    fn claim(delivery: u64) -> Entry {
        Entry::Claim { delivery, alone: false }
    }

    fn results(range: std::ops::Range<u8>, ending: Option<Ending>) -> Entry {
        let mut digest = Digest::default();
        (0..range.start).for_each(|n| digest.add(&[n]));
        let (first, results) = (range.start.into(), range.map(|n| vec![n].into()).collect());
        Entry::Progress(Progress { first, digest, results, ending })
    }

    fn one_item() -> (Pending, ResultReceiver) {
        let (mut pending, (results_to, events)) =
            (Pending::default(), ResultSender::new(Default::default()));
        pending.add(0, Bytes::new(), results_to);
        (pending, events)
    }

    fn take(events: &mut ResultReceiver) -> Option<ItemEvent> {
        futures::FutureExt::now_or_never(events.next()).flatten()
    }

    #[test]
    fn repeated_and_overlapping_reports_give_each_result_once() {
        let (mut pending, mut events) = one_item();
        for (worker, range) in [(1, 0..2), (1, 0..2), (2, 0..3), (1, 2..5)] {
            tell(&mut pending, worker, results(range, None));
        }
        for _ in 0..2 {
            assert_eq!(tell(&mut pending, 2, results(3..6, Some(Ending::Done))), Decision::Settled);
        }
        for n in 0..6 {
            assert!(matches!(take(&mut events), Some(ItemEvent::Result(result)) if result[0] == n));
        }
        assert!(matches!(take(&mut events), Some(ItemEvent::End(Ok(())))));
    }

    #[test]
    fn a_second_run_that_falls_short_is_an_error() {
        let (mut pending, mut events) = one_item();
        tell(&mut pending, 1, results(0..2, None));
        tell(&mut pending, 2, results(1..1, Some(Ending::Done)));
        let last = std::iter::from_fn(|| take(&mut events)).last();
        assert!(matches!(last, Some(ItemEvent::End(Err(_)))));
    }

    #[test]
    fn a_repeated_claim_counts_once_and_keeps_others_off() {
        let (mut pending, _pieces) = one_item();
        for _ in 0..2 * MAX_DELIVERIES {
            assert_eq!(tell(&mut pending, 1, claim(2)), Decision::Go(0));
            assert_eq!(tell(&mut pending, 2, claim(3)), Decision::Taken);
        }
    }
}
