//! Getting samples from a space, and turning them into numbers and back.

use serde::Serialize;

use super::definition::Space;
use super::known::Known;
use super::layout::Layout;
use super::sample::Sample;
use crate::tune::distribution::Axis;
use crate::tune::random::Random;
use crate::{Error, Result};

impl Space {
    /// Draws a value for every setting. The same seed gives the same sample.
    pub fn sample(&self, seed: u64) -> Result<Sample> {
        Ok(Layout::new(self)?.draw(&mut Random::new(seed, 0)))
    }

    /// A sample as numbers, for a model or an optimiser of your own.
    ///
    /// Settings come in the order of their names, and all samples of a space give equally many
    /// numbers. A number stands for itself, a choice or boolean is its index, a fixed value is left
    /// out, and a list gives the numbers of each item. A mixture gives the index of its part, then
    /// the numbers of every part, with 0 for the parts not taken; so does a branch, for its
    /// cases.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// let space = Space::new()
    ///     .add("depth", Distribution::int(1..=9))
    ///     .add("loss", Distribution::choice(["l1", "l2"]));
    ///
    /// let sample = space.decode(&[4.2, 1.0])?;
    /// assert_eq!(sample.get::<String>("loss")?, "l2");
    /// assert_eq!(space.encode(&sample)?, [4.0, 1.0]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the sample is not from this space.
    pub fn encode(&self, sample: &Sample) -> Result<Vec<f64>> {
        encode(&Layout::new(self)?, sample, false)
    }

    /// The exact inverse of [`encode`](Self::encode). A number that is out of range or between two
    /// steps gives the nearest value.
    ///
    /// # Errors
    ///
    /// If there are too few or too many numbers, or one is not finite.
    pub fn decode(&self, numbers: &[f64]) -> Result<Sample> {
        decode(&Layout::new(self)?, numbers, false)
    }

    /// Like [`encode`](Self::encode), but a setting on a log scale gives its natural logarithm,
    /// which is the scale on which a model should see it.
    ///
    /// Those are an `int` or `real` with `log`, and a `log_normal` unless `quantize` rounds some of
    /// its values to 0.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// let space = Space::new().add("batch", Distribution::int(1..=512).log());
    /// let sample = space.decode_log(&[64f64.ln()])?;
    /// assert_eq!(sample.get::<u32>("batch")?, 64);
    /// assert!((space.encode_log(&sample)?[0] - 4.1589).abs() < 1e-4);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn encode_log(&self, sample: &Sample) -> Result<Vec<f64>> {
        encode(&Layout::new(self)?, sample, true)
    }

    /// The inverse of [`encode_log`](Self::encode_log). A `real` without steps comes back to
    /// within rounding, and all else exactly.
    pub fn decode_log(&self, numbers: &[f64]) -> Result<Sample> {
        decode(&Layout::new(self)?, numbers, true)
    }

    /// The sample that has these values: a struct or a map, nested or by full names, with an enum
    /// or the case's name for a branch. A fixed setting can be left out.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// let space = Space::new().add("tree.depth", Distribution::int(1..=9));
    /// let sample = space.sample_of(serde_json::json!({ "tree": { "depth": 4 } }))?;
    /// assert_eq!(sample.to_string(), "tree.depth = 4");
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting is missing or unknown, or the space cannot give its value.
    pub fn sample_of(&self, settings: impl Serialize) -> Result<Sample> {
        let layout = Layout::new(self)?;
        Known::new(&layout, settings).and_then(|known| known.whole(&layout)).map_err(Error::config)
    }
}

fn is_log(axis: &Axis) -> bool {
    matches!(axis, Axis::Number(numeric) if numeric.has_log_scale())
}

fn encode(layout: &Layout, sample: &Sample, log: bool) -> Result<Vec<f64>> {
    let numbers = layout.encode(sample).map_err(Error::config)?;
    let scaled = numbers.into_iter().zip(layout.axes()).map(|(x, axis)| match x {
        _ if x.is_nan() => 0.0,
        _ if log && is_log(axis) => x.max(f64::MIN_POSITIVE).ln(),
        _ => x,
    });
    Ok(scaled.collect())
}

fn decode(layout: &Layout, numbers: &[f64], log: bool) -> Result<Sample> {
    let (wanted, given) = (layout.axes().len(), numbers.len());
    if wanted != given {
        return Err(Error::config(format!("the space takes {wanted} numbers, not {given}")));
    }
    for setting in layout.settings() {
        if let Some(x) = numbers[setting.axes.clone()].iter().find(|x| !x.is_finite()) {
            return Err(Error::config(format!("setting `{}`: cannot decode {x}", setting.name)));
        }
    }
    let unscaled = numbers.iter().zip(layout.axes());
    let unscaled =
        unscaled.map(|(&x, axis)| if log && is_log(axis) { x.exp().min(f64::MAX) } else { x });
    Ok(layout.decode(&unscaled.collect::<Vec<_>>()))
}
