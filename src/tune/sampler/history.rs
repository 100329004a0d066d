//! What a sampler is told.

use crate::tune::direction::Direction;
use crate::tune::random::Random;
use crate::tune::{Record, Sample, Space};

/// A study as a [sampler of your own](super::Propose) sees it, when a trial is to be drawn.
#[derive(Clone, Copy, Debug)]
pub struct History<'a> {
    pub(in crate::tune) space: &'a Space,
    pub(in crate::tune) direction: Direction,
    pub(in crate::tune) records: &'a [Record],
    pub(in crate::tune) earlier: &'a [Record],
    pub(in crate::tune) running: &'a [Sample],
    pub(in crate::tune) number: u64,
    pub(in crate::tune) seed: u64,
}

impl<'a> History<'a> {
    /// The space that the sample must be from.
    pub fn space(&self) -> &'a Space {
        self.space
    }

    /// Whether lower scores are better.
    pub fn is_minimizing(&self) -> bool {
        self.direction == Direction::Minimize
    }

    /// The finished trials in the order of finishing, with those of other runs on the file.
    pub fn records(&self) -> &'a [Record] {
        self.records
    }

    /// The one of [`records`](Self::records) that has the best score.
    pub fn best(&self) -> Option<&'a Record> {
        let scored = self.records.iter().filter_map(|r| Some((self.direction.loss(r.score()?), r)));
        scored.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, record)| record)
    }

    /// The trials of the studies given to [`learn_from`](crate::tune::StudyBuilder::learn_from).
    /// Their samples may be from another space.
    pub fn earlier(&self) -> &'a [Record] {
        self.earlier
    }

    /// The samples of the trials that have not finished.
    pub fn running(&self) -> &'a [Sample] {
        self.running
    }

    /// The number that the new trial will have.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// A seed for this trial, made from its number and the study's seed. A sampler that has no
    /// other randomness draws the same trials in a reopened study as in an unbroken one.
    pub fn seed(&self) -> u64 {
        self.random().below(u64::MAX)
    }

    pub(in crate::tune) fn random(&self) -> Random {
        Random::new(self.seed, self.number)
    }
}
