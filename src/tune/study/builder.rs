//! A study's options, and opening it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::handle::Study;
use super::session::{Session, Shared};
use super::state::{Config, Limits, State};
use super::store::Store;
use crate::tune::direction::Direction;
use crate::tune::space::Layout;
use crate::tune::{Pruner, Record, Sampler, Space};
use crate::{Error, ErrorKind, Result};

impl Study {
    /// Begins to describe a study that looks for the lowest score.
    pub fn minimize(space: Space) -> StudyBuilder {
        StudyBuilder::new(space, Direction::Minimize)
    }

    /// Begins to describe a study that looks for the highest score.
    pub fn maximize(space: Space) -> StudyBuilder {
        StudyBuilder::new(space, Direction::Maximize)
    }

    /// Opens an existing study file to look at its results, even while another program runs it.
    /// The study hands out no trials.
    ///
    /// ```no_run
    /// pipeln::tune::Study::load("study.db")?.write_csv(std::io::stdout())?;
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let (store, space, direction) = Store::load(path.as_ref())?;
        let builder = StudyBuilder::new(space, direction).sampler(Sampler::random());
        let study = builder.build(|_, _| Ok(store))?;
        study.end();
        Ok(study)
    }
}

/// The options of a [`Study`], from [`Study::minimize`] or [`Study::maximize`].
///
/// The study starts no more trials once it meets any one of its stop conditions. With none, it goes
/// on until it is [ended](Study::end).
///
/// ```
/// use pipeln::tune::{Distribution, Sampler, Space, Study};
/// use std::time::Duration;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("study.db");
/// let study = Study::maximize(Space::new().add("depth", Distribution::int(1..=20)))
///     .sampler(Sampler::random())
///     .seed(7)
///     .trials(100)
///     .target(0.99)
///     .time_budget(Duration::from_secs(3600))
///     .open(path)?;
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "there is no study until `open` or `in_memory` is called"]
pub struct StudyBuilder {
    space: Space,
    direction: Direction,
    sampler: Sampler,
    seed: u64,
    limits: Limits,
    pruner: Option<Pruner>,
    /// The message of an error, since a builder can be held across a panic and `Error` cannot.
    earlier: Result<Vec<Record>, (ErrorKind, String)>,
}

impl StudyBuilder {
    fn new(space: Space, direction: Direction) -> Self {
        Self {
            space,
            direction,
            sampler: Sampler::default(),
            seed: 0,
            limits: Limits::default(),
            pruner: None,
            earlier: Ok(Vec::new()),
        }
    }

    /// How trials are chosen. Default: [`Sampler::tpe`].
    pub fn sampler(self, sampler: Sampler) -> Self {
        Self { sampler, ..self }
    }

    /// Stops the trials that lag behind. Default: none is stopped.
    pub fn pruner(self, pruner: Pruner) -> Self {
        Self { pruner: Some(pruner), ..self }
    }

    /// Lets the sampler begin with what the trials of `other` have shown so far, although this
    /// study's space may be narrower, wider, or have other settings. Their scores must be
    /// comparable with this study's. It can be called for several studies.
    ///
    /// [`Sampler::tpe`] uses the trials whose values lie within this space, as far as they have its
    /// settings. They are not this study's trials: they use none of its budget, cannot be its best,
    /// and are not in its file, so call this at each opening. To have one of them run again,
    /// [`enqueue`](Study::enqueue) it.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let wide = Space::new().add("x", Distribution::real(0.0..=100.0));
    /// let first = Study::minimize(wide.clone()).trials(30).in_memory()?;
    /// while let Some(trial) = first.ask()? {
    ///     first.tell(&trial, (trial.get::<f64>("x")? - 20.0).abs())?;
    /// }
    ///
    /// let narrow = wide.remove("x").add("x", Distribution::real(0.0..=50.0));
    /// let second = Study::minimize(narrow).learn_from(&first).trials(30).in_memory()?;
    /// assert_eq!(second.status()?.trials_left(), Some(30));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn learn_from(mut self, other: &Study) -> Self {
        let records = if other.direction() == self.direction {
            other.records().map_err(|error| (error.kind(), error.to_string()))
        } else {
            let theirs = other.direction().name();
            Err((
                ErrorKind::Config,
                format!("the study to learn from was made to {theirs} the score"),
            ))
        };
        self.earlier = self.earlier.and_then(|known| Ok([known, records?].concat()));
        self
    }

    /// The sampler's seed. Default: 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Stops at this many trials in all, counting failed and pruned ones, and those already in the
    /// file.
    pub fn trials(mut self, total: u64) -> Self {
        self.limits.trials = Some(total);
        self
    }

    /// Stops once a trial has this score or a better one.
    pub fn target(mut self, score: f64) -> Self {
        self.limits.target = Some(score);
        self
    }

    /// Stops once the study has run for this long in all. Trials that are running then still
    /// finish.
    ///
    /// The study's clock starts at the first trial, and stands still during a pause and between
    /// runs. In a reopened study it goes on from the last finished trial.
    pub fn time_budget(mut self, budget: Duration) -> Self {
        self.limits.time = Some(budget);
        self
    }

    /// Makes a study that lasts as long as its handles do.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a mistake in the space or the options.
    pub fn in_memory(self) -> Result<Study> {
        self.build(|space, direction| Store::create(None, space, direction))
    }

    /// Makes a study in the SQLite file at `path`, or goes on with the one that is there.
    ///
    /// No finished trial is run again. Those that were running when their program ended are handed
    /// out first. The sampler, the pruner, the seed and the stop conditions may differ from last
    /// time. Several programs on one machine can work on one file at once.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a mistake in the space or the options, or if the
    /// file holds a study with another space or direction. [`Storage`](crate::ErrorKind::Storage)
    /// if the file cannot be made, or is foreign, damaged or newer. Such a file is left as it was.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Study> {
        self.build(|space, direction| Store::create(Some(path.as_ref()), space, direction))
    }

    /// The store comes last, so that a mistake in the options leaves no file behind.
    fn build(self, store: impl FnOnce(&Space, Direction) -> Result<Store>) -> Result<Study> {
        let Self { space, direction, sampler, seed, limits, pruner, earlier } = self;
        let layout = Arc::new(Layout::new(&space)?);
        if layout.settings().is_empty() {
            return Err(Error::config("the space has no settings to search"));
        }
        if limits.target.is_some_and(f64::is_nan) {
            return Err(Error::config("the target score is NaN"));
        }
        pruner.iter().try_for_each(Pruner::check)?;
        let earlier = earlier.map_err(|(kind, message)| Error::new(kind, message))?;
        let search = sampler.start(layout.clone(), direction, seed)?;
        let store = store(&space, direction)?;
        let config = Arc::new(Config { space, layout, direction, seed, limits, pruner, earlier });
        let shared = Arc::new(Shared::new(config.clone(), State::new(config, store, search)?));
        Ok(Study { session: Arc::new(Session::on(shared.clone())), shared })
    }
}
