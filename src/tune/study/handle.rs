//! The public handle of a study.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::session::{Session, Shared};
use super::state::{Last, State};
use super::status::StudyStatus;
use crate::tune::direction::Direction;
use crate::tune::space::{Known, Layout};
use crate::tune::{Record, Space, Trial};
use crate::{Error, Result};

/// A search for the settings with the lowest or the highest score.
///
/// Clones are handles to the same study, and any thread can use one: to run trials, to look at the
/// results so far, or to pause or end it.
///
/// ```
/// use pipeln::prelude::*;
/// use pipeln::tune::{Distribution, Space, Study, Trial};
///
/// let space = Space::new().add("x", Distribution::real(-5.0..=5.0));
/// let study = Study::minimize(space).trials(200).target(0.01).in_memory()?;
///
/// let objective = thread::try_map(|trial: Trial| trial.get("x").map(|x: f64| (x - 2.0).abs()));
/// study.run(objective).wait()?;
///
/// let best = study.best()?.expect("a trial has a score");
/// assert!(best.score() <= Some(0.01));
/// # Ok::<(), pipeln::Error>(())
/// ```
///
/// # Errors
///
/// Whatever touches a study's file can fail with [`Storage`](crate::ErrorKind::Storage).
#[derive(Clone)]
pub struct Study {
    pub(super) shared: Arc<Shared>,
    /// The session of those who call `ask` themselves.
    pub(super) session: Arc<Session>,
}

impl Study {
    /// Gives the next trial to run, or `None` once the study has reached a stop condition or was
    /// ended. It blocks while the study is paused.
    ///
    /// This is for an objective that cannot be a step of [`run`](Self::run), such as one that
    /// borrows its data, or an experiment that a person carries out.
    ///
    /// Any number of trials can be running at once. Give each back with [`tell`](Self::tell) or
    /// [`fail`](Self::fail). One that never comes back is handed out again when the study is
    /// reopened.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let prices = [4.0, 2.0, 3.0];
    /// let space = Space::new().add("shop", Distribution::int(0..=2));
    /// let study = Study::minimize(space).target(2.0).in_memory()?;
    /// while let Some(trial) = study.ask()? {
    ///     study.tell(&trial, prices[trial.get::<usize>("shop")?])?;
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn ask(&self) -> Result<Option<Trial>> {
        self.session.ask()
    }

    /// Notes a score that a running trial has reached on its way, and says whether to go on.
    ///
    /// On `false`, the study's [`Pruner`](crate::tune::Pruner) has stopped the trial, and it is
    /// recorded as pruned. It needs no [`tell`](Self::tell), which would only give that record.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Pruner, Space, Study};
    ///
    /// let space = Space::new().add("floor", Distribution::real(0.0..=1.0));
    /// let study = Study::minimize(space).pruner(Pruner::median()).trials(20).in_memory()?;
    /// while let Some(trial) = study.ask()? {
    ///     let mut loss = f64::NAN;
    ///     for epoch in 1..=10 {
    ///         loss = trial.get::<f64>("floor")? + 1.0 / f64::from(epoch);
    ///         if !study.report(&trial, loss)? {
    ///             break;
    ///         }
    ///     }
    ///     study.tell(&trial, loss)?;
    /// }
    /// assert!(study.status()?.pruned() > 0);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`tell`](Self::tell).
    pub fn report(&self, trial: &Trial, score: f64) -> Result<bool> {
        Ok(self.session.report(trial.number, score, Last::Unlikely)?.is_none())
    }

    /// Records a trial's final score, which joins its [`scores`](Record::scores) unless it was the
    /// last one reported. NaN counts as a failure. Once this returns, the record survives
    /// `kill -9`.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if the trial is not running, as when it is told twice.
    pub fn tell(&self, trial: &Trial, score: f64) -> Result<Record> {
        self.session.tell(trial.number, Ok(score))
    }

    /// Records that a trial failed, and why. It counts towards the total and is not run again.
    /// `reason` is written with `{:#}`, which gives all the causes of an `anyhow` error.
    ///
    /// # Errors
    ///
    /// As for [`tell`](Self::tell).
    pub fn fail(&self, trial: &Trial, reason: impl fmt::Display) -> Result<Record> {
        self.session.tell(trial.number, Err(format!("{reason:#}")))
    }

    /// Queues known settings as the next trial, ahead of the sampler's: today's defaults, or the
    /// best of another study.
    ///
    /// `settings` is a [`Sample`](crate::tune::Sample), a struct or a map, nested or by full names.
    /// The sampler chooses the settings that it leaves out. Queued trials run in their order, and
    /// the stop conditions hold for them as for any other.
    ///
    /// The queue is in the study's file. A program that queues the same settings each time it
    /// starts runs them once; one that queues them twice runs them twice.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let space = Space::new()
    ///     .add("depth", Distribution::int(1..=9))
    ///     .add("rate", Distribution::real(0.0..=1.0));
    /// let study = Study::minimize(space).in_memory()?;
    /// study.enqueue(serde_json::json!({ "depth": 6 }))?;
    ///
    /// assert_eq!(study.ask()?.expect("nothing stops this study").get::<u32>("depth")?, 6);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a name that the space lacks, or a value that it
    /// cannot give.
    pub fn enqueue(&self, settings: impl Serialize) -> Result<()> {
        let known = Known::new(self.layout(), settings);
        let known = known.map_err(|why| Error::config(format!("cannot queue a trial: {why}")))?;
        self.shared.change(|state| state.enqueue(&known))
    }

    /// How far the study has come, and what is left of its budget.
    pub fn status(&self) -> Result<StudyStatus> {
        self.shared.lock().status()
    }

    /// Starts no trials until [`resume`](Self::resume). Those that are running finish and are
    /// recorded.
    pub fn pause(&self) {
        self.shared.change(State::pause);
    }

    /// Goes on after a [`pause`](Self::pause).
    pub fn resume(&self) {
        self.shared.change(State::resume);
    }

    /// Starts no more trials, paused or not. Those that are running finish and are recorded. The
    /// study's file can be opened again to go on.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let study = Study::minimize(Space::new().add("x", Distribution::int(1..=9))).in_memory()?;
    /// study.pause();
    ///
    /// let handle = study.clone();
    /// std::thread::spawn(move || handle.end());
    /// assert!(study.ask()?.is_none());
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn end(&self) {
        self.shared.change(State::end);
    }

    /// All the finished trials, failed and pruned ones too, in the order of their numbers.
    pub fn records(&self) -> Result<Vec<Record>> {
        let mut records = self.shared.lock().records()?.to_vec();
        records.sort_by_key(|record| record.trial.number);
        Ok(records)
    }

    /// The trial with the best score, if any has a score. Of equals, it is the earliest. A
    /// pruned trial has no score.
    pub fn best(&self) -> Result<Option<Record>> {
        Ok(self.top(1)?.pop())
    }

    /// The `count` trials with the best scores, best first.
    pub fn top(&self, count: usize) -> Result<Vec<Record>> {
        let mut state = self.shared.lock();
        let scored = state.records()?.iter();
        let mut scored: Vec<_> =
            scored.filter_map(|r| Some((self.direction().loss(r.score()?), r))).collect();
        scored.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.trial.number.cmp(&b.1.trial.number)));
        Ok(scored.into_iter().take(count).map(|(_, record)| record.clone()).collect())
    }

    /// The space that it searches.
    pub fn space(&self) -> &Space {
        &self.shared.config.space
    }

    pub(in crate::tune) fn layout(&self) -> &Layout {
        &self.shared.config.layout
    }

    pub(in crate::tune) fn direction(&self) -> Direction {
        self.shared.config.direction
    }
}

impl fmt::Debug for Study {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Study")
            .field("direction", &self.direction())
            .field("space", self.space())
            .finish_non_exhaustive()
    }
}
