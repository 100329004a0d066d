//! The values that one setting can take.
//!
//! A [`Spec`] is what the user wrote. Checking it gives a [`Shape`], which turns values into
//! numbers and back. A [`Numeric`](numeric::Numeric) is the distribution of one number.

mod moments;
mod normal;
mod numeric;
mod shape;
mod spec;
mod statistics;

use std::ops::{Bound, RangeBounds, RangeInclusive};

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::Result;
pub(super) use shape::{Axis, Shape};
pub(super) use spec::Spec;

/// The values that one setting can take, and how likely each is.
///
/// Building one never fails. A bad parameter is a [`Config`](crate::ErrorKind::Config) error from
/// the first call that uses the distribution, or the [`Space`](super::Space) that holds it.
///
/// ```
/// use pipeln::tune::Distribution;
///
/// let batch = Distribution::int(16..=64).step(16);
/// assert_eq!(batch.mean()?, 40.0);
/// assert_eq!(batch.pdf(32)?, 0.25);
///
/// let error = Distribution::real(0.0..=1.0).log().mean().unwrap_err();
/// assert_eq!(error.to_string(), "bad distribution: a log scale needs `low` above 0, not 0");
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Distribution(pub(super) Result<Spec, String>);

impl Distribution {
    /// Always `value`, which is anything that JSON can hold.
    pub fn fixed(value: impl Serialize) -> Self {
        Self(to_value(value).map(Spec::Fixed))
    }

    /// `true` with the given probability, else `false`.
    pub fn boolean(probability: f64) -> Self {
        Self(Ok(Spec::Boolean(probability)))
    }

    /// One of `values`, all equally likely. They are anything that JSON can hold, and have no
    /// order.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// assert_eq!(Distribution::choice(["gini", "entropy"]).pdf("gini")?, 0.5);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn choice(values: impl IntoIterator<Item = impl Serialize>) -> Self {
        Self(to_values(values).map(|values| Spec::Choice { values, weights: None }))
    }

    /// One of the values, each as likely as its weight. The weights need not add up to 1.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// assert_eq!(Distribution::weighted([("adam", 3.0), ("sgd", 1.0)]).pdf("adam")?, 0.75);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn weighted(values: impl IntoIterator<Item = (impl Serialize, f64)>) -> Self {
        let (values, weights): (Vec<_>, _) = values.into_iter().unzip();
        Self(to_values(values).map(|values| Spec::Choice { values, weights: Some(weights) }))
    }

    /// One of `values`, the most promising first. Of `n` values the first has the weight `n` and
    /// the last 1, and a grid begins with them in this order.
    pub fn priority(values: impl IntoIterator<Item = impl Serialize>) -> Self {
        Self(to_values(values).map(Spec::Priority))
    }

    /// An integer from `range`, all equally likely. The ends must lie within ±2^52.
    pub fn int(range: RangeInclusive<i64>) -> Self {
        let (low, high) = (*range.start() as f64, *range.end() as f64);
        Self(Ok(Spec::Range { whole: true, low, high, step: None, log: false }))
    }

    /// A real number, uniform over `range`.
    pub fn real(range: RangeInclusive<f64>) -> Self {
        let (low, high) = range.into_inner();
        Self(Ok(Spec::Range { whole: false, low, high, step: None, log: false }))
    }

    /// A normal distribution.
    pub fn normal(mean: f64, std_dev: f64) -> Self {
        Self(Ok(Spec::Normal { log: false, mean, std_dev, low: None, high: None }))
    }

    /// 2 to the power of a normal distribution with this mean and standard deviation.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// assert_eq!(Distribution::log_normal(6.0, 1.0).inverse_cdf(0.5)?, 64.0);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn log_normal(log2_mean: f64, log2_std_dev: f64) -> Self {
        let (mean, std_dev) = (log2_mean, log2_std_dev);
        Self(Ok(Spec::Normal { log: true, mean, std_dev, low: None, high: None }))
    }

    /// A value from one of the parts, each as likely as its weight. The parts can be of any kinds.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// let dropout = Distribution::mixture([
    ///     (Distribution::fixed(0.0), 1.0),
    ///     (Distribution::real(0.1..=0.5), 3.0),
    /// ]);
    /// assert_eq!(dropout.cdf(0.05)?, 0.25);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn mixture(parts: impl IntoIterator<Item = (Distribution, f64)>) -> Self {
        let (parts, weights): (Vec<_>, _) = parts.into_iter().unzip();
        let parts: Result<_, _> = parts.into_iter().map(|part| part.0).collect();
        Self(parts.map(|parts| Spec::Mixture { parts, weights }))
    }

    /// Keeps an [`int`](Self::int) or [`real`](Self::real) to `low`, `low + step` and so on, as far
    /// as the range reaches.
    pub fn step(self, step: impl Into<f64>) -> Self {
        self.change(|spec| match spec {
            Spec::Range { whole, low, high, log, .. } => {
                Ok(Spec::Range { whole, low, high, step: Some(step.into()), log })
            }
            _ => Err("`step` is for `int` and `real`; use `quantize` on the others".into()),
        })
    }

    /// Puts an [`int`](Self::int) or [`real`](Self::real) on a log scale, so that 1 to 10 is as
    /// likely as 10 to 100. With a step, the value `x` has the weight `ln((x + step) / x)`.
    pub fn log(self) -> Self {
        self.change(|spec| match spec {
            Spec::Range { whole, low, high, step, .. } => {
                Ok(Spec::Range { whole, low, high, step, log: true })
            }
            _ => Err("`log` is for `int` and `real`".into()),
        })
    }

    /// Keeps a [`normal`](Self::normal) or [`log_normal`](Self::log_normal) within `range`, which
    /// is in the units of the values and may be open on one side.
    ///
    /// The tails are cut off and the rest is scaled up, as in a truncated normal distribution, so
    /// trials do not pile up on the ends.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// assert_eq!(Distribution::normal(0.9, 0.1).clip(..=1.0).max()?, 1.0);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn clip(self, range: impl RangeBounds<f64>) -> Self {
        let end = |bound: Bound<&f64>, open: f64| match bound {
            Bound::Included(&x) | Bound::Excluded(&x) if x != open => Some(x),
            _ => None,
        };
        let low = end(range.start_bound(), f64::NEG_INFINITY);
        let high = end(range.end_bound(), f64::INFINITY);
        self.change(|spec| match spec {
            Spec::Normal { log, mean, std_dev, .. } => {
                Ok(Spec::Normal { log, mean, std_dev, low, high })
            }
            _ => Err("`clip` is for `normal` and `log_normal`".into()),
        })
    }

    /// Rounds a distribution of numbers to the nearest multiple of `step`, and a tie down. A whole
    /// step gives integers.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// let width = Distribution::log_normal(7.0, 1.0).clip(8.0..).quantize(8);
    /// assert_eq!(width.sample::<usize>(1)? % 8, 0);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn quantize(self, step: impl Into<f64>) -> Self {
        self.change(|of| Ok(Spec::Quantized { of: Box::new(of), step: step.into() }))
    }

    /// A list of `count` values, each drawn on its own.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// let layers: [u32; 3] = Distribution::int(8..=128).repeat(3).sample(1)?;
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn repeat(self, count: usize) -> Self {
        self.change(|of| Ok(Spec::Repeat { of: Box::new(of), count }))
    }

    fn change(self, f: impl FnOnce(Spec) -> Result<Spec, String>) -> Self {
        Self(self.0.and_then(f))
    }
}

fn to_values(values: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<Value>, String> {
    values.into_iter().map(to_value).collect()
}

fn to_value(value: impl Serialize) -> Result<Value, String> {
    struct AsKey<T>(T);
    impl<T: Serialize> Serialize for AsKey<T> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map([(&self.0, ())])
        }
    }

    let json = serde_json::to_value(&value).map_err(|e| format!("a value is not JSON: {e}"))?;
    // serde_json writes NaN and infinity as `null`, like `None`. Only in a key does it object.
    if json.is_null()
        && serde_json::to_string(&AsKey(value)).is_err_and(|e| e.to_string().contains("finite"))
    {
        return Err("a value must be finite; use `None` for no limit".into());
    }
    Ok(json)
}
