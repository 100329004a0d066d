//! One item in a worker's hands, and those of its results that the pipeline has yet to confirm.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use async_nats::Subject;
use bytes::Bytes;

use crate::remote::wire::{self, Digest, Ending, Entry, Progress, WINDOW, Work};

/// A message from the queue.
pub(super) struct Delivery {
    pub(super) run: u64,
    pub(super) id: u64,
    /// Where to acknowledge it.
    pub(super) reply: Subject,
    /// Its number in the stream, and how often the broker has handed it out.
    pub(super) stream_seq: u64,
    pub(super) count: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Its body is being downloaded.
    Fetching,
    /// For a free worker.
    Waiting,
    /// It has a worker, and the pipeline is being asked whether to start it.
    Claiming,
    /// It has a worker, and may start.
    Cleared,
    Running,
    /// The pipeline has yet to confirm its ending.
    Ended,
}

pub(super) struct Item {
    pub(super) delivery: Delivery,
    pub(super) phase: Phase,
    /// When the phase began.
    pub(super) since: Instant,
    pub(super) work: Option<Work>,
    pub(super) ending: Option<Ending>,
    /// It is on the list of what to report.
    pub(super) listed: bool,
    /// While the pipeline takes no results: how far it had read, and since when.
    pub(super) refused: Option<(u64, Instant)>,
    results: VecDeque<Bytes>,
    weight: usize,
    /// How many results came before `results`, and their digest.
    first: u64,
    digest: Digest,
    /// How many the pipeline has. It is ahead of `first` while a second run catches up.
    confirmed: u64,
}

impl Item {
    pub(super) fn new(delivery: Delivery) -> Self {
        Self {
            delivery,
            phase: Phase::Fetching,
            since: Instant::now(),
            work: None,
            ending: None,
            listed: false,
            refused: None,
            results: VecDeque::new(),
            weight: 0,
            first: 0,
            digest: Digest::default(),
            confirmed: 0,
        }
    }

    pub(super) fn is_unstarted(&self) -> bool {
        !matches!(self.phase, Phase::Running | Phase::Ended)
    }

    /// Whether it may have run before, or be running elsewhere.
    pub(super) fn needs_claim(&self) -> bool {
        self.delivery.count > 1 || self.work.as_ref().is_some_and(|work| work.again)
    }

    /// Whether it must give no more results for now.
    pub(super) fn is_full(&self) -> bool {
        self.phase == Phase::Running && self.weight >= WINDOW
    }

    pub(super) fn has_news(&self) -> bool {
        self.ending.is_some() || self.refused.is_none() && !self.results.is_empty()
    }

    pub(super) fn give(&mut self, result: Bytes) {
        self.weight += wire::weight(&result);
        self.results.push_back(result);
        self.confirm(0);
    }

    pub(super) fn forget_results(&mut self) {
        (self.results, self.weight) = (VecDeque::new(), 0);
    }

    /// Notes that the pipeline has at least `count` results.
    pub(super) fn confirm(&mut self, count: u64) {
        self.confirmed = self.confirmed.max(count);
        while self.first < self.confirmed
            && let Some(result) = self.results.pop_front()
        {
            self.digest.add(&result);
            self.weight -= wire::weight(&result);
            self.first += 1;
        }
    }

    /// Notes that the pipeline takes no results, and says for how long it has read none.
    pub(super) fn refuse(&mut self, read: u64) -> Duration {
        self.refused.take_if(|(before, _)| *before != read);
        self.refused.get_or_insert_with(|| (read, Instant::now())).1.elapsed()
    }

    /// What to report, with one result and as many more as fit into `room` bytes, and how many
    /// results the pipeline has once it has read that.
    pub(super) fn entry(&self, mut room: usize, alone: bool) -> Option<(Entry, u64)> {
        match self.phase {
            Phase::Claiming => {
                return Some((Entry::Claim { delivery: self.delivery.count, alone }, 0));
            }
            Phase::Running | Phase::Ended => {}
            Phase::Fetching | Phase::Waiting | Phase::Cleared => return None,
        }
        let mut results = Vec::new();
        for result in self.results.iter().take_while(|_| self.has_news()) {
            if wire::weight(result) > room && !results.is_empty() {
                break;
            }
            room = room.saturating_sub(wire::weight(result));
            results.push(result.clone());
        }
        let ending = self.ending.clone().filter(|_| results.len() == self.results.len());
        let (first, total) = (self.first, self.first + results.len() as u64);
        Some((Entry::Progress(Progress { first, digest: self.digest, results, ending }), total))
    }
}
