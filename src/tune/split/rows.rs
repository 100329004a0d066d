//! One division of the rows.

use crate::{Error, Result};

/// The indices of the rows to train on and of those to test on. Both ascend, and neither is empty.
///
/// ```
/// let split = &pipeln::tune::Splitter::hold_out(0.25).split(4)?[0];
/// assert_eq!((split.train(), split.test()), (&[0, 1, 2][..], &[3][..]));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Split {
    pub(super) train: Vec<usize>,
    pub(super) test: Vec<usize>,
}

impl Split {
    /// A split of your own, for a [`SplitRows`](super::SplitRows). The rows are put in order. One
    /// may be in a part several times, as in a bootstrap, or in neither.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if a part is empty, or a row is in both.
    pub fn new(
        train: impl IntoIterator<Item = usize>,
        test: impl IntoIterator<Item = usize>,
    ) -> Result<Self> {
        let (mut train, mut test) = (Vec::from_iter(train), Vec::from_iter(test));
        train.sort_unstable();
        test.sort_unstable();
        if train.is_empty() || test.is_empty() {
            return Err(Error::config("a split needs a row to train on and a row to test on"));
        }
        match test.iter().find(|row| train.binary_search(row).is_ok()) {
            Some(row) => Err(Error::config(format!("a split trains and tests on row {row}"))),
            None => Ok(Self { train, test }),
        }
    }

    /// The rows to train on.
    pub fn train(&self) -> &[usize] {
        &self.train
    }

    /// The rows to test on.
    pub fn test(&self) -> &[usize] {
        &self.test
    }
}
