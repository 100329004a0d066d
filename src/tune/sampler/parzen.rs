//! A density made of one kernel around each of some trials, and one for the space itself.
//!
//! A kernel spans all the axes, so settings that work only together are drawn together. Densities
//! are relative to the space's own, which is therefore 1 everywhere.

use std::f64::consts::SQRT_2;

use statrs::consts::SQRT_2PI;
use statrs::function::erf::{erf, erf_inv};

use crate::tune::distribution::Axis;
use crate::tune::random::Random;

/// The narrowest that a kernel gets, however many trials there are.
const MIN_SPREAD: f64 = 0.01;
/// The least probability that a kernel leaves its own category to chance.
const MIN_REDRAW: f64 = 0.2;

/// A trial's place on one axis.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// A category's index, or a number's cdf. NaN on an axis that the trial does not use.
    pub(super) at: f64,
    /// The probability of this very number, if it is on a step.
    pub(super) width: f64,
}

pub(super) struct Parzen<'a> {
    axes: &'a [Axis],
    /// For each kernel, one factor for each axis.
    kernels: Vec<Vec<Factor>>,
    /// They add up to 1.
    weights: Vec<f64>,
}

/// A kernel along one axis.
#[derive(Clone, Copy)]
enum Factor {
    /// As the space has it.
    Flat,
    /// This category, or with the probability `redraw` any category.
    Category { index: f64, log_hit: f64, log_miss: f64, redraw: f64 },
    /// A normal curve cut to the unit interval, whose ends `erf` maps to `low` and `high`.
    Normal { centre: f64, spread: f64, low: f64, high: f64, log_peak: f64 },
}

impl<'a> Parzen<'a> {
    /// For trials that come best first. The better ones weigh more.
    pub(super) fn ranked(axes: &'a [Axis], trials: &[&[Place]]) -> Self {
        let count = trials.len() as f64;
        Self::new(axes, trials, |rank| 2.0 * (count - rank as f64) / (count + 1.0))
    }

    pub(super) fn even(axes: &'a [Axis], trials: &[&[Place]]) -> Self {
        Self::new(axes, trials, |_| 1.0)
    }

    fn new(axes: &'a [Axis], trials: &[&[Place]], weight: impl Fn(usize) -> f64) -> Self {
        // The last kernel stays flat, so that no part of the space is ever ruled out.
        let mut kernels = vec![vec![Factor::Flat; axes.len()]; trials.len() + 1];
        for (column, axis) in axes.iter().enumerate() {
            let places = trials.iter().map(|trial| trial[column]).enumerate();
            let mut used: Vec<_> = places.filter(|(_, place)| !place.at.is_nan()).collect();
            used.sort_by(|a, b| a.1.at.total_cmp(&b.1.at));
            let share = 1.0 / (used.len() + 1) as f64;
            for (rank, &(row, place)) in used.iter().enumerate() {
                kernels[row][column] = match axis {
                    Axis::Category(weights) => {
                        Factor::category(place.at, weights, share.max(MIN_REDRAW))
                    }
                    Axis::Number(_) => {
                        // Wide where trials are sparse, and never narrower than their number can
                        // justify, or than it takes to reach the next step.
                        let gap = |other: Option<&(usize, Place)>| {
                            other.map_or(0.0, |o| (o.1.at - place.at).abs())
                        };
                        let gap = gap(used.get(rank.wrapping_sub(1))).max(gap(used.get(rank + 1)));
                        let least = (share.max(place.width) / 2.0).max(MIN_SPREAD);
                        Factor::normal(place.at, gap.max(least))
                    }
                };
            }
        }
        let mut weights: Vec<_> = (0..trials.len()).map(weight).chain([1.0]).collect();
        let sum: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= sum);
        Self { axes, kernels, weights }
    }

    /// A category's index or a probability for each axis.
    pub(super) fn draw(&self, random: &mut Random) -> Vec<f64> {
        let kernel = &self.kernels[random.pick(&self.weights)];
        kernel.iter().zip(self.axes).map(|(factor, axis)| factor.draw(axis, random)).collect()
    }

    pub(super) fn log_density(&self, places: &[Place]) -> f64 {
        let log_of = |kernel: &Vec<Factor>| -> f64 {
            kernel.iter().zip(places).map(|(factor, place)| factor.log_density(place.at)).sum()
        };
        let logs: Vec<f64> = self.kernels.iter().map(log_of).collect();
        // With many axes, the densities themselves overflow.
        let top = logs.iter().copied().fold(0.0, f64::max);
        let scaled = logs.iter().zip(&self.weights).map(|(log, weight)| weight * (log - top).exp());
        top + scaled.sum::<f64>().ln()
    }
}

impl Factor {
    fn category(index: f64, weights: &[f64], redraw: f64) -> Self {
        let log_hit = ((1.0 - redraw) / weights[index as usize].max(1e-12) + redraw).ln();
        Self::Category { index, log_hit, log_miss: redraw.ln(), redraw }
    }

    fn normal(centre: f64, spread: f64) -> Self {
        let [low, high] = [0.0, 1.0].map(|end| erf((end - centre) / spread / SQRT_2));
        let log_peak = -(spread * SQRT_2PI * (high - low) / 2.0).ln();
        Self::Normal { centre, spread, low, high, log_peak }
    }

    fn draw(self, axis: &Axis, random: &mut Random) -> f64 {
        match (self, axis) {
            (Self::Category { index, redraw, .. }, _) if random.unit() > redraw => index,
            (_, Axis::Category(weights)) => random.pick(weights) as f64,
            (Self::Normal { centre, spread, low, high, .. }, _) => {
                let at = centre + spread * SQRT_2 * erf_inv(low + random.unit() * (high - low));
                at.clamp(f64::EPSILON, 1.0 - f64::EPSILON)
            }
            _ => random.unit(),
        }
    }

    fn log_density(self, at: f64) -> f64 {
        match self {
            _ if at.is_nan() => 0.0,
            Self::Flat => 0.0,
            Self::Category { index, log_hit, .. } if index == at => log_hit,
            Self::Category { log_miss, .. } => log_miss,
            Self::Normal { centre, spread, log_peak, .. } => {
                log_peak - ((at - centre) / spread).powi(2) / 2.0
            }
        }
    }
}
