//! Worker steps inside other steps: `zip`, `results`, `recurse` and services.

use fastrand::Rng;
use pipeln::prelude::*;
use pipeln::{Error, Rejected, Step};

use crate::common::ms;
use crate::ledger::{Due, Expected, Ledger, Record, mix};
use crate::piece::{Piece, Setting};
use crate::work::{Work, with_step};

fn boxed(work: &Work, ledger: &Ledger) -> Step<u64, u64> {
    with_step!(work.step(ledger), |step| step.boxed())
}

/// A side of a `zip`. Only its last step may give many results.
#[derive(Debug)]
struct Side(Option<Work>, Work);

impl Side {
    fn works(&self) -> impl Iterator<Item = &Work> {
        self.0.iter().chain([&self.1])
    }

    fn step(&self, ledger: &Ledger) -> Step<u64, u64> {
        self.works().map(|work| boxed(work, ledger)).reduce(|a, b| a | b).unwrap()
    }

    fn outcomes(&self, input: &Expected, setting: Setting<'_>) -> Vec<Vec<Due>> {
        let Some(first) = &self.0 else { return self.1.outcomes(input, setting, true) };
        let between = first.outcomes(input, setting, true);
        let passed = Expected { items: between.concat(), in_order: false };
        let mut last = self.1.outcomes(&passed, setting, true).into_iter();
        between.iter().map(|own| last.by_ref().take(own.len()).flatten().collect()).collect()
    }
}

/// Two or three sides, as a `zip_all` or as one `zip` inside another.
#[derive(Debug)]
pub struct Zip {
    sides: Vec<Side>,
    all: bool,
}

impl Zip {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        let (count, all) = ([2, 2, 3][rng.usize(..3)], rng.u8(..3) == 0);
        let side = |_| {
            let first = (rng.u8(..3) == 0).then(|| Work::random(rng, items).single());
            Side(first, Work::random(rng, items))
        };
        Self { sides: (0..count).map(side).collect(), all }
    }

    fn works(&self) -> impl Iterator<Item = &Work> {
        self.sides.iter().flat_map(Side::works)
    }
}

impl Piece for Zip {
    fn attach(&self, stage: Stage<u64>, _: bool, ledger: &Ledger) -> Stage<u64> {
        let steps = self.sides.iter().map(|side| side.step(ledger));
        if self.all {
            let join = |row: Vec<u64>| row.into_iter().reduce(mix).unwrap();
            return stage | flow::zip_all(steps) | sync::map(join);
        }
        stage | steps.reduce(|a, b| flow::zip(a, b) | sync::map(|(a, b)| mix(a, b))).unwrap()
    }

    fn expect(&self, input: Expected, setting: Setting<'_>) -> Expected {
        let pair =
            |(a, b): (Due, Due)| Due { id: mix(a.id, b.id), certain: a.certain && b.certain, ..a };
        let sides = self.sides.iter().map(|side| side.outcomes(&input, setting));
        let pairs = sides.reduce(|a, b| {
            a.into_iter().zip(b).map(|(a, b)| a.into_iter().zip(b).map(pair).collect()).collect()
        });
        let keeps = setting.ordered || self.works().all(Work::keeps_order);
        Expected { items: pairs.unwrap().concat(), in_order: input.in_order && keeps }
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        self.works().any(|work| work.may_raise(error, record))
    }
}

#[derive(Debug)]
pub enum Around {
    Results(Work),
    Recurse(Work),
    /// With the number of its callers.
    Service(Work, usize),
    BatchService(usize),
}

/// What a result leads to: on average, half an item.
fn children(id: u64) -> impl Iterator<Item = u64> + Send {
    (0..[0, 0, 0, 0, 1, 2][mix(id, 0) as usize % 6]).map(move |child| mix(id, child + 1))
}

impl Around {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        let (work, callers) = (Work::random(rng, items), [1, 3, 64][rng.usize(..3)]);
        match rng.u8(..7) {
            0 | 1 => Self::Results(work.skipping()),
            2..5 => Self::Recurse(work.single()),
            5 => Self::Service(work.single().skipping(), callers),
            _ => Self::BatchService(callers.max(3)),
        }
    }
}

impl Piece for Around {
    fn attach(&self, stage: Stage<u64>, _: bool, ledger: &Ledger) -> Stage<u64> {
        let theirs = ledger.clone();
        match *self {
            Self::Results(work) => {
                let note = move |result: Result<u64, Rejected<u64>>| {
                    let note =
                        |bad: &Rejected<u64>| theirs.note_passed(work.number, &[*bad.item()]);
                    result.inspect_err(note).ok()
                };
                stage | with_step!(work.step(ledger), |step| step.results()) | sync::flat_map(note)
            }
            Self::Recurse(work) => {
                // Each child is fed back twice, and let in once.
                let branch = sync::map(|id| (id, children(id).chain(children(id))));
                let gather = flow::batch(1 + work.number as usize % 4) | flow::flatten();
                stage | flow::recurse(gather | boxed(&work, ledger) | branch).unique_by(|id| *id)
            }
            Self::Service(work, callers) => {
                let service = pipeln::service(boxed(&work, ledger));
                let call = task::try_map(async move |id| match service.call(id).await {
                    Err(error) if theirs.was_dropped((work.number, id), error.kind()) => Ok(None),
                    answer => answer.map(Some),
                });
                stage | call.workers(callers) | flow::flatten()
            }
            Self::BatchService(callers) => {
                let batch = flow::batch(3).max_wait(ms(1));
                let service = pipeln::batch_service(batch, thread::map(|ids| ids).workers(2));
                stage | task::try_map(async move |id| service.call(id).await).workers(callers)
            }
        }
    }

    fn expect(&self, mut input: Expected, setting: Setting<'_>) -> Expected {
        let record = setting.record;
        match *self {
            Self::Results(work) => {
                let mut rejected = record.passed.get(&work.number).cloned().unwrap_or_default();
                let dropped = record.dropped.keys().filter(|key| key.0 == work.number);
                let dropped = crate::common::sorted(dropped.map(|key| key.1).collect());
                rejected.sort_unstable();
                let is_part = rejected.iter().all(|id| dropped.contains(id));
                assert!(
                    rejected == dropped || setting.stopped && is_part,
                    "{rejected:?}, {dropped:?}"
                );
                work.expect(input, setting)
            }
            Self::Recurse(work) => {
                let mut next = 0;
                while let Some(&due) = input.items.get(next) {
                    for result in work.outcome(due, setting, false) {
                        let certain = result.certain && !record.drained;
                        input.items.extend(children(result.id).map(|id| Due {
                            id,
                            certain,
                            lane: 0,
                        }));
                    }
                    next += 1;
                }
                Expected { items: work.outcomes(&input, setting, false).concat(), in_order: false }
            }
            Self::Service(work, callers) => {
                let in_order = input.in_order && (setting.ordered || callers == 1);
                Expected { items: work.outcomes(&input, setting, false).concat(), in_order }
            }
            Self::BatchService(_) => {
                Expected { in_order: input.in_order && setting.ordered, ..input }
            }
        }
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        matches!(self, Self::Recurse(work) if work.may_raise(error, record))
    }
}
