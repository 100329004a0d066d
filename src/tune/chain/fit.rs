//! The trait of a step that is fitted.

use std::error::Error as StdError;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::dataset::Dataset;
use crate::tune::{Sample, Space};

/// A step that learns a model from data, and then transforms each item with it: a scaler, a
/// vocabulary, a classifier. It is a part of a [`Chain`](super::Chain).
///
/// Labels travel inside the items, so a classifier's `In` is a row with its label, if it has one.
///
/// ```
/// use pipeln::tune::{Chain, Dataset, Fit, Inverse, Sample};
///
/// type Error = Box<dyn std::error::Error + Send + Sync>;
///
/// /// Subtracts the mean.
/// struct Centre;
///
/// impl Fit for Centre {
///     type In = f64;
///     type Out = f64;
///     type Model = f64;
///     const FORMAT: &str = "centre 1";
///     const INVERSE: Option<Inverse<Self>> = Some(|mean, x| Ok(x + mean));
///
///     fn fit(&self, _: &Sample, data: &Dataset<f64>) -> Result<f64, Error> {
///         let (mut sum, mut count) = (0.0, 0.0);
///         for x in data.read() {
///             (sum, count) = (sum + x?, count + 1.0);
///         }
///         Ok(sum / count)
///     }
///
///     fn transform(mean: &f64, x: f64) -> Result<f64, Error> {
///         Ok(x - mean)
///     }
/// }
///
/// let fitted = Chain::new("prices").then("centre", Centre).fit(&vec![1.0, 3.0].into())?;
/// assert_eq!(fitted.transform(10.0)?, 8.0);
/// assert_eq!(fitted.inverse()?.transform(8.0)?, 10.0);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub trait Fit: Send + Sync + 'static {
    /// The items that it takes.
    type In: Send + 'static;
    /// The items that it gives.
    type Out: Send + 'static;
    /// What it learns, and whichever of its settings `transform` needs. This is what is saved, and
    /// what is sent to worker processes.
    type Model: Serialize + DeserializeOwned + Send + Sync + 'static;

    /// Names the model in a saved file, as in `"scaler 1"`. A file is loaded only by a part with
    /// the same name, so change it whenever the model changes its meaning.
    const FORMAT: &'static str;

    /// Undoes [`transform`](Self::transform), if that can be done.
    const INVERSE: Option<Inverse<Self>> = None;

    /// Its settings, for a study to search. By default it has none.
    fn space(&self) -> Space {
        Space::new()
    }

    /// Learns from `data`, which it can read as often as it needs, or not at all. `settings` are
    /// those of its [`space`](Self::space) that the chain was [configured](super::Chain::configure)
    /// with.
    fn fit(
        &self,
        settings: &Sample,
        data: &Dataset<Self::In>,
    ) -> Result<Self::Model, Box<dyn StdError + Send + Sync>>;

    /// Transforms one item.
    fn transform(
        model: &Self::Model,
        item: Self::In,
    ) -> Result<Self::Out, Box<dyn StdError + Send + Sync>>;
}

/// The function that undoes the [`transform`](Fit::transform) of `P`.
pub type Inverse<P> = fn(
    &<P as Fit>::Model,
    <P as Fit>::Out,
) -> Result<<P as Fit>::In, Box<dyn StdError + Send + Sync>>;
