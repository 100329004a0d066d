//! Decides which trials to stop early.

use super::direction::Direction;
use crate::{Error, Result};

/// Stops the trials that lag behind the others, for
/// [`StudyBuilder::pruner`](super::StudyBuilder::pruner).
///
/// A trial's progress is the scores that it gives on its way, such as one for each epoch or fold:
/// the results of a `flat_map` objective, or what is passed to [`report`](super::Study::report).
/// Trials are compared after equally many scores, and NaN is the worst score.
///
/// ```
/// use pipeln::prelude::*;
/// use pipeln::tune::{Distribution, Pruner, Space, Study, Trial};
///
/// let space = Space::new().add("floor", Distribution::real(0.0..=1.0));
/// let study = Study::minimize(space).pruner(Pruner::halving()).trials(30).in_memory()?;
///
/// let epochs = thread::flat_map(|trial: Trial| {
///     let floor: f64 = trial.get("floor").unwrap();
///     (1..=20).map(move |epoch| floor + 1.0 / f64::from(epoch))
/// });
/// let records = study.run(epochs).wait()?;
///
/// assert!(records.iter().any(|record| record.is_pruned() && record.scores().len() < 20));
/// assert_eq!(study.best()?.expect("a trial has a score").scores().len(), 20);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Pruner {
    rule: Rule,
    after_scores: usize,
    after_trials: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    Median,
    Halving { factor: usize },
}

/// The progress of another trial. Those that failed are left out.
#[derive(Clone, Copy)]
pub(super) struct Peer<'a> {
    pub(super) scores: &'a [f64],
    pub(super) is_complete: bool,
}

impl Pruner {
    /// Stops a trial whose best score so far is worse than the median of what the completed trials
    /// had at the same point. It waits for 5 of them.
    pub fn median() -> Self {
        Self { rule: Rule::Median, after_scores: 1, after_trials: 5 }
    }

    /// Successive halving: after 1, 4, 16, 64 and so on scores, a trial goes on only if its latest
    /// is in the best quarter of all the trials that have come that far, or is no worse than what
    /// the best completed trial had then. No trial waits for others, so no worker is ever idle.
    pub fn halving() -> Self {
        Self::halving_by(4)
    }

    /// Like [`halving`](Self::halving), with another factor than 4. It must be at least 2.
    pub fn halving_by(factor: usize) -> Self {
        Self { rule: Rule::Halving { factor }, after_scores: 1, after_trials: 0 }
    }

    /// Judges a trial first after this many scores, for objectives whose first scores say little.
    /// With halving, the later rounds are multiples of it. Default: 1.
    pub fn after_scores(self, count: usize) -> Self {
        Self { after_scores: count.max(1), ..self }
    }

    /// Stops no trial until this many have completed. Default: 5 for the median, 0 for halving.
    pub fn after_trials(self, count: usize) -> Self {
        Self { after_trials: count, ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        match self.rule {
            Rule::Halving { factor: factor @ ..2 } => {
                Err(Error::config(format!("the factor of halving must be 2 or more, not {factor}")))
            }
            _ => Ok(()),
        }
    }

    /// Whether a trial is judged once it has `count` scores.
    pub(super) fn judges_at(&self, count: usize) -> bool {
        match self.rule {
            Rule::Median => count >= self.after_scores,
            Rule::Halving { factor } => {
                let rounds =
                    std::iter::successors(Some(self.after_scores), |n| n.checked_mul(factor));
                rounds.take_while(|&round| round <= count).last() == Some(count)
            }
        }
    }

    /// Whether to stop the trial that has these scores, of which there is at least one.
    pub(super) fn lags(&self, direction: Direction, scores: &[f64], peers: &[Peer]) -> bool {
        if peers.iter().filter(|peer| peer.is_complete).count() < self.after_trials {
            return false;
        }
        let latest = scores.len() - 1;
        let loss_then = |peer: &Peer| peer.scores.get(latest).map(|&score| direction.loss(score));
        match self.rule {
            Rule::Median => {
                let completed = peers.iter().filter(|peer| peer.is_complete);
                let Some(median) = median(completed.filter_map(loss_then).collect()) else {
                    return false;
                };
                scores.iter().rev().all(|&score| direction.loss(score) > median)
            }
            Rule::Halving { factor } => {
                let own = direction.loss(scores[latest]);
                let others: Vec<_> = peers.iter().filter_map(loss_then).collect();
                let better = others.iter().filter(|&&other| other < own).count();
                // A slow start may be what it takes to win.
                let final_loss = |peer: &&Peer| direction.loss(peer.scores[peer.scores.len() - 1]);
                let completed = peers.iter().filter(|peer| peer.is_complete);
                let best = completed.min_by(|a, b| final_loss(a).total_cmp(&final_loss(b)));
                let keeps_up = best.and_then(loss_then).is_some_and(|best| own <= best);
                !keeps_up && better >= ((others.len() + 1) / factor).max(1)
            }
        }
    }
}

fn median(mut numbers: Vec<f64>) -> Option<f64> {
    numbers.sort_by(f64::total_cmp);
    let upper = numbers.get(numbers.len() / 2)?;
    Some(numbers[(numbers.len() - 1) / 2].midpoint(*upper))
}
