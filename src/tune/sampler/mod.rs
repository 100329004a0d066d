//! How a study chooses its next trial.

mod custom;
mod grid;
mod history;
mod parzen;
mod search;
mod tpe;

use std::sync::{Arc, Mutex};

use super::custom::Custom;
use super::direction::Direction;
use super::space::Layout;
use crate::Result;
use custom::CustomSearch;
pub use custom::Propose;
use grid::Grid;
pub use history::History;
use search::RandomSearch;
pub(super) use search::Search;
use tpe::Tpe;

/// How a study chooses its trials. The default is [`tpe`](Self::tpe).
///
/// With one trial running at a time, the same [`seed`](super::StudyBuilder::seed) gives the same
/// trials, also when the study is stopped and reopened on the way.
///
/// ```
/// use pipeln::tune::{Distribution, Sampler, Space, Study};
///
/// let space = Space::new()
///     .add("x", Distribution::real(0.0..=1.0))
///     .add("cache", Distribution::boolean(0.5));
/// let study = Study::minimize(space).sampler(Sampler::grid(5)).in_memory()?;
///
/// while let Some(trial) = study.ask()? {
///     study.tell(&trial, trial.get("x")?)?;
/// }
/// assert_eq!(study.records()?.len(), 10);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sampler(Method);

#[derive(Clone, Debug, Default, PartialEq)]
enum Method {
    Random,
    Grid(usize),
    #[default]
    Tpe,
    Custom(Custom<dyn Propose>),
}

impl Sampler {
    /// Draws every trial from the space's distributions, whatever the scores so far.
    pub fn random() -> Self {
        Self(Method::Random)
    }

    /// Tries every combination once, and then stops the study.
    ///
    /// A choice gives all its values, and a branch every combination of each of its cases. A range or a normal distribution gives `points` values at
    /// even quantiles, with both ends if it has two, or all its steps if it has no more than that.
    /// `points` is from 1 to 100,000.
    ///
    /// Every setting changes from the first trials on, so a grid that is cut short has still seen
    /// all the values of each.
    pub fn grid(points: usize) -> Self {
        Self(Method::Grid(points))
    }

    /// A tree-structured Parzen estimator: after 10 random trials, it looks where the best scores
    /// lie more densely than the others. It keeps away from trials that failed or are running.
    ///
    /// It models each case of a branch from the trials that took it. A pruned trial counts as worse
    /// than all that got further.
    pub fn tpe() -> Self {
        Self(Method::Tpe)
    }

    /// A sampler of your own. The clones of this value share it.
    pub fn custom(sampler: impl Propose) -> Self {
        Self(Method::Custom(Custom(Arc::new(Mutex::new(sampler)))))
    }

    pub(super) fn start(
        self,
        layout: Arc<Layout>,
        direction: Direction,
        seed: u64,
    ) -> Result<Box<dyn Search>> {
        Ok(match self.0 {
            Method::Random => Box::new(RandomSearch(layout)),
            Method::Grid(points) => Box::new(Grid::new(layout, points, seed)?),
            Method::Tpe => Box::new(Tpe::new(layout, direction)),
            Method::Custom(sampler) => Box::new(CustomSearch { sampler, layout, exhausted: false }),
        })
    }
}
