//! The normal and the log-normal distribution, with their tails cut off.

use std::f64::consts::{LN_2, SQRT_2};

use statrs::consts::SQRT_2PI;
use statrs::function::erf::{erfc, erfc_inv};

use super::moments::weighted_moments;

/// The number of standard deviations beyond which the density is lost in rounding.
const MAX_DEVIATIONS: f64 = 10.0;

#[derive(Clone, Debug)]
pub(in crate::tune) struct Normal {
    /// Whether `mean` and `std_dev` are those of the value's base 2 logarithm.
    log: bool,
    mean: f64,
    std_dev: f64,
    low: f64,
    high: f64,
    /// The probability that the untruncated distribution gives to `low..high`.
    kept: f64,
}

impl Normal {
    /// `None` if too little lies between `low` and `high` to compute with.
    pub(super) fn new(log: bool, mean: f64, std_dev: f64, low: f64, high: f64) -> Option<Self> {
        let untruncated = Self { log, mean, std_dev, low, high, kept: 1.0 };
        let kept = untruncated.between(low, high);
        (kept > 1e-280).then_some(Self { kept, ..untruncated })
    }

    pub(super) fn is_log(&self) -> bool {
        self.log
    }

    pub(super) fn bounds(&self) -> (f64, f64) {
        (self.low, self.high)
    }

    pub(super) fn density(&self, x: f64) -> f64 {
        if x < self.low || x > self.high || (self.log && x == 0.0) {
            return 0.0;
        }
        let stretch = if self.log { self.std_dev * LN_2 * x } else { self.std_dev };
        standard_density(self.standard(x)) / self.kept / stretch
    }

    pub(super) fn between(&self, from: f64, to: f64) -> f64 {
        let [from, to] = [from, to].map(|x| self.standard(x.clamp(self.low, self.high)));
        let untruncated =
            if from > 0.0 { below(-from) - below(-to) } else { below(to) - below(from) };
        untruncated / self.kept
    }

    pub(super) fn quantile(&self, p: f64) -> f64 {
        // Only the smaller of the two tails has all its digits.
        let left = below(self.standard(self.low)) + p * self.kept;
        let right = below(-self.standard(self.high)) + (1.0 - p) * self.kept;
        let distance = SQRT_2 * erfc_inv(2.0 * left.min(right));
        self.value(if left < right { -distance } else { distance }).clamp(self.low, self.high)
    }

    pub(super) fn effective_bounds(&self) -> (f64, f64) {
        let (from, to) = self.standard_bounds();
        (self.value(from).max(f64::MIN), self.value(to).min(f64::MAX))
    }

    pub(super) fn moments(&self) -> (f64, f64) {
        if self.standard(self.low).is_infinite() && self.high.is_infinite() {
            if !self.log {
                return (self.mean, self.std_dev.powi(2));
            }
            let spread = (self.std_dev * LN_2).powi(2);
            let mean = (self.mean * LN_2 + spread / 2.0).exp();
            return (mean, (2.0 * (self.mean * LN_2 + spread)).exp() * -(-spread).exp_m1());
        }
        // Simpson's rule: the closed forms lose every digit when the cut is narrow or far out.
        const PANELS: u32 = 16_384;
        let (from, to) = self.standard_bounds();
        weighted_moments((0..=PANELS).map(|i| {
            let z = from + (to - from) * f64::from(i) / f64::from(PANELS);
            let weight = if i % PANELS == 0 { 1 } else { 2 + 2 * (i % 2) };
            (f64::from(weight) * standard_density(z) / self.kept, self.value(z))
        }))
    }

    fn standard_bounds(&self) -> (f64, f64) {
        let (low, high) = (self.standard(self.low), self.standard(self.high));
        // The square of a log-normal value weighs most this far above the mean.
        let peak = if self.log { 2.0 * self.std_dev * LN_2 } else { 0.0 };
        (low.max(high.min(0.0) - MAX_DEVIATIONS), high.min(low.max(peak) + MAX_DEVIATIONS))
    }

    fn standard(&self, x: f64) -> f64 {
        (if self.log { x.log2() } else { x } - self.mean) / self.std_dev
    }

    fn value(&self, z: f64) -> f64 {
        let x = self.mean + z * self.std_dev;
        if self.log { x.exp2() } else { x }
    }
}

fn standard_density(z: f64) -> f64 {
    (-z * z / 2.0).exp() / SQRT_2PI
}

fn below(z: f64) -> f64 {
    erfc(-z / SQRT_2) / 2.0
}
