//! A sampler of the user's own.

use std::error::Error as StdError;
use std::sync::Arc;

use super::history::History;
use super::search::Search;
use crate::engine::catch;
use crate::tune::Sample;
use crate::tune::custom::Custom;
use crate::tune::space::Layout;
use crate::{Error, Result};

/// Chooses trials in a way of your own, for [`Sampler::custom`](super::Sampler::custom).
///
/// ```
/// use pipeln::tune::{Distribution, History, Propose, Sample, Sampler, Space, Study};
/// use std::error::Error;
///
/// /// Tries a point between the best so far and a random one.
/// struct Towards;
///
/// impl Propose for Towards {
///     fn propose(&mut self, study: &History) -> Result<Option<Sample>, Box<dyn Error + Send + Sync>> {
///         let (space, random) = (study.space(), study.space().sample(study.seed())?);
///         let Some(best) = study.best() else { return Ok(Some(random)) };
///         let (from, to) = (space.encode(best.trial().sample())?, space.encode(&random)?);
///         let near: Vec<_> = from.iter().zip(to).map(|(a, b)| 0.8 * a + 0.2 * b).collect();
///         Ok(Some(space.decode(&near)?))
///     }
/// }
///
/// let space = Space::new().add("x", Distribution::real(0.0..=1.0));
/// let study = Study::minimize(space).sampler(Sampler::custom(Towards)).trials(50).in_memory()?;
/// while let Some(trial) = study.ask()? {
///     study.tell(&trial, trial.get("x")?)?;
/// }
/// assert!(study.best()?.and_then(|best| best.score()) < Some(0.1));
/// # Ok::<(), pipeln::Error>(())
/// ```
pub trait Propose: Send + 'static {
    /// The sample for the next trial, or `None` to stop the study.
    ///
    /// The study and its file are locked meanwhile, so `history` is complete. Do not call the
    /// study's own methods from here, as they would wait for ever.
    ///
    /// # Errors
    ///
    /// An error, a panic, or a sample that is not from the space goes to whoever asked for the
    /// trial. No trial is used up.
    fn propose(
        &mut self,
        history: &History<'_>,
    ) -> Result<Option<Sample>, Box<dyn StdError + Send + Sync>>;
}

pub(super) struct CustomSearch {
    pub(super) sampler: Custom<dyn Propose>,
    pub(super) layout: Arc<Layout>,
    /// Its last answer was `None`.
    pub(super) exhausted: bool,
}

impl Search for CustomSearch {
    fn propose(&mut self, history: &History) -> Result<Option<Sample>> {
        let proposed = catch(|| self.sampler.lock().propose(history).map_err(Error::failed));
        let sample = proposed.flatten().map_err(|error| error.at("the sampler"))?;
        if let Some(Err(why)) = sample.as_ref().map(|sample| self.layout.encode(sample)) {
            return Err(Error::config(format!("the sampler left the study's space: {why}")));
        }
        self.exhausted = sample.is_none();
        Ok(sample)
    }

    fn is_exhausted(&mut self, _: &[Sample]) -> bool {
        self.exhausted
    }
}
