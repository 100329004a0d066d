//! The tree-structured Parzen estimator.
//!
//! The trials are split into the best few and the rest, and each group is smoothed into a density.
//! Of some candidates drawn from the first, the one where it most exceeds the second is tried next.
//!
//! It all happens after each number has gone through its own cdf. There every distribution is
//! uniform, so log scales, steps and normal priors need no code of their own.
//!
//! Where that choice takes a case of a branch, the settings are chosen again in the same
//! way, among only the trials that took the case. So a case improves on its own best trials even
//! while another case has all the best ones.

use std::sync::Arc;

use super::history::History;
use super::parzen::{Parzen, Place};
use super::search::Search;
use crate::Result;
use crate::tune::direction::Direction;
use crate::tune::distribution::Axis;
use crate::tune::random::Random;
use crate::tune::space::{Case, Layout};
use crate::tune::{Record, Sample};

/// How many scores are gathered at random before there is anything to learn from.
const STARTUP: usize = 10;
const CANDIDATES: usize = 24;
/// One trial in this many is among the best, up to `MAX_BEST` trials.
const BEST_ONE_IN: usize = 10;
const MAX_BEST: usize = 25;
/// The share of trials in which one category is left to chance.
const REDRAW_RATE: f64 = 0.3;
/// The same beside a branch, whose cases show their worth only once their own settings are good.
const BRANCH_REDRAW_RATE: f64 = 0.5;
/// Of the rest only the latest count, which bounds the work for a trial in a long study.
const MAX_REST: usize = 1000;

pub(super) struct Tpe {
    layout: Arc<Layout>,
    direction: Direction,
    /// In the order of finishing.
    finished: Vec<Vec<Place>>,
    /// The trials that did not fail, best first, each with its index in `finished`.
    ranking: Vec<(Rank, usize)>,
}

/// Lower is better. A pruned trial comes after all that got further.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank {
    pruned_early_by: usize,
    loss: f64,
}

/// A category's index or a probability for each axis.
type Point = Vec<f64>;

impl Tpe {
    pub(super) fn new(layout: Arc<Layout>, direction: Direction) -> Self {
        Self { layout, direction, finished: Vec::new(), ranking: Vec::new() }
    }

    fn add(&mut self, record: &Record, numbers: Vec<f64>) {
        if let (None, Some(&last)) = (record.error(), record.scores().last()) {
            let pruned_early_by =
                if record.is_pruned() { usize::MAX - record.scores().len() } else { 0 };
            let rank = Rank { pruned_early_by, loss: self.direction.loss(last) };
            let position = self.ranking.partition_point(|&(better, _)| better <= rank);
            self.ranking.insert(position, (rank, self.finished.len()));
        }
        self.finished.push(self.places(numbers));
    }

    fn places(&self, numbers: Vec<f64>) -> Vec<Place> {
        let places = self.layout.axes().iter().zip(numbers).map(|(axis, x)| match axis {
            Axis::Number(numeric) if !x.is_nan() => {
                let (at, width) = numeric.cell(x);
                Place { at, width }
            }
            _ => Place { at: x, width: 0.0 },
        });
        places.collect()
    }

    fn locate(&self, sample: &Sample) -> Option<Vec<Place>> {
        self.layout.encode(sample).ok().map(|numbers| self.places(numbers))
    }

    fn sample_at(&self, point: &[f64]) -> Sample {
        let numbers = self.layout.axes().iter().zip(point).map(|(axis, &at)| match axis {
            Axis::Category(_) => at,
            Axis::Number(numeric) => numeric.quantile(at),
        });
        self.layout.decode(&numbers.collect::<Vec<_>>())
    }

    /// Chooses a point from the trials that took `case`, or from all. What lies outside the case
    /// stays as in `point` until the case has enough trials of its own; the categories that were
    /// `redrawn` for this trial always stay.
    fn choose(
        &self,
        case: Option<Case>,
        point: &[f64],
        redrawn: &mut Vec<(usize, f64)>,
        running: &[Vec<Place>],
        random: &mut Random,
    ) -> Point {
        let (axes, settings) = (self.layout.axes(), self.layout.settings());
        let took_case = |trial: &&[Place]| {
            case.is_none_or(|case| trial[settings[case.branch].axes.start].at == case.index as f64)
        };
        let ranked = self.ranking.iter().map(|&(_, index)| index);
        let mut ranked: Vec<_> = ranked.filter(|&i| took_case(&&*self.finished[i])).collect();
        let is_well_known = ranked.len() >= STARTUP;
        ranked.truncate(ranked.len().div_ceil(BEST_ONE_IN).min(MAX_BEST));
        let best: Vec<&[Place]> = ranked.iter().map(|&i| &*self.finished[i]).collect();

        // Running trials count among the rest, so that workers do not all try the same place.
        let others = (0..self.finished.len()).rev().filter(|i| !ranked.contains(i));
        let others = others.map(|i| &*self.finished[i]).filter(took_case).take(MAX_REST);
        let running = running.iter().map(Vec::as_slice).filter(took_case);
        let rest: Vec<&[Place]> = others.chain(running).collect();

        // What suits a case can differ outside it too, as a learning rate does with the optimizer.
        let stays = settings.iter().filter(|setting| {
            let is_outside =
                case.is_some_and(|case| self.layout.cases_of(setting).all(|c| c != case));
            is_outside && (!is_well_known || !setting.cases.is_empty())
        });
        let stays = stays.flat_map(|setting| setting.axes.clone()).map(|axis| (axis, point[axis]));
        redrawn.extend(self.redraw_category(case, random));
        let pinned: Vec<_> = stays.chain(redrawn.iter().copied()).collect();

        let (good, bad) = (Parzen::ranked(axes, &best), Parzen::even(axes, &rest));
        let candidates = (0..CANDIDATES).map(|_| {
            let mut point = good.draw(random);
            pinned.iter().for_each(|&(axis, at)| point[axis] = at);
            // Going through the sample puts the point on the steps, where it will be tried.
            let merit = self.locate(&self.sample_at(&point)).map(|places| {
                let is_new = !best.iter().chain(&rest).any(|tried| same(tried, &places));
                (is_new, good.log_density(&places) - bad.log_density(&places))
            });
            (merit.unwrap_or((false, f64::NEG_INFINITY)), point)
        });
        let winner = candidates.max_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        winner.expect("there are candidates").1
    }

    /// Now and then, an axis of categories right within `case`, and a category drawn for it afresh.
    ///
    /// A number can creep towards a better value, but a category that was unlucky in the first
    /// trials would never win a comparison again.
    fn redraw_category(&self, case: Option<Case>, random: &mut Random) -> Option<(usize, f64)> {
        let settings = self.layout.settings().iter().filter(|setting| setting.case == case);
        let categories = settings.clone().flat_map(|setting| setting.axes.clone());
        let categories = categories.filter_map(|axis| match &self.layout.axes()[axis] {
            Axis::Category(weights) if weights.len() > 1 => Some((axis, weights)),
            _ => None,
        });
        let categories: Vec<_> = categories.collect();
        let rate = if settings.clone().any(|s| !s.cases.is_empty()) {
            BRANCH_REDRAW_RATE
        } else {
            REDRAW_RATE
        };
        if categories.is_empty() || random.unit() > rate {
            return None;
        }
        let (axis, weights) = categories[random.below(categories.len() as u64) as usize];
        Some((axis, random.pick(weights) as f64))
    }
}

impl Search for Tpe {
    fn observe(&mut self, record: &Record) {
        if let Ok(numbers) = self.layout.encode(record.trial().sample()) {
            self.add(record, numbers);
        }
    }

    fn observe_earlier(&mut self, record: &Record) {
        if let Some(numbers) = self.layout.encode_foreign(record.trial().sample()) {
            self.add(record, numbers);
        }
    }

    fn propose(&mut self, history: &History) -> Result<Option<Sample>> {
        let random = &mut history.random();
        if self.ranking.len() < STARTUP {
            return Ok(Some(self.layout.draw(random)));
        }
        let running: Vec<_> = history.running.iter().filter_map(|s| self.locate(s)).collect();
        let redrawn = &mut Vec::new();
        let mut point = self.choose(None, &[], redrawn, &running, random);

        let settings = self.layout.settings();
        for (branch, setting) in settings.iter().enumerate().filter(|(_, s)| !s.cases.is_empty()) {
            let taken =
                |branch: usize| Case { branch, index: point[settings[branch].axes.start] as usize };
            let case = taken(branch);
            let is_active = self.layout.cases_of(setting).all(|outer| outer == taken(outer.branch));
            if is_active && settings.iter().any(|s| s.case == Some(case) && !s.axes.is_empty()) {
                point = self.choose(Some(case), &point, redrawn, &running, random);
            }
        }
        Ok(Some(self.sample_at(&point)))
    }
}

fn same(a: &[Place], b: &[Place]) -> bool {
    a.iter().zip(b).all(|(a, b)| a.at.to_bits() == b.at.to_bits())
}
