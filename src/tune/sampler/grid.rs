//! Every combination once, in an order that moves all the settings from the start.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::Value;

use super::history::History;
use super::search::Search;
use crate::tune::distribution::Shape;
use crate::tune::random::Random;
use crate::tune::space::{Case, Layout};
use crate::tune::{Record, Sample};
use crate::{Error, Result};

const MAX_POINTS: usize = 100_000;

pub(super) struct Grid {
    layout: Arc<Layout>,
    /// For each setting. A branch has the names of its cases here.
    levels: Vec<Levels>,
    /// Going by what was tried, not by the trial's number, keeps the promise not to repeat when a
    /// study is reopened with another seed, sampler or number of points.
    tried: HashSet<Sample>,
    /// Every point before this one has been tried.
    next: u64,
}

impl Grid {
    pub(super) fn new(layout: Arc<Layout>, points: usize, seed: u64) -> Result<Self> {
        if !(1..=MAX_POINTS).contains(&points) {
            let message = format!("a grid takes 1 to {MAX_POINTS} points a setting, not {points}");
            return Err(Error::config(message));
        }
        let random = &mut Random::new(seed, u64::MAX);
        let levels = layout.settings().iter().map(|s| Levels::new(&s.shape, points, random));
        let levels = levels.collect();
        Ok(Self { layout, levels, tried: HashSet::new(), next: 0 })
    }

    /// The settings right within a case, or outside all branches, and how many points each has.
    fn members(&self, case: Option<Case>) -> (Vec<usize>, Vec<u64>) {
        let settings = self.layout.settings();
        let count = |setting: usize| match settings[setting].cases.is_empty() {
            true => self.levels[setting].count(),
            false => self.cases(setting).iter().fold(0u64, |sum, case| sum.saturating_add(case.1)),
        };
        (0..settings.len()).filter(|&i| settings[i].case == case).map(|i| (i, count(i))).unzip()
    }

    fn count(&self, case: Option<Case>) -> u64 {
        product(self.members(case).1)
    }

    /// The cases of a branch, each with its number of points.
    fn cases(&self, branch: usize) -> Vec<(Case, u64)> {
        let cases =
            (0..self.layout.settings()[branch].cases.len()).map(|index| Case { branch, index });
        cases.map(|case| (case, self.count(Some(case)))).collect()
    }

    /// Sets the values within `case` to its point with this index.
    fn fill<'a>(&'a self, case: Option<Case>, index: u64, values: &mut HashMap<&'a str, Value>) {
        let (members, counts) = self.members(case);
        for (member, level) in members.into_iter().zip(combination(&counts, index)) {
            let setting = &self.layout.settings()[member];
            if setting.cases.is_empty() {
                values.insert(&setting.name, self.levels[member].at(level));
            } else {
                let (case, index) = in_turns(self.cases(member), level);
                values.insert(&setting.name, setting.cases[case.index].as_str().into());
                self.fill(Some(case), index, values);
            }
        }
    }

    fn first_untried(&mut self, running: &[Sample]) -> Option<Sample> {
        while self.next < self.count(None) {
            let mut values = HashMap::new();
            self.fill(None, self.next, &mut values);
            let sample = self.layout.sample(|setting| values[&*setting.name].clone());
            if !self.tried.contains(&sample) && !running.contains(&sample) {
                return Some(sample);
            }
            self.next += 1;
        }
        None
    }

    fn has(&self, sample: &Sample) -> bool {
        let mut settings = self.layout.settings().iter().zip(&self.levels);
        settings.all(|(setting, levels)| sample.0.get(&setting.name).is_none_or(|v| levels.has(v)))
    }
}

impl Search for Grid {
    fn observe(&mut self, record: &Record) {
        self.tried.insert(record.trial().sample().clone());
    }

    fn propose(&mut self, history: &History) -> Result<Option<Sample>> {
        Ok(self.first_untried(history.running))
    }

    fn is_exhausted(&mut self, running: &[Sample]) -> bool {
        self.first_untried(running).is_none()
    }

    fn remaining(&self) -> Option<u64> {
        let (all, tried) = (self.count(None), self.tried.iter().filter(|sample| self.has(sample)));
        (all < u64::MAX).then(|| all - tried.count() as u64)
    }
}

/// The case and its own point for a branch's point `index`. The cases take turns, each for as long
/// as it has points.
fn in_turns(mut cases: Vec<(Case, u64)>, mut index: u64) -> (Case, u64) {
    let mut rounds = 0;
    loop {
        let fewest = cases.iter().map(|case| case.1).min().expect("an index is below the count");
        let width = cases.len() as u64;
        match index.checked_sub((fewest - rounds).saturating_mul(width)) {
            Some(rest) => (index, rounds) = (rest, fewest),
            None => return (cases[(index % width) as usize].0, rounds + index / width),
        }
        cases.retain(|case| case.1 > fewest);
    }
}

/// The values that the grid gives one setting. Lists are never written out, as they can be many.
enum Levels {
    Values(Vec<Value>),
    List(Vec<Levels>),
    Either(Vec<Levels>),
}

impl Levels {
    fn new(shape: &Shape, points: usize, random: &mut Random) -> Self {
        match shape {
            Shape::Fixed(value) => Self::Values(vec![value.clone()]),
            Shape::Choice { values, weights } => {
                Self::Values(likeliest_first(values, weights, random).cloned().collect())
            }
            Shape::Number { numeric, .. } => {
                let levels = numeric.levels(points).into_iter();
                let mut values: Vec<_> = levels.map(|x| shape.decode(&[x])).collect();
                random.shuffle(&mut values);
                Self::Values(values)
            }
            Shape::Mixture { parts, weights } => {
                let parts = likeliest_first(parts, weights, random);
                Self::Either(parts.map(|part| Self::new(part, points, random)).collect())
            }
            Shape::Repeat { of, count } => {
                Self::List((0..*count).map(|_| Self::new(of, points, random)).collect())
            }
        }
    }

    /// Saturates at a number that no study reaches.
    fn count(&self) -> u64 {
        match self {
            Self::Values(values) => values.len() as u64,
            Self::List(items) => product(items.iter().map(Self::count)),
            Self::Either(parts) => parts.iter().map(Self::count).fold(0, u64::saturating_add),
        }
    }

    fn has(&self, value: &Value) -> bool {
        match self {
            Self::Values(values) => values.contains(value),
            Self::List(items) => value.as_array().is_some_and(|list| {
                list.len() == items.len() && items.iter().zip(list).all(|(l, v)| l.has(v))
            }),
            Self::Either(parts) => parts.iter().any(|part| part.has(value)),
        }
    }

    fn at(&self, mut index: u64) -> Value {
        match self {
            Self::Values(values) => values[index as usize].clone(),
            Self::List(items) => {
                let counts: Vec<_> = items.iter().map(Self::count).collect();
                items.iter().zip(combination(&counts, index)).map(|(item, i)| item.at(i)).collect()
            }
            Self::Either(parts) => {
                for part in parts {
                    match index.checked_sub(part.count()) {
                        Some(rest) => index = rest,
                        None => return part.at(index),
                    }
                }
                unreachable!("an index is below the count")
            }
        }
    }
}

fn likeliest_first<'a, T>(
    items: &'a [T],
    weights: &[f64],
    random: &mut Random,
) -> impl Iterator<Item = &'a T> + use<'a, T> {
    let mut order: Vec<_> = (0..items.len()).filter(|&index| weights[index] > 0.0).collect();
    random.shuffle(&mut order);
    order.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
    order.into_iter().map(|index| &items[index])
}

fn product(counts: impl IntoIterator<Item = u64>) -> u64 {
    counts.into_iter().fold(1, u64::saturating_mul)
}

/// The level of each axis in the combination with this index, for axes with `counts` levels.
///
/// The index is read as one digit for each axis, the longest axis first. Every other axis adds the
/// first digit to its own, so each run through the longest axis runs through all of them, as in a
/// Latin hypercube. It also adds a hash of the digits between, so that no two axes stay in step. As
/// an axis is shifted only by the digits before its own, no two indices give one combination.
fn combination(counts: &[u64], index: u64) -> Vec<u64> {
    let mut order: Vec<_> = counts.iter().copied().zip(0..).collect();
    order.sort_by_key(|&(count, _)| std::cmp::Reverse(count));
    let mut levels = vec![0; counts.len()];
    let (mut rest, mut first, mut between) = (index, None, 0u64);
    for (count, axis) in order {
        let digit = rest % count;
        rest /= count;
        // The first run is not shifted, which keeps values in their order of priority.
        let hash = if between == 0 { 0 } else { Random::new(between, axis as u64).below(count) };
        let level = u128::from(digit) + u128::from(first.unwrap_or(0)) + u128::from(hash);
        levels[axis] = (level % u128::from(count)) as u64;
        match first {
            None => first = Some(digit),
            Some(_) => between = between.wrapping_mul(count).wrapping_add(digit),
        }
    }
    levels
}
