//! One item that a worker has, and those of its results that the pipeline has yet to confirm.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::messages::MessageKey;
use crate::remote::wire::{self, BATCH_ID, Digest, Ending, Entry, Progress, WINDOW, Work};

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
    /// It will not start here, and the pipeline has yet to take it back. A part of a batch cannot
    /// be handed back to the broker.
    Returning,
}

impl Phase {
    pub(super) const COUNT: usize = Self::Returning as usize + 1;
}

pub(super) struct Item {
    pub(super) id: u64,
    pub(super) message: MessageKey,
    /// How often the broker had handed out its message.
    delivery: u64,
    pub(super) phase: Phase,
    /// When the phase began.
    pub(super) since: Instant,
    pub(super) work: Option<Work>,
    /// Its place in the step's input, while the step has it.
    pub(super) seq: Option<u64>,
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
    pub(super) fn new(id: u64, message: MessageKey, delivery: u64, now: Instant) -> Self {
        Self {
            id,
            message,
            delivery,
            phase: Phase::Fetching,
            since: now,
            work: None,
            seq: None,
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

    pub(super) fn run(&self) -> u64 {
        self.message.run
    }

    pub(super) fn is_in_batch(&self) -> bool {
        self.message.id & BATCH_ID != 0
    }

    pub(super) fn is_unstarted(&self) -> bool {
        !matches!(self.phase, Phase::Running | Phase::Ended | Phase::Returning)
    }

    /// Whether a new copy of it must be taken as a new item, because this one will come to nothing.
    pub(super) fn yields_to_copy(&self) -> bool {
        matches!(self.phase, Phase::Fetching | Phase::Returning)
            || self.ending == Some(Ending::Parked)
    }

    /// Whether it may have run before, or be running elsewhere.
    pub(super) fn needs_claim(&self) -> bool {
        self.delivery > 1 || self.work.as_ref().is_some_and(|work| work.again)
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
    pub(super) fn refuse(&mut self, read: u64, now: Instant) -> Duration {
        self.refused.take_if(|(before, _)| *before != read);
        now - self.refused.get_or_insert((read, now)).1
    }

    /// An entry that says only that it has started here.
    pub(super) fn started_entry(&self) -> Option<Entry> {
        let progress =
            Progress { first: self.first, digest: self.digest, results: Vec::new(), ending: None };
        matches!(self.phase, Phase::Running | Phase::Ended).then_some(Entry::Progress(progress))
    }

    /// What to report, with one result and as many more as fit into `room` bytes, and how many
    /// results the pipeline has once it has read that.
    pub(super) fn entry(&self, mut room: usize, alone: bool) -> Option<(Entry, u64)> {
        match self.phase {
            Phase::Claiming => {
                return Some((Entry::Claim { delivery: self.delivery, alone }, 0));
            }
            Phase::Returning => return Some((Entry::Returned { delivery: self.delivery }, 0)),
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
