//! How far a study has come.

use std::fmt;
use std::time::Duration;

/// A study at one moment, from [`Study::status`](super::Study::status).
///
/// The counts include what other programs do on the study's file. The budget and the pause are
/// those of this opening.
///
/// ```
/// use pipeln::tune::{Distribution, Space, StopReason, Study};
///
/// let space = Space::new().add("x", Distribution::int(1..=9));
/// let study = Study::minimize(space).trials(10).target(0.0).in_memory()?;
/// let trial = study.ask()?.expect("nothing stops this study yet");
/// assert_eq!(study.status()?.to_string(), "0 completed, 1 running; 9 trials left");
///
/// study.tell(&trial, 0.0)?;
/// assert_eq!(study.status()?.stop_reason(), Some(StopReason::Target));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StudyStatus {
    pub(super) completed: u64,
    pub(super) failed: u64,
    pub(super) pruned: u64,
    pub(super) running: u64,
    pub(super) queued: u64,
    pub(super) trials_left: Option<u64>,
    pub(super) elapsed: Duration,
    pub(super) time_left: Option<Duration>,
    pub(super) paused: bool,
    pub(super) stop_reason: Option<StopReason>,
}

/// Why a study draws no more trials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StopReason {
    /// A trial has reached the [`target`](super::StudyBuilder::target).
    Target,
    /// It has its number of [`trials`](super::StudyBuilder::trials).
    Trials,
    /// Its [`time_budget`](super::StudyBuilder::time_budget) is spent.
    Time,
    /// The sampler has no more, as at the end of a grid.
    Exhausted,
    /// It was [ended](super::Study::end), or [loaded](super::Study::load) only to be looked at.
    Ended,
}

impl StudyStatus {
    /// The number of trials that have a score.
    pub fn completed(&self) -> u64 {
        self.completed
    }

    /// The number of trials that have an error.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// The number of trials that were stopped for lagging.
    pub fn pruned(&self) -> u64 {
        self.pruned
    }

    /// The number of trials that a living program is running.
    pub fn running(&self) -> u64 {
        self.running
    }

    /// The number of [queued](super::Study::enqueue) trials that have not begun.
    pub fn queued(&self) -> u64 {
        self.queued
    }

    /// How many more trials the budget lets begin, if their number or a grid sets a limit.
    pub fn trials_left(&self) -> Option<u64> {
        self.trials_left
    }

    /// How long the study has run, by the clock of
    /// [`time_budget`](super::StudyBuilder::time_budget).
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// What is left of the time budget, if there is one.
    pub fn time_left(&self) -> Option<Duration> {
        self.time_left
    }

    /// Whether it is [paused](super::Study::pause).
    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// Why no more trials are drawn, if that is so. Some may still be running.
    pub fn stop_reason(&self) -> Option<StopReason> {
        self.stop_reason
    }
}

impl fmt::Display for StudyStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} completed", self.completed)?;
        let Self { failed, pruned, running, queued, .. } = *self;
        let others =
            [(pruned, "pruned"), (failed, "failed"), (running, "running"), (queued, "queued")];
        for (count, what) in others.into_iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        if let Some(reason) = self.stop_reason {
            return write!(f, "; {reason}");
        }
        if let Some(count) = self.trials_left {
            write!(f, "; {count} trial{} left", if count == 1 { "" } else { "s" })?;
        }
        if let Some(time) = self.time_left {
            write!(f, "; {time:.0?} left")?;
        }
        if self.paused { f.write_str("; paused") } else { Ok(()) }
    }
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Target => "the target is reached",
            Self::Trials => "no trials are left",
            Self::Time => "no time is left",
            Self::Exhausted => "the sampler has no more trials",
            Self::Ended => "ended",
        })
    }
}
