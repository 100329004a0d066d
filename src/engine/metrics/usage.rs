//! Where a watched node's time goes. All times are in seconds.

use std::time::Instant;

use super::cpu::Spent;

/// What a step's workers are doing at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Occupancy {
    pub(crate) working: usize,
    pub(crate) starved: usize,
    pub(crate) held_up: usize,
    /// Of the starved and the held up, those that are idle for a reason inside the step: the
    /// cores are taken, or the items that are left belong to or wait behind a busy worker.
    pub(crate) spare: usize,
    pub(crate) held: usize,
    pub(crate) capacity: usize,
}

/// [`Occupancy`], summed over time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WorkerTime {
    pub(crate) working: f64,
    pub(crate) starved: f64,
    pub(crate) held_up: f64,
    pub(crate) spare: f64,
    /// The share of the capacity in use.
    pub(crate) fullness: f64,
    pub(crate) elapsed: f64,
    current: Option<(Occupancy, Instant)>,
}

impl WorkerTime {
    /// Says whether the step was or is running.
    pub(in crate::engine) fn change(&mut self, now: Instant, next: Occupancy) -> bool {
        let last = self.current.take();
        let now = last.map_or(now, |(_, since)| since.max(now));
        if let Some((last, since)) = last {
            let span = (now - since).as_secs_f64();
            self.working += span * last.working as f64;
            self.starved += span * last.starved as f64;
            self.held_up += span * last.held_up as f64;
            self.spare += span * last.spare as f64;
            self.fullness += span * (last.held as f64 / last.capacity.max(1) as f64).min(1.0);
            self.elapsed += span;
        }
        self.current = (next != Occupancy::default()).then_some((next, now));
        last.or(self.current).is_some()
    }

    /// Says that `time` which was counted as working went into other steps. The step that takes
    /// the longest of them `is_limit`: it was idle only because the cores were taken.
    pub(in crate::engine) fn give_back(&mut self, time: f64, is_limit: bool) {
        let time = time.min(self.working);
        (self.working, self.starved) = (self.working - time, self.starved + time);
        self.spare += if is_limit { time } else { 0.0 };
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.current.is_some() || self.elapsed > 0.0
    }

    pub(crate) fn total(&self) -> f64 {
        self.working + self.starved + self.held_up
    }
}

/// A node's state, as its consumer sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Phase {
    Pulled,
    /// It has said `Wait`, for the sake of its own work or of its input.
    Waiting {
        own: bool,
    },
    /// It could be pulled.
    Ready,
    /// In a pull, or between two, that is not sampled.
    Unseen,
}

/// The time in and between the pulls from a node. Only the proportions mean anything, as the
/// pulls of a fast flow are sampled.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PullTime {
    /// In the node's own code, on the thread that pulls.
    pub(crate) working: f64,
    /// Waiting for the node's own work, which goes on elsewhere.
    pub(crate) waiting: f64,
    pub(crate) starved: f64,
    pub(crate) held_up: f64,
    /// The phase, its start, and how many like it it stands for.
    current: Option<(Phase, Instant, f64)>,
    kept: bool,
}

impl PullTime {
    /// Says whether this is the first to keep the time.
    pub(in crate::engine) fn open(&mut self, now: Instant) -> bool {
        let first = !std::mem::replace(&mut self.kept, true);
        if first {
            self.current = Some((Phase::Ready, now, 1.0));
        }
        first
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.kept
    }

    pub(in crate::engine) fn is_waiting(&self) -> bool {
        matches!(self.current, Some((Phase::Waiting { .. }, ..)))
    }

    /// Enters a phase, or ends with `None`. A pull's own time is for its caller to add.
    pub(in crate::engine) fn change(&mut self, now: Instant, next: Option<Phase>, weight: f64) {
        let Some((phase, since, last_weight)) = self.current else { return };
        let span = now.saturating_duration_since(since).as_secs_f64() * last_weight;
        match phase {
            Phase::Waiting { own: true } => self.waiting += span,
            Phase::Waiting { own: false } => self.starved += span,
            Phase::Ready => self.held_up += span,
            Phase::Pulled | Phase::Unseen => {}
        }
        self.current = next.map(|phase| (phase, now, weight));
    }

    pub(crate) fn total(&self) -> f64 {
        self.working + self.waiting + self.starved + self.held_up
    }
}

/// What is measured while a node is watched.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// Only a step that has workers of its own has any.
    pub(crate) workers: WorkerTime,
    /// Only a node that was watched from its start has any.
    pub(crate) pulls: PullTime,
    pub(crate) spent: Spent,
    /// The sum of the items' running times.
    pub(crate) running: f64,
    /// The items that were finished before the node was watched.
    pub(crate) finished_before: u64,
    /// The first and the last time at which the node was seen to run.
    pub(crate) seen: Option<(Instant, Instant)>,
}

impl Usage {
    pub(in crate::engine) fn touch(&mut self, now: Instant) {
        self.seen = Some(self.seen.map_or((now, now), |(first, last)| (first, last.max(now))));
    }

    /// Notes that the node is dropped, which may be before its end.
    pub(in crate::engine) fn end_pulls(&mut self, now: Instant) {
        if self.pulls.current.is_some() {
            self.pulls.change(now, None, 1.0);
            self.touch(now);
        }
    }

    /// Closes the books on a copy.
    pub(in crate::engine) fn up_to(mut self, now: Instant, has_work: bool) -> Self {
        if self.workers.change(now, Occupancy::default()) {
            self.touch(now);
        }
        if let Some((phase, since, _)) = self.pulls.current {
            self.touch(now);
            let span = now.saturating_duration_since(since).as_secs_f64();
            match phase {
                Phase::Pulled if has_work => self.pulls.working += span,
                Phase::Pulled => self.pulls.starved += span,
                _ => self.pulls.change(now, None, 1.0),
            }
        }
        self
    }

    pub(crate) fn span(&self) -> f64 {
        self.seen.map_or(0.0, |(first, last)| (last - first).as_secs_f64())
    }
}
