//! What can be asked of a distribution.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::numeric::Numeric;
use super::{Distribution, Shape, Spec, to_value};
use crate::tune::random::Random;
use crate::{Error, Result};

/// The most values that `probabilities` lists.
const MAX_LISTED: usize = 100_000;

/// Each of these is a [`Config`](crate::ErrorKind::Config) error if a parameter is bad. From `cdf`
/// on they need values that are numbers, or booleans, which count as 0 and 1; for text and lists
/// they do not exist, which is an error too.
impl Distribution {
    /// Draws a value and reads it as a `T`. The same seed gives the same value.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// let die = Distribution::int(1..=6);
    /// assert_eq!(die.sample::<u8>(42)?, die.sample::<u8>(42)?);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn sample<T: DeserializeOwned>(&self, seed: u64) -> Result<T> {
        read(&self.shape()?.draw(&mut Random::new(seed, 0)))
    }

    /// The probability of `value` where it has one of its own, and elsewhere the density.
    pub fn pdf(&self, value: impl Serialize) -> Result<f64> {
        let shape = self.shape()?;
        Ok(to_value(value).map_or(0.0, |value| shape.likelihood(&value).pdf()))
    }

    /// Each value that can be drawn, read as a `T`, with its probability. Numbers on steps ascend,
    /// and other values come in the order in which they were given.
    ///
    /// ```
    /// use pipeln::tune::Distribution;
    ///
    /// let batch = Distribution::int(16..=32).step(16);
    /// assert_eq!(batch.probabilities::<u32>()?, [(16, 0.5), (32, 0.5)]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the distribution is continuous or unbounded, or has more than 100,000 values.
    pub fn probabilities<T: DeserializeOwned>(&self) -> Result<Vec<(T, f64)>> {
        let all = self.shape()?.probabilities(MAX_LISTED).ok_or_else(|| {
            let why = format!("it is continuous or unbounded, or has more than {MAX_LISTED}");
            Error::config(format!("cannot list the distribution's values: {why}"))
        })?;
        all.into_iter().map(|(value, probability)| Ok((read(&value)?, probability))).collect()
    }

    /// The probability of a value of at most `x`.
    pub fn cdf(&self, x: f64) -> Result<f64> {
        let numeric = self.numeric("cdf")?;
        Ok(if x.is_nan() { x } else { numeric.cdf(x) })
    }

    /// The least value whose [`cdf`](Self::cdf) reaches `probability`, which is from 0 to 1.
    pub fn inverse_cdf(&self, probability: f64) -> Result<f64> {
        if !(0.0..=1.0).contains(&probability) {
            return Err(Error::config(format!("a probability is from 0 to 1, not {probability}")));
        }
        Ok(self.numeric("inverse cdf")?.quantile(probability))
    }

    /// The lower bound of the values, which may be infinite.
    pub fn min(&self) -> Result<f64> {
        Ok(self.numeric("min")?.bounds().0)
    }

    /// The upper bound of the values, which may be infinite.
    pub fn max(&self) -> Result<f64> {
        Ok(self.numeric("max")?.bounds().1)
    }

    /// The expected value.
    pub fn mean(&self) -> Result<f64> {
        Ok(self.numeric("mean")?.moments().0)
    }

    /// The variance.
    pub fn variance(&self) -> Result<f64> {
        Ok(self.numeric("variance")?.moments().1)
    }

    fn shape(&self) -> Result<Shape> {
        let shape = self.0.as_ref().map_err(String::clone).and_then(Spec::shape);
        shape.map_err(|mistake| Error::config(format!("bad distribution: {mistake}")))
    }

    fn numeric(&self, wanted: &str) -> Result<Numeric> {
        self.shape()?.numeric().ok_or_else(|| {
            Error::config(format!("the distribution has no {wanted}: its values are not numbers"))
        })
    }
}

fn read<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(value).map_err(|e| Error::config(format!("cannot read the value: {e}")))
}
