//! A trial before and after it has run.

use std::fmt;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::space::Sample;
use crate::Result;

/// One set of settings to try. It can be sent to another thread or process.
///
/// ```
/// use pipeln::tune::{Distribution, Space, Study};
///
/// #[derive(serde::Deserialize)]
/// struct Settings {
///     depth: u32,
/// }
///
/// let study = Study::minimize(Space::new().add("depth", Distribution::int(1..=9))).in_memory()?;
/// let trial = study.ask()?.expect("nothing stops this study");
///
/// assert_eq!(trial.number(), 0);
/// assert_eq!(trial.parse::<Settings>()?.depth, trial.get::<u32>("depth")?);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    pub(super) number: u64,
    pub(super) sample: Sample,
}

impl Trial {
    /// Its place in the study, counting from 0.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Reads one setting, or one nested group: see [`Sample::get`].
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.sample.get(name)
    }

    /// Reads all the settings into a struct: see [`Sample::parse`].
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        self.sample.parse()
    }

    /// All its settings.
    pub fn sample(&self) -> &Sample {
        &self.sample
    }
}

/// A finished trial: completed with a score, failed, or pruned.
///
/// ```
/// use pipeln::tune::{Distribution, Space, Study};
///
/// let study = Study::minimize(Space::new().add("x", Distribution::int(1..=9))).in_memory()?;
/// let trial = study.ask()?.expect("nothing stops this study");
/// let record = study.tell(&trial, f64::NAN)?;
///
/// assert_eq!((record.score(), record.error()), (None, Some("the score is NaN")));
/// assert_eq!(record.to_string(), format!("trial 0 ({}): the score is NaN", trial.sample()));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub(super) trial: Trial,
    /// The score, or why there is none.
    pub(super) outcome: Result<f64, String>,
    pub(super) duration: Duration,
    pub(super) finished_at: Duration,
    /// Absent from the written form when unused, so that records in checkpoints keep their bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) progress: Option<Progress>,
}

/// The scores of a trial that gave others than its final one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Progress {
    #[serde(with = "any_float")]
    pub(super) scores: Vec<f64>,
    pub(super) pruned: bool,
}

/// By bits, so that a record with a NaN equals itself.
impl PartialEq for Progress {
    fn eq(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|p| p.scores.iter().map(|score| score.to_bits()));
        self.pruned == other.pruned && own.eq(others)
    }
}

/// JSON has no NaN or infinity, and a trial that diverges has both. They are written as text.
mod any_float {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Written {
        Finite(f64),
        Other(String),
    }

    pub(super) fn serialize<S: Serializer>(all: &[f64], to: S) -> Result<S::Ok, S::Error> {
        let write = |&x: &f64| {
            if x.is_finite() { Written::Finite(x) } else { Written::Other(x.to_string()) }
        };
        to.collect_seq(all.iter().map(write))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<f64>, D::Error> {
        let all = Vec::deserialize(from)?.into_iter().map(|written| match written {
            Written::Finite(x) => Ok(x),
            Written::Other(text) => text.parse().map_err(D::Error::custom),
        });
        all.collect()
    }
}

impl Record {
    /// The trial's number and settings.
    pub fn trial(&self) -> &Trial {
        &self.trial
    }

    /// The score, which is never NaN, or `None` if the trial failed or was pruned.
    pub fn score(&self) -> Option<f64> {
        self.outcome.as_ref().ok().copied()
    }

    /// Why the trial failed, if it did.
    pub fn error(&self) -> Option<&str> {
        self.outcome.as_ref().err().filter(|_| !self.is_pruned()).map(String::as_str)
    }

    /// Every score that the trial gave, in order, also if it then failed or was pruned. Those
    /// before the last can be NaN. A completed trial has at least its final score here.
    pub fn scores(&self) -> &[f64] {
        match &self.progress {
            Some(progress) => &progress.scores,
            None => self.outcome.as_ref().map_or(&[], std::slice::from_ref),
        }
    }

    /// Whether the study's [`Pruner`](super::Pruner) stopped it. It then has neither a score nor
    /// an error.
    pub fn is_pruned(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| progress.pruned)
    }

    /// The time from when the trial was handed out until its outcome came back.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// When it finished, by the clock of [`time_budget`](super::StudyBuilder::time_budget).
    pub fn finished_at(&self) -> Duration {
        self.finished_at
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "trial {} ({}): ", self.trial.number, self.trial.sample)?;
        match &self.outcome {
            // The score takes the precision, as in `{record:.3}`.
            Ok(score) => score.fmt(f),
            Err(why) => f.write_str(why),
        }
    }
}
