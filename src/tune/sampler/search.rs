//! What a study needs of a sampler.

use std::sync::Arc;

use super::history::History;
use crate::Result;
use crate::tune::space::Layout;
use crate::tune::{Record, Sample};

/// A sampler at work. All that it knows comes through these calls, so it needs no storage.
pub(in crate::tune) trait Search: Send {
    /// Takes note of a finished trial.
    fn observe(&mut self, _record: &Record) {}

    /// Takes note of a trial of another study, which may have had another space.
    fn observe_earlier(&mut self, _record: &Record) {}

    /// The next sample, or `None` if there are no more.
    fn propose(&mut self, history: &History) -> Result<Option<Sample>>;

    /// Whether it is known that `propose` would give `None`.
    fn is_exhausted(&mut self, _running: &[Sample]) -> bool {
        false
    }

    /// How many more of its samples have yet to finish, at most, if they come to an end.
    fn remaining(&self) -> Option<u64> {
        None
    }
}

pub(super) struct RandomSearch(pub(super) Arc<Layout>);

impl Search for RandomSearch {
    fn propose(&mut self, history: &History) -> Result<Option<Sample>> {
        Ok(Some(self.0.draw(&mut history.random())))
    }
}
