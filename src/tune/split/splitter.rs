//! The ways to divide rows, and their options.

use std::collections::HashMap;
use std::error::Error as StdError;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use super::folds::Rows;
use super::rows::Split;
use super::walk::Walk;
use crate::tune::custom::Custom;
use crate::{Error, Result};

/// A way to divide rows of data into a part to train on and a part to test on.
///
/// Building one never fails. A bad parameter, or an option that the kind of splitter lacks, is a
/// [`Config`](crate::ErrorKind::Config) error from [`split`](Self::split).
///
/// ```
/// use pipeln::tune::Splitter;
///
/// let splits = Splitter::k_fold(3).split(6)?;
/// assert_eq!(splits[1].train(), [0, 1, 4, 5]);
/// assert_eq!(splits[1].test(), [2, 3]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Splitter(Result<Plan, String>);

#[derive(Clone, Debug, PartialEq)]
enum Plan {
    HoldOut(f64, Rows),
    KFold(usize, Rows),
    WalkForward(Walk),
    Custom(Custom<dyn SplitRows>),
}

/// Divides rows in a way of your own, for [`Splitter::custom`].
///
/// ```
/// use pipeln::tune::{Split, SplitRows, Splitter};
/// use std::collections::BTreeSet;
/// use std::error::Error;
///
/// /// Tests on each patient's rows in turn.
/// struct ByPatient(Vec<&'static str>);
///
/// impl SplitRows for ByPatient {
///     fn split(&self, rows: usize) -> Result<Vec<Split>, Box<dyn Error + Send + Sync>> {
///         let splits = BTreeSet::from_iter(&self.0).into_iter().map(|patient| {
///             let (test, train): (Vec<_>, Vec<_>) = (0..rows).partition(|&row| self.0[row] == *patient);
///             Ok(Split::new(train, test)?)
///         });
///         splits.collect()
///     }
/// }
///
/// let splits = Splitter::custom(ByPatient(vec!["a", "b", "a"])).split(3)?;
/// assert_eq!(splits[0].test(), [0, 2]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub trait SplitRows: Send + 'static {
    /// The splits of the rows `0..rows`. There must be at least one.
    fn split(&self, rows: usize) -> Result<Vec<Split>, Box<dyn StdError + Send + Sync>>;
}

impl Splitter {
    /// One split that tests on the last `fraction` of the rows, rounded up.
    pub fn hold_out(fraction: f64) -> Self {
        Self(Ok(Plan::HoldOut(fraction, Rows::default())))
    }

    /// `folds` splits, which test on each row once. The first folds take the rows that are left
    /// over.
    pub fn k_fold(folds: usize) -> Self {
        Self(Ok(Plan::KFold(folds, Rows::default())))
    }

    /// For time series: trains on the first `train` rows and tests on the next `test`, then moves
    /// on by `test` rows until the data ends. Training is anchored at the first row, and so grows.
    ///
    /// ```
    /// use pipeln::tune::Splitter;
    ///
    /// let splits = Splitter::walk_forward(3, 2).rolling().gap(1).drop_remainder().split(9)?;
    /// assert_eq!(splits.len(), 2);
    /// assert_eq!(splits[1].train(), [2, 3, 4]);
    /// assert_eq!(splits[1].test(), [6, 7]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn walk_forward(train: usize, test: usize) -> Self {
        Self(Ok(Plan::WalkForward(Walk { train, test, ..Walk::default() })))
    }

    /// A splitter of your own. It has none of the options.
    pub fn custom(splitter: impl SplitRows) -> Self {
        Self(Ok(Plan::Custom(Custom(Arc::new(Mutex::new(splitter))))))
    }

    /// Assigns the rows at random, for a hold-out or k-fold. The same seed gives the same splits.
    pub fn shuffle(self, seed: u64) -> Self {
        self.with_rows("shuffle", |rows| rows.seed = Some(seed))
    }

    /// Gives each class the same share of every part, for a hold-out or k-fold. There is one label
    /// for each row.
    ///
    /// ```
    /// use pipeln::tune::Splitter;
    ///
    /// let splits = Splitter::k_fold(2).stratify(["cat", "cat", "dog", "dog"]).split(4)?;
    /// assert_eq!(splits[0].test(), [0, 2]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn stratify(self, labels: impl IntoIterator<Item = impl Hash + Eq>) -> Self {
        let mut known = HashMap::new();
        let classes = labels.into_iter().map(|label| {
            let next = known.len();
            *known.entry(label).or_insert(next)
        });
        self.with_rows("stratify", |rows| rows.classes = Some(classes.collect()))
    }

    /// Makes a walk-forward train on only the latest `train` rows.
    pub fn rolling(self) -> Self {
        self.with_walk("rolling", |walk| walk.rolling = true)
    }

    /// Makes a walk-forward leave out this many rows between training and testing.
    pub fn gap(self, rows: usize) -> Self {
        self.with_walk("gap", |walk| walk.gap = rows)
    }

    /// Makes a walk-forward leave out a last split that has fewer than `test` rows to test on.
    pub fn drop_remainder(self) -> Self {
        self.with_walk("drop_remainder", |walk| walk.drop_remainder = true)
    }

    /// The splits of `rows` rows. There is at least one.
    ///
    /// # Errors
    ///
    /// If a parameter is bad, there are too few rows, or there is not one label for each row. The
    /// error of a [`custom`](Self::custom) splitter comes as [`Failed`](crate::ErrorKind::Failed).
    pub fn split(&self, rows: usize) -> Result<Vec<Split>> {
        let splits = match &self.0 {
            Err(mistake) => Err(mistake.clone()),
            Ok(Plan::HoldOut(fraction, how)) => how.hold_out(*fraction, rows),
            Ok(Plan::KFold(folds, how)) => how.k_fold(*folds, rows),
            Ok(Plan::WalkForward(walk)) => walk.split(rows),
            Ok(Plan::Custom(splitter)) => {
                let splits = splitter.lock().split(rows);
                within(splits.map_err(|error| Error::failed(error).at("the splitter"))?, rows)
            }
        };
        splits.map_err(|mistake| Error::config(format!("cannot split {rows} rows: {mistake}")))
    }

    fn with_rows(mut self, option: &str, set: impl FnOnce(&mut Rows)) -> Self {
        match &mut self.0 {
            Ok(Plan::HoldOut(_, rows) | Plan::KFold(_, rows)) => set(rows),
            Ok(_) => self.0 = Err(format!("`{option}` is for `hold_out` and `k_fold`")),
            Err(_) => {}
        }
        self
    }

    fn with_walk(mut self, option: &str, set: impl FnOnce(&mut Walk)) -> Self {
        match &mut self.0 {
            Ok(Plan::WalkForward(walk)) => set(walk),
            Ok(_) => self.0 = Err(format!("`{option}` is for `walk_forward`")),
            Err(_) => {}
        }
        self
    }
}

fn within(splits: Vec<Split>, rows: usize) -> Result<Vec<Split>, String> {
    match splits.iter().flat_map(|split| split.train.iter().chain(&split.test)).max() {
        None => Err("the splitter gave no splits".into()),
        Some(&last) if last >= rows => Err(format!("the splitter gave row {last}")),
        Some(_) => Ok(splits),
    }
}
