//! A study's finished trials, sorted out for drawing.

use super::canvas::{Canvas, Chart, Drawn, Mark};
use super::scale::{Scale, label};
use crate::Result;
use crate::tune::{Record, Study};

pub(super) struct Trials {
    pub(super) records: Vec<Record>,
    pub(super) best: Option<Record>,
}

impl Trials {
    pub(super) fn of(study: &Study) -> Result<Self> {
        // In this order, so that the best is among the records.
        let best = study.best()?;
        Ok(Self { records: study.records()?, best })
    }

    /// The completed trials that have a finite score.
    pub(super) fn scored(&self) -> impl Iterator<Item = (&Record, f64)> {
        self.records.iter().filter_map(|r| Some((r, r.score().filter(|score| score.is_finite())?)))
    }

    /// An axis for the last score of each trial, pruned or not.
    pub(super) fn scale(&self) -> Scale {
        Scale::scores(&self.records.iter().filter_map(last_score).collect::<Vec<_>>())
    }

    /// The entries for the outcomes that occur, with their counts, and the best score.
    pub(super) fn legend(&self) -> Vec<(Mark, String)> {
        let names =
            [(Mark::Completed, "completed"), (Mark::Pruned, "pruned"), (Mark::Failed, "failed")];
        let counted = names.into_iter().filter_map(|(mark, name)| {
            let count = self.records.iter().filter(|record| mark_of(record) == mark).count();
            (count > 0).then(|| (mark, format!("{count} {name}")))
        });
        counted.chain(self.best_entry(Mark::Best)).collect()
    }

    pub(super) fn best_entry(&self, mark: Mark) -> Option<(Mark, String)> {
        let best = self.best.as_ref()?;
        let score = short_number(best.score()?);
        Some((mark, format!("best: {score} (trial {})", best.trial().number())))
    }

    /// Marks each trial that has an `x` at its last score, and rings the best.
    pub(super) fn scatter(
        &self,
        canvas: &Canvas,
        chart: &Chart,
        x: impl Fn(usize, &Record) -> Option<f64>,
    ) -> Drawn {
        let mut best = None;
        for (index, record) in self.records.iter().enumerate() {
            let Some(x) = x(index, record) else { continue };
            let at = last_score(record).map_or_else(|| chart.above(x), |score| chart.at(x, score));
            canvas.mark(mark_of(record), at)?;
            best = best.or(self.is_best(record).then_some(at));
        }
        best.map_or(Ok(()), |at| canvas.mark(Mark::Best, at))
    }

    pub(super) fn is_best(&self, record: &Record) -> bool {
        self.best.as_ref().is_some_and(|best| best.trial().number() == record.trial().number())
    }
}

pub(super) fn mark_of(record: &Record) -> Mark {
    match record.score() {
        Some(_) => Mark::Completed,
        None if record.is_pruned() => Mark::Pruned,
        None => Mark::Failed,
    }
}

fn last_score(record: &Record) -> Option<f64> {
    record.scores().last().copied().filter(|score| score.is_finite() && record.error().is_none())
}

/// Four digits.
pub(super) fn short_number(x: f64) -> String {
    if x.is_finite() { label(x, x / 1000.0) } else { x.to_string() }
}
