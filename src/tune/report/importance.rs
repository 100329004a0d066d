//! How much of the variation in the score each setting explains.
//!
//! The trials themselves would mislead: a sampler that learns soon stops varying the setting that
//! matters most. So a [`Model`] is fitted to them, and its variance over the space's own
//! distribution is divided among the settings by their Shapley values. The shares are then scaled
//! to what the model explains of trials that it has not seen.

use super::model::{Model, Row};
use crate::Result;
use crate::tune::Study;
use crate::tune::distribution::Axis;
use crate::tune::random::Random;
use crate::tune::space::{Layout, Setting};

const MIN_TRIALS: usize = 10;
/// A larger study is judged on this many of its trials.
const MAX_TRIALS: usize = 2000;
/// The number of points that stand for the space.
const DRAWS: usize = 1024;

impl Study {
    /// Each setting's name and the share of the score's variance over the whole space that it
    /// explains, the largest first. Settings that matter only together split their share evenly.
    ///
    /// The shares add up to how much a model of the completed trials explains of trials that it
    /// has not seen, which is at most 1. The rest is noise, or more than the trials can show. With
    /// fewer than 10 finite scores, or none that the settings predict, all the shares are 0.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let unit = Distribution::real(0.0..=1.0);
    /// let space = Space::new().add("idle", unit.clone()).add("x", unit);
    /// let study = Study::minimize(space).trials(40).in_memory()?;
    /// while let Some(trial) = study.ask()? {
    ///     study.tell(&trial, trial.get("x")?)?;
    /// }
    /// let shares = study.importance()?;
    /// assert!(shares[0].0 == "x" && shares[0].1 > 0.8);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn importance(&self) -> Result<Vec<(String, f64)>> {
        let (layout, records) = (self.layout(), self.records()?);
        let rows = records.iter().filter_map(|record| {
            let score = record.score().filter(|score| score.is_finite())?;
            let numbers = layout.encode(record.trial().sample()).ok()?;
            Some(Row { point: to_point(layout.axes(), numbers), score, weight: 1.0 })
        });
        let names = layout.settings().iter().map(|setting| setting.name.clone());
        let mut shares: Vec<_> = names.zip(shares(layout, rows.collect())).collect();
        shares.sort_by(|a, b| b.1.total_cmp(&a.1));
        Ok(shares)
    }
}

fn shares(layout: &Layout, mut rows: Vec<Row>) -> Vec<f64> {
    let random = &mut Random::new(0, 0);
    random.shuffle(&mut rows);
    rows.truncate(MAX_TRIALS);
    if rows.len() < MIN_TRIALS {
        return vec![0.0; layout.settings().len()];
    }
    let draws: Vec<_> = (0..DRAWS).map(|_| draw(layout, random)).collect();
    scale_scores(&mut rows);
    weigh(&mut rows, draws.iter().map(|point| active(layout, point)));

    let model = Model::fit(layout.axes(), &rows);
    let values = shapley_values(layout, &model, &draws, random);
    let total = values.iter().map(|value| value.max(0.0)).sum::<f64>().max(f64::MIN_POSITIVE);
    let explained = explained(&rows, &model.errors);
    values.into_iter().map(|value| 0.0 + explained * (value.max(0.0) / total)).collect()
}

/// Puts each number through its cdf.
fn to_point(axes: &[Axis], numbers: Vec<f64>) -> Vec<f64> {
    let point = axes.iter().zip(numbers).map(|(axis, x)| match axis {
        Axis::Number(numeric) if !x.is_nan() => numeric.cell(x).0,
        _ => x,
    });
    point.collect()
}

/// A point with a value for every setting, in whichever case it is.
fn draw(layout: &Layout, random: &mut Random) -> Vec<f64> {
    let numbers = layout.settings().iter().flat_map(|Setting { shape, axes, .. }| {
        shape.encode(&shape.draw(random)).unwrap_or_else(|| vec![f64::NAN; axes.len()])
    });
    to_point(layout.axes(), numbers.collect())
}

fn active(layout: &Layout, point: &[f64]) -> Vec<f64> {
    let mut point = point.to_vec();
    layout.clear_inactive(&mut point);
    point
}

/// Brings the scores between 0 and 1. One that is far out, as from a trial that diverged, counts
/// as the furthest of the others; it would otherwise be all the variation that there is.
fn scale_scores(rows: &mut [Row]) {
    // Quartered, so that no distance overflows.
    let mut scores: Vec<_> = rows.iter().map(|row| row.score / 4.0).collect();
    scores.sort_by(f64::total_cmp);
    // From the middle outwards, up to a gap that is much wider than all that lies within.
    let (mut low, mut high) = (scores.len() / 10, scores.len() - 1 - scores.len() / 10);
    let is_near = |gap: f64, range: f64| gap / 20.0 <= range || range == 0.0;
    loop {
        let range = scores[high] - scores[low];
        if scores.get(high + 1).is_some_and(|next| is_near(next - scores[high], range)) {
            high += 1;
        } else if low > 0 && is_near(scores[low] - scores[low - 1], range) {
            low -= 1;
        } else {
            break;
        }
    }
    let (low, high) = (scores[low], scores[high]);
    for row in rows {
        row.score =
            ((row.score / 4.0).clamp(low, high) - low) / (high - low).max(f64::MIN_POSITIVE);
    }
}

/// Weighs each row by the part of the space to which it is the nearest, so that a cluster of
/// trials counts for little more than the room that it takes.
fn weigh(rows: &mut [Row], draws: impl Iterator<Item = Vec<f64>>) {
    /// The share of the weight that is spread evenly.
    const EVEN: f64 = 0.2;
    let distance = |a: &[f64], b: &[f64]| -> f64 {
        // Two categories are 1 apart, and an axis that only one uses is covered by its branch.
        a.iter().zip(b).map(|(a, b)| a - b).filter(|d| !d.is_nan()).map(|d| (d * d).min(1.0)).sum()
    };
    rows.iter_mut().for_each(|row| row.weight = EVEN);
    let each = (1.0 - EVEN) * rows.len() as f64 / DRAWS as f64;
    for point in draws {
        let distances: Vec<_> = rows.iter().map(|row| distance(&row.point, &point)).collect();
        let least = distances.iter().copied().fold(f64::INFINITY, f64::min);
        // In a space of few points, many trials are at the same one.
        let ties = distances.iter().filter(|&&distance| distance == least).count();
        for (row, _) in rows.iter_mut().zip(distances).filter(|(_, distance)| *distance == least) {
            row.weight += each / ties as f64;
        }
    }
    // In full, the weights would leave all to the few trials that lie far from the rest.
    let mean = rows.iter().map(|row| row.weight.sqrt()).sum::<f64>() / rows.len() as f64;
    rows.iter_mut().for_each(|row| row.weight = row.weight.sqrt() / mean);
}

/// The share of the variance that the model predicts, less one standard error, so that luck on a
/// few trials claims nothing.
fn explained(rows: &[Row], errors: &[f64]) -> f64 {
    let mean = rows.iter().map(|row| row.weight * row.score).sum::<f64>() / rows.len() as f64;
    let squares = |(row, error): (&Row, &f64)| {
        (row.weight * (row.score - mean).powi(2), row.weight * error * error)
    };
    let squares: Vec<_> = rows.iter().zip(errors).map(squares).collect();
    let total: f64 = squares.iter().map(|(total, _)| total).sum();
    if total < 1e-12 {
        return 0.0;
    }
    let left = squares.iter().map(|(_, error)| error).sum::<f64>() / total;
    let spread: f64 = squares.iter().map(|(total, error)| (error - left * total).powi(2)).sum();
    (1.0 - left - spread.sqrt() / total).max(0.0)
}

/// Each setting's part of the model's variance, times the number of draws.
///
/// A walk goes from one point to another, changing one setting at a time in a random order. Half
/// the squared distance between the predictions at its ends is on average the variance, and each
/// setting gets the part of that distance which its own change covers.
fn shapley_values(
    layout: &Layout,
    model: &Model,
    draws: &[Vec<f64>],
    random: &mut Random,
) -> Vec<f64> {
    let settings = layout.settings();
    let mut values = vec![0.0; settings.len()];
    let mut order: Vec<_> = (0..settings.len()).filter(|&i| !settings[i].axes.is_empty()).collect();
    let predict = |point: &[f64]| model.predict(&active(layout, point));
    for pair in draws.windows(2) {
        let (mut point, mut before) = (pair[0].clone(), predict(&pair[0]));
        let half_distance = (before - predict(&pair[1])) / 2.0;
        random.shuffle(&mut order);
        for &setting in &order {
            let axes = settings[setting].axes.clone();
            point[axes.clone()].copy_from_slice(&pair[1][axes]);
            let after = predict(&point);
            values[setting] += half_distance * (before - after);
            before = after;
        }
    }
    values
}
