//! The `flow` steps, `ordered()` and `start()`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use pipeln::prelude::*;
use pipeln::{Error, ErrorKind};

use crate::common::ms;
use crate::ledger::{Due, Expected, Ledger, Record, mix};
use crate::piece::{Piece, Setting};

const FOLD: &str = "fold";

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Ordered,
    Start,
    Enumerate,
    /// `batch`, and `flatten` after it.
    Batch {
        size: usize,
        max_wait: bool,
        by_weight: bool,
        by_key: bool,
    },
    /// Doubles each item, and keeps one of each.
    Unique,
    /// Gathers all with `fold`, or else with `batch`, and spreads them out again.
    Gather {
        number: u64,
        folds: bool,
    },
    /// Gathers all on workers with the verb `fold`, and spreads them out again.
    Fold {
        kind: u8,
        workers: usize,
        keyed: bool,
    },
    Take {
        number: u64,
        count: usize,
    },
    KeepLatest(usize),
}

impl Shape {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        let number = rng.u32(..).into();
        match rng.u8(..16) {
            0 => Self::Ordered,
            1 | 2 => Self::Start,
            3 => Self::Enumerate,
            4 | 5 | 12 => Self::Batch {
                size: [1, 2, 7, 100][rng.usize(..4)],
                max_wait: rng.bool(),
                by_weight: rng.u8(..3) == 0,
                by_key: rng.u8(..3) == 0,
            },
            13 => Self::Unique,
            14 | 15 => {
                Self::Fold { kind: rng.u8(..4), workers: rng.usize(1..4), keyed: rng.bool() }
            }
            6 | 7 => Self::Gather { number, folds: rng.bool() },
            8 => Self::KeepLatest([1, 5, 1_000][rng.usize(..3)]),
            _ => Self::Take { number, count: rng.usize(..=2 * items as usize) },
        }
    }
}

impl Piece for Shape {
    fn attach(&self, stage: Stage<u64>, ordered: bool, ledger: &Ledger) -> Stage<u64> {
        let ledger = ledger.clone();
        match *self {
            Self::Ordered => stage | sync::ordered(),
            Self::Start if ordered => (stage | sync::ordered()).start(),
            Self::Start => stage.start(),
            Self::Enumerate => {
                let next = AtomicUsize::new(0);
                let check = move |(place, id)| {
                    assert_eq!(place, next.fetch_add(1, SeqCst));
                    id
                };
                stage | flow::enumerate() | sync::map(check)
            }
            Self::Batch { size, max_wait, by_weight, by_key } => {
                let mut batch = flow::batch(size);
                if max_wait {
                    batch = batch.max_wait(ms(1));
                }
                if by_weight {
                    batch = batch.max_weight(10, |id| *id as usize % 13);
                }
                if by_key {
                    batch = batch.key_by(|id| id % 3);
                }
                stage | batch | flow::flatten()
            }
            Self::Unique => stage | sync::flat_map(|id| [id; 2]) | flow::unique_by(|id| *id),
            Self::Gather { number, folds } => {
                let push = |mut all: Vec<u64>, id| {
                    all.push(id);
                    all
                };
                let note = move |all: Vec<u64>| {
                    ledger.note_passed(number, &all);
                    all
                };
                let gather =
                    if folds { flow::fold(vec![], push) } else { flow::batch(usize::MAX).boxed() };
                stage | gather | sync::map(note) | flow::flatten()
            }
            Self::Fold { kind, workers, keyed } => {
                macro_rules! fold {
                    ($step:expr) => {{
                        let step = $step.workers(workers).skip_errors().name(FOLD);
                        if keyed { step.key_by(|id| *id) } else { step }.boxed()
                    }};
                }
                let gather = match kind {
                    0 => fold!(process::fold(Vec::new, Vec::push)),
                    1 => fold!(thread::fold(Vec::new, Vec::push)),
                    2 => fold!(sync::fold(Vec::new, Vec::push)),
                    _ => fold!(task::fold(Vec::new, async |all, id: u64| all.push(id))),
                };
                stage | gather | flow::flatten()
            }
            Self::Take { number, count } => {
                let note = move |id| {
                    ledger.note_passed(number, &[id]);
                    id
                };
                stage | flow::take(count) | sync::map(note)
            }
            Self::KeepLatest(count) => stage | flow::keep_latest(count),
        }
    }

    fn expect(&self, mut input: Expected, setting: Setting<'_>) -> Expected {
        let passed = |number| setting.record.passed.get(&number);
        match *self {
            // However the run ended, nothing downstream may have been given a part for the whole.
            Self::Gather { number, .. } => {
                passed(number).into_iter().for_each(|all| input.assert_met_by(all, false));
            }
            Self::Take { number, count } => {
                let taken = passed(number).map_or(&[][..], Vec::as_slice);
                assert!(taken.len() <= count, "`take({count})` gave {}", taken.len());
                input.assert_met_by(taken, setting.stopped || taken.len() == count);
                let items = taken.iter().map(|&id| Due { id, certain: true, lane: 0 });
                return Expected { items: items.collect(), in_order: true };
            }
            Self::KeepLatest(count) => {
                let one_lane = input.items.is_sorted_by(|a, b| a.lane == b.lane);
                let older = input.items.len().saturating_sub(count);
                let unsure =
                    if older == 0 || input.in_order && one_lane { older } else { usize::MAX };
                input.items.iter_mut().take(unsure).for_each(|due| due.certain = false);
            }
            Self::Fold { workers, .. } => input.in_order &= workers == 1,
            Self::Batch { by_key: true, .. } => {
                input.items.iter_mut().for_each(|due| due.lane = mix(due.lane, due.id % 3));
            }
            Self::Ordered | Self::Start | Self::Enumerate | Self::Unique | Self::Batch { .. } => {}
        }
        input
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        let is_lost = error.kind() == ErrorKind::Crashed && error.step() == Some(FOLD);
        matches!(self, Self::Fold { .. }) && record.killed && is_lost
    }

    fn stopped_upstream(&self, record: &Record) -> bool {
        let taken = |number| record.passed.get(&number).map_or(0, Vec::len);
        matches!(*self, Self::Take { number, count } if taken(number) == count)
    }

    fn asks_for_order(&self) -> bool {
        matches!(self, Self::Ordered)
    }

    fn starts(&self) -> bool {
        matches!(self, Self::Start)
    }
}
