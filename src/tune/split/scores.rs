//! Cross-validation.

use std::convert::Infallible;

use statrs::statistics::Statistics;

use super::rows::Split;
use super::splitter::Splitter;
use crate::{Error, Result};

/// The score of each split in a cross-validation.
///
/// ```
/// use pipeln::tune::Splitter;
///
/// let scores = Splitter::k_fold(2).cross_validate(6, |split| split.test()[0] as f64)?;
/// assert_eq!(scores.as_slice(), [0.0, 3.0]);
/// assert_eq!((scores.mean(), scores.std_dev()), (1.5, 1.5));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Scores(pub(in crate::tune) Vec<f64>);

impl Scores {
    /// The mean, in which every split counts the same.
    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    /// The standard deviation, dividing by the number of splits as NumPy does.
    pub fn std_dev(&self) -> f64 {
        self.0.iter().population_std_dev()
    }

    /// The scores, in the order of the splits.
    pub fn as_slice(&self) -> &[f64] {
        &self.0
    }
}

impl Splitter {
    /// Scores each split of `rows` rows in turn.
    ///
    /// ```
    /// use pipeln::tune::Splitter;
    ///
    /// let prices = [3.0, 4.0, 5.0, 6.0, 7.0, 8.0];
    /// let errors = Splitter::walk_forward(3, 1).cross_validate(prices.len(), |split| {
    ///     let forecast = prices[split.train()[split.train().len() - 1]];
    ///     split.test().iter().map(|&row| f64::abs(prices[row] - forecast)).sum()
    /// })?;
    /// assert_eq!(errors.mean(), 1.0);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`split`](Self::split).
    pub fn cross_validate(
        &self,
        rows: usize,
        mut score: impl FnMut(&Split) -> f64,
    ) -> Result<Scores> {
        self.try_cross_validate(rows, |split| Ok::<_, Infallible>(score(split)))
    }

    /// Like [`cross_validate`](Self::cross_validate), but stops at the first error of `score`,
    /// which it gives as [`Failed`](crate::ErrorKind::Failed).
    pub fn try_cross_validate<E>(
        &self,
        rows: usize,
        score: impl FnMut(&Split) -> Result<f64, E>,
    ) -> Result<Scores>
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let scores: Result<_, E> = self.split(rows)?.iter().map(score).collect();
        scores.map(Scores).map_err(Error::failed)
    }
}
