//! The distribution of one number: its probabilities, quantiles and moments.

use super::moments::weighted_moments;
use super::normal::Normal;

/// How far a sum of probabilities may fall short through rounding and still count as reached.
const TOLERANCE: f64 = 1.0 - 8.0 * f64::EPSILON;

#[derive(Clone, Debug)]
pub(in crate::tune) enum Numeric {
    Point(f64),
    Uniform {
        low: f64,
        high: f64,
        log: bool,
    },
    Normal(Normal),
    Stepped(Box<Stepped>),
    /// The weights are above 0 and add up to 1.
    Mixture(Vec<(f64, Numeric)>),
}

/// A probability and a density cannot be added, and a mixture can have both at one value.
#[derive(Clone, Copy, Default)]
pub(super) struct Likelihood {
    pub(super) mass: f64,
    pub(super) density: f64,
}

impl Likelihood {
    pub(super) fn mass(mass: f64) -> Self {
        Self { mass, density: 0.0 }
    }

    pub(super) fn mix(parts: impl Iterator<Item = (f64, Self)>) -> Self {
        parts.fold(Self::default(), |sum, (weight, part)| Self {
            mass: sum.mass + weight * part.mass,
            density: sum.density + weight * part.density,
        })
    }

    pub(super) fn pdf(self) -> f64 {
        if self.mass > 0.0 { self.mass } else { self.density }
    }
}

impl Numeric {
    pub(super) fn likelihood(&self, x: f64) -> Likelihood {
        let density = match *self {
            Self::Point(point) => return Likelihood::mass(f64::from(x == point)),
            Self::Stepped(ref stepped) => return Likelihood::mass(stepped.mass_at(x)),
            Self::Mixture(ref parts) => {
                return Likelihood::mix(
                    parts.iter().map(|(w, numeric)| (*w, numeric.likelihood(x))),
                );
            }
            Self::Uniform { low, high, .. } if x < low || x > high => 0.0,
            Self::Uniform { low, high, log: false } => 1.0 / (high - low),
            Self::Uniform { low, high, log: true } => 1.0 / (x * ln_ratio(low, high)),
            Self::Normal(ref normal) => normal.density(x),
        };
        Likelihood { mass: 0.0, density }
    }

    /// The probability of a value above `from` and at most `to`. Unlike a difference of two cdfs,
    /// it keeps its precision in the upper tail.
    pub(super) fn between(&self, from: f64, to: f64) -> f64 {
        match *self {
            Self::Point(point) => f64::from(from < point && point <= to),
            Self::Uniform { low, high, log } => {
                let (from, to) = (from.clamp(low, high), to.clamp(low, high));
                if log {
                    ln_ratio(from, to) / ln_ratio(low, high)
                } else {
                    (to - from) / (high - low)
                }
            }
            Self::Normal(ref normal) => normal.between(from, to),
            Self::Stepped(ref stepped) => stepped.between(from, to),
            Self::Mixture(ref parts) => parts.iter().map(|(w, l)| w * l.between(from, to)).sum(),
        }
    }

    pub(super) fn cdf(&self, x: f64) -> f64 {
        if x >= self.bounds().1 { 1.0 } else { self.between(f64::NEG_INFINITY, x).min(1.0) }
    }

    /// The part of the unit interval that `quantile` turns into `x`, as its middle and its width.
    pub(in crate::tune) fn cell(&self, x: f64) -> (f64, f64) {
        let width = self.likelihood(x).mass;
        (self.cdf(x) - width / 2.0, width)
    }

    pub(in crate::tune) fn quantile(&self, p: f64) -> f64 {
        let (min, max) = self.bounds();
        let x = match *self {
            _ if p <= 0.0 => min,
            _ if p >= 1.0 => max,
            Self::Point(point) => point,
            Self::Uniform { low, high, log: false } => low + p * (high - low),
            Self::Uniform { low, high, log: true } => (low.ln() + p * ln_ratio(low, high)).exp(),
            Self::Normal(ref normal) => normal.quantile(p),
            Self::Stepped(ref stepped) => stepped.quantile(p),
            Self::Mixture(_) => least(min, max, |x| self.cdf(x) >= p * TOLERANCE),
        };
        x.clamp(min, max)
    }

    pub(in crate::tune) fn bounds(&self) -> (f64, f64) {
        match *self {
            Self::Point(point) => (point, point),
            Self::Uniform { low, high, .. } => (low, high),
            Self::Normal(ref normal) => normal.bounds(),
            Self::Stepped(ref stepped) => stepped.bounds(),
            Self::Mixture(ref parts) => joint_bounds(parts, Self::bounds),
        }
    }

    /// Finite bounds, outside which nothing adds to the mean or the variance.
    pub(super) fn effective_bounds(&self) -> (f64, f64) {
        match self {
            Self::Normal(normal) => normal.effective_bounds(),
            Self::Stepped(stepped) => stepped.effective_bounds(),
            Self::Mixture(parts) => joint_bounds(parts, Self::effective_bounds),
            _ => self.bounds(),
        }
    }

    /// The mean and the variance.
    pub(super) fn moments(&self) -> (f64, f64) {
        match *self {
            Self::Point(point) => (point, 0.0),
            Self::Uniform { low, high, log: false } => {
                (low.midpoint(high), (high - low).powi(2) / 12.0)
            }
            Self::Uniform { low, high, log: true } => {
                let mean = (high - low) / ln_ratio(low, high);
                (mean, (mean * (low.midpoint(high) - mean)).max(0.0))
            }
            Self::Normal(ref normal) => normal.moments(),
            Self::Stepped(ref stepped) => stepped.moments(),
            Self::Mixture(ref parts) => {
                let parts: Vec<_> =
                    parts.iter().map(|(w, numeric)| (*w, numeric.moments())).collect();
                if parts.iter().any(|(_, (mean, _))| mean.is_infinite()) {
                    return (f64::INFINITY, f64::INFINITY);
                }
                let (mean, between) = weighted_moments(parts.iter().map(|&(w, (m, _))| (w, m)));
                (mean, between + parts.iter().map(|(w, (_, within))| w * within).sum::<f64>())
            }
        }
    }

    /// The nearest number to `x` that is within the bounds, and on the steps if there are any.
    pub(super) fn snap(&self, x: f64) -> f64 {
        let (min, max) = self.bounds();
        match self {
            Self::Stepped(stepped) => stepped.snap(x),
            _ => x.clamp(min, max),
        }
    }

    /// At most `count` values that cover the distribution evenly, with its ends where it has them.
    pub(in crate::tune) fn levels(&self, count: usize) -> Vec<f64> {
        if let Self::Stepped(stepped) = self
            && let Some(all) = stepped.points(count)
        {
            return all;
        }
        let (min, max) = self.bounds();
        let margin = if count > 1 && (max - min).is_finite() { 0.0 } else { 0.5 };
        let span = count as f64 - 1.0 + 2.0 * margin;
        let mut levels: Vec<_> =
            (0..count).map(|i| self.quantile((i as f64 + margin) / span)).collect();
        levels.dedup();
        levels
    }

    /// Every value that can be drawn, if they are steps and there are at most `most`.
    pub(super) fn points(&self, most: usize) -> Option<Vec<f64>> {
        match self {
            Self::Point(point) => Some(vec![*point]),
            Self::Stepped(stepped) => stepped.points(most),
            _ => None,
        }
    }

    /// Whether every value has a logarithm, and they are spread evenly or normally over it.
    pub(in crate::tune) fn has_log_scale(&self) -> bool {
        self.is_log() && self.likelihood(0.0).mass == 0.0
    }

    /// Whether the values are best drawn on a log scale.
    pub(in crate::tune) fn is_log(&self) -> bool {
        match self {
            Self::Uniform { log, .. } => *log,
            Self::Normal(normal) => normal.is_log(),
            Self::Stepped(stepped) => stepped.base.is_log(),
            Self::Point(_) | Self::Mixture(_) => false,
        }
    }
}

/// Up to this many steps from zero, rounding cannot mistake one point for the next.
pub(super) const MAX_STEPS: f64 = 1e14;

/// A distribution rounded to evenly spaced points.
///
/// The point with the index `k` is `origin + k * step`. It takes what the base gives to the cell
/// above `edge(k - 1)` and up to `edge(k)`. Indices are `f64`, since they can be unbounded.
#[derive(Clone, Debug)]
pub(in crate::tune) struct Stepped {
    base: Numeric,
    /// `origin` and `step` are stored times this power of ten, which makes them whole where it can.
    /// So three steps of 0.1 are 0.3, not 0.30000000000000004.
    scale: f64,
    origin: f64,
    step: f64,
    /// How many steps a cell extends above its point.
    cell_above: f64,
    first: f64,
    last: f64,
}

impl Stepped {
    /// The steps from `low` as far as `high`, each with the stretch up to the next.
    pub(super) fn range(low: f64, high: f64, step: f64, log: bool) -> Self {
        let mut stepped = Self::unbounded(Numeric::Point(low), low, step, 1.0);
        (stepped.first, stepped.last) = (0.0, stepped.index_at_most(high));
        stepped.base = Numeric::Uniform { low, high: stepped.edge(stepped.last), log };
        stepped
    }

    /// `base` rounded to the nearest multiple of `step`.
    pub(super) fn nearest(base: Numeric, step: f64) -> Self {
        let (min, max) = base.bounds();
        let mut stepped = Self::unbounded(base, 0.0, step, 0.5);
        (stepped.first, stepped.last) = (stepped.cell_of(min), stepped.cell_of(max));
        // A base that begins on an edge only touches the cell below.
        if stepped.edge(stepped.first) == min && stepped.base.cdf(min) == 0.0 {
            stepped.first += 1.0;
        }
        stepped
    }

    fn unbounded(base: Numeric, origin: f64, step: f64, cell_above: f64) -> Self {
        let whole_at =
            |scale: &f64| [origin, step].iter().all(|x| (x * scale).round() / scale == *x);
        let (scale, origin, step) = match (0..=15).map(|n| 10u64.pow(n) as f64).find(whole_at) {
            Some(scale) => (scale, (origin * scale).round(), (step * scale).round()),
            None => (1.0, origin, step),
        };
        Self {
            base,
            scale,
            origin,
            step,
            cell_above,
            first: f64::NEG_INFINITY,
            last: f64::INFINITY,
        }
    }

    fn bounds(&self) -> (f64, f64) {
        (self.point(self.first), self.point(self.last))
    }

    fn effective_bounds(&self) -> (f64, f64) {
        let (from, to) = self.base.effective_bounds();
        (self.point(self.cell_of(from)), self.point(self.cell_of(to)))
    }

    fn snap(&self, x: f64) -> f64 {
        let k = self.position(x).round().clamp(self.first, self.last);
        // Only the far tail of a quantized distribution gets out here, where every number passes for a
        // point.
        if self.cell_above < 1.0 && k.abs() > MAX_STEPS {
            return x.clamp(self.point(self.first), self.point(self.last));
        }
        self.point(k).clamp(f64::MIN, f64::MAX)
    }

    fn mass_at(&self, x: f64) -> f64 {
        let k = self.index_at_most(x);
        let on_point = (self.position(x) - k).abs() < 1e-9 || self.point(k) == x;
        if on_point { self.mass(k, k) } else { 0.0 }
    }

    fn between(&self, from: f64, to: f64) -> f64 {
        self.mass(self.index_at_most(from) + 1.0, self.index_at_most(to))
    }

    fn quantile(&self, p: f64) -> f64 {
        let k = self.cell_of(self.base.quantile(p));
        // Rounding can carry a `p` that is exactly a point's cdf over the edge.
        let overshot = k > self.first && self.mass(self.first, k - 1.0) >= p * TOLERANCE;
        self.point(k - f64::from(overshot))
    }

    fn moments(&self) -> (f64, f64) {
        if self.cell_above == 1.0 && !self.base.is_log() {
            let ((min, max), step) = (self.bounds(), self.step / self.scale);
            return (min.midpoint(max), (max - min) * (max - min + 2.0 * step) / 12.0);
        }
        // Far from the start, points are summed in blocks that widen with the distance. That bounds
        // the work, at a relative error of about the inverse square of this number.
        const EXACT: f64 = 32_768.0;
        let (from, to) = self.base.effective_bounds();
        let start = self.cell_of(from);
        let span = (self.cell_of(to) - start).min(f64::MAX / 2.0);
        let next = |done: f64| done + 1.0 + (done / EXACT).floor();
        let blocks = std::iter::successors(Some(0.0), |&done| Some(next(done)));
        weighted_moments(blocks.take_while(|&done| done <= span).map(|done| {
            let (first, last) = (start + done, start + (next(done) - 1.0).min(span));
            (self.mass(first, last), self.point(first.midpoint(last)))
        }))
    }

    /// Every point that can be drawn, if there are at most `most`.
    fn points(&self, most: usize) -> Option<Vec<f64>> {
        let steps = Some(self.last - self.first).filter(|&steps| steps < most as f64)?;
        let indices = (0..=steps as usize).map(|i| self.first + i as f64);
        Some(indices.filter(|&k| self.mass(k, k) > 0.0).map(|k| self.point(k)).collect())
    }

    fn mass(&self, first: f64, last: f64) -> f64 {
        self.base.between(self.edge(first - 1.0), self.edge(last))
    }

    fn point(&self, k: f64) -> f64 {
        (self.origin + k * self.step) / self.scale
    }

    fn edge(&self, k: f64) -> f64 {
        self.point(k + self.cell_above)
    }

    fn position(&self, x: f64) -> f64 {
        (x * self.scale - self.origin) / self.step
    }

    fn cell_of(&self, x: f64) -> f64 {
        let k = (self.position(x) - self.cell_above).round();
        (k + f64::from(x > self.edge(k))).clamp(self.first, self.last)
    }

    /// The last point that is not above `x`, give or take rounding.
    fn index_at_most(&self, x: f64) -> f64 {
        let k = self.position(x).round();
        let rounding = (4.0 * f64::EPSILON * x.abs()).min(1e-9 * self.step / self.scale);
        k - f64::from(self.point(k) - x > rounding)
    }
}

/// `ln(high / low)`, also when the two are very close or very far apart.
fn ln_ratio(low: f64, high: f64) -> f64 {
    if high < 2.0 * low { ((high - low) / low).ln_1p() } else { high.ln() - low.ln() }
}

fn joint_bounds(parts: &[(f64, Numeric)], ends: fn(&Numeric) -> (f64, f64)) -> (f64, f64) {
    let none = (f64::INFINITY, f64::NEG_INFINITY);
    parts.iter().map(|(_, numeric)| ends(numeric)).fold(none, |a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// The least number from `low` to `high` that is `enough`. Halving the bit patterns, not the
/// distance, takes 64 rounds at most and lands exactly on a jump.
fn least(low: f64, high: f64, enough: impl Fn(f64) -> bool) -> f64 {
    // Puts the patterns of negative numbers in order, and is its own inverse.
    let flip = |bits: i64| if bits < 0 { bits ^ i64::MAX } else { bits };
    let number = |key: i64| f64::from_bits(flip(key) as u64);
    let (mut low, mut high) = (flip(low.to_bits() as i64), flip(high.to_bits() as i64));
    while low < high {
        let middle = ((i128::from(low) + i128::from(high)) >> 1) as i64;
        if enough(number(middle)) { high = middle } else { low = middle + 1 }
    }
    number(high) + 0.0
}
