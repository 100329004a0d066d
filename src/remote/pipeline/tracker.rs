//! Which worker has an item, and how many of its results have arrived.
//!
//! Results are numbered within their item and taken only in turn. That is what makes them arrive
//! once, however often the item is delivered or a report is repeated.

use std::time::{Duration, Instant};

use super::results::{ItemEvent, ResultSender};
use crate::remote::wire::{Decision, Digest, Ending, Progress};
use crate::{Error, ErrorKind, Result};

/// How many workers may be lost with one item before it is `Crashed`.
const MAX_DELIVERIES: u32 = 5;

#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub(super) worker: u64,
    pub(super) lease: Duration,
}

pub(super) enum Outcome {
    Open(Decision),
    Parked,
    Over(Result<()>),
}

pub(super) struct Tracker {
    pub(super) sender: ResultSender,
    /// When the broker or a worker last spoke of it.
    pub(super) heard: Instant,
    results: u64,
    digest: Digest,
    holder: Option<Holder>,
    /// The worker and delivery count of the last claim, so that a repeated one counts once.
    claim: (u64, u64),
    deliveries: u32,
    /// It was delivered again in a batch and then sent singly, which began the broker's count anew.
    redelivered: bool,
}

impl Tracker {
    pub(super) fn new(sender: ResultSender, now: Instant) -> Self {
        Self {
            sender,
            heard: now,
            results: 0,
            digest: Digest::default(),
            holder: None,
            claim: (0, 0),
            deliveries: 1,
            redelivered: false,
        }
    }

    pub(super) fn has_holder(&self) -> bool {
        self.holder.is_some()
    }

    /// Whether there has been no news of it for `limit`, and for its worker's lease.
    pub(super) fn is_silent(&self, limit: Duration, now: Instant) -> bool {
        now - self.heard > self.holder.map_or(limit, |holder| holder.lease.max(limit))
    }

    /// Fails once its last allowed worker has died, as no other may be left to claim it. No worker
    /// can be blamed for silence before `up_since`.
    pub(super) fn check_alive(&self, up_since: Instant, now: Instant) -> Result<()> {
        let silence = now - self.heard.max(up_since);
        let dead = self.holder.is_some_and(|holder| silence / 2 > holder.lease);
        if dead && self.deliveries >= MAX_DELIVERIES { Err(crashed()) } else { Ok(()) }
    }

    pub(super) fn returned(&mut self, delivery: u64) {
        self.redelivered |= delivery > 1;
    }

    pub(super) fn claimed(
        &mut self,
        by: Holder,
        (delivery, alone): (u64, bool),
        up_since: Instant,
        now: Instant,
    ) -> Outcome {
        // A broker that has restarted redelivers what live workers still have.
        let alive = |holder: Holder| now - self.heard.max(up_since) < holder.lease / 2;
        if self.holder.is_some_and(|holder| holder.worker != by.worker && alive(holder)) {
            return Outcome::Open(Decision::Taken);
        }
        // The broker's own count also goes up for items that were handed back unstarted.
        if self.redelivered || delivery > 1 && self.claim != (by.worker, delivery) {
            match self.deliveries + 1 {
                // So that an item is not blamed for one that has always run beside it.
                MAX_DELIVERIES if !alone => return Outcome::Open(Decision::Alone),
                next @ ..=MAX_DELIVERIES => (self.deliveries, self.redelivered) = (next, false),
                _ => return Outcome::Over(Err(crashed())),
            }
        }
        (self.claim, self.holder, self.heard) = ((by.worker, delivery), Some(by), now);
        Outcome::Open(Decision::Go(self.results))
    }

    pub(super) fn progressed(&mut self, by: Holder, progress: Progress, now: Instant) -> Outcome {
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
        let full = if ending.is_none() { self.sender.fullness() } else { None };
        for result in results {
            if matches!(ending, None | Some(Ending::Parked)) {
                self.digest.add(&result);
            }
            self.sender.push(ItemEvent::Result(result));
            self.results += 1;
        }
        (self.holder, self.heard) = (Some(by), now);
        match ending {
            None => {
                self.sender.flush();
                Outcome::Open(full.unwrap_or(Decision::Go(self.results)))
            }
            Some(Ending::Parked) => {
                self.holder = None;
                Outcome::Parked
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
    use std::task::{Context, Poll, Waker};

    use super::super::results::channel;
    use super::*;

    fn holder(worker: u64) -> Holder {
        Holder { worker, lease: Duration::from_secs(8) }
    }

    fn results(range: std::ops::Range<u8>, ending: Option<Ending>) -> Progress {
        let mut digest = Digest::default();
        (0..range.start).for_each(|n| digest.add(&[n]));
        let (first, results) = (range.start.into(), range.map(|n| vec![n].into()).collect());
        Progress { first, digest, results, ending }
    }

    fn decision(outcome: Outcome) -> Option<Decision> {
        if let Outcome::Open(decision) = outcome { Some(decision) } else { None }
    }

    #[test]
    fn repeated_and_overlapping_reports_give_each_result_once() {
        let ((sender, receiver), now) = (channel(Default::default()), Instant::now());
        let mut tracker = Tracker::new(sender, now);
        for (worker, range) in [(1, 0..2), (1, 0..2), (2, 0..3), (1, 2..5)] {
            tracker.progressed(holder(worker), results(range, None), now);
        }
        let last = tracker.progressed(holder(2), results(3..6, Some(Ending::Done)), now);
        assert!(matches!(last, Outcome::Over(Ok(()))));
        let next = || match receiver.poll_next(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(ItemEvent::Result(result))) => Some(result[0]),
            _ => None,
        };
        assert!(std::iter::from_fn(next).eq(0..6));
    }

    #[test]
    fn a_second_run_that_falls_short_is_an_error() {
        let now = Instant::now();
        let mut tracker = Tracker::new(channel(Default::default()).0, now);
        tracker.progressed(holder(1), results(0..2, None), now);
        let last = tracker.progressed(holder(2), results(1..1, Some(Ending::Done)), now);
        assert!(matches!(last, Outcome::Over(Err(_))));
    }

    #[test]
    fn a_repeated_claim_counts_once_and_keeps_others_off_while_its_worker_lives() {
        let now = Instant::now();
        let mut tracker = Tracker::new(channel(Default::default()).0, now);
        let mut claim = |worker, at| decision(tracker.claimed(holder(worker), (2, false), now, at));
        for _ in 0..2 * MAX_DELIVERIES {
            assert_eq!(
                (claim(1, now), claim(2, now)),
                (Some(Decision::Go(0)), Some(Decision::Taken))
            );
        }
        assert_eq!(claim(2, now + Duration::from_secs(4)), Some(Decision::Go(0)));
    }
}
