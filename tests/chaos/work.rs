//! A worker step of any kind, with random options, whose items meet random fates.

use std::time::Duration;

use fastrand::Rng;
use futures::{FutureExt, stream};
use pipeln::prelude::*;
use pipeln::{Error, ErrorKind, Step, kind};
use serde::{Deserialize, Serialize};

use crate::common::{Log, PATIENCE, ms};
use crate::ledger::{Due, Expected, Ledger, Record, mix};
use crate::piece::{Piece, Setting};

const INJECTED: &str = "an injected fault";
const TIMEOUT: Duration = Duration::from_millis(25);
/// A `flat_map`'s item gives fewer results than this.
const FAN: u64 = 4;
/// How many keys `key_by` has.
const KEYS: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Kind {
    Process,
    Thread,
    Task,
    Sync,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Share {
    Whole,
    ByKey,
    Weighted,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Pass,
    Dawdle,
    /// Fails in its first attempt only.
    Stumble,
    Suffer(ErrorKind),
    /// A `flat_map`'s item that fails after its results.
    Tear(ErrorKind),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Work {
    /// Names the step, and seeds its items' fates.
    pub number: u64,
    kind: Kind,
    flat: bool,
    workers: usize,
    maxsize: Option<usize>,
    /// One item in this many does not simply pass.
    odds: u64,
    timed: bool,
    retries: usize,
    backoff: bool,
    skips: bool,
    max_errors: Option<usize>,
    recycle_after: Option<usize>,
    keyed: bool,
    /// Which of the run's limits it waits for, and how.
    limit: Option<(usize, Share)>,
}

/// A step that still has its kind, which its options need.
pub enum AnyStep {
    Process(Step<u64, u64, kind::Process>),
    Thread(Step<u64, u64, kind::Thread>),
    Task(Step<u64, u64, kind::Task>),
    Sync(Step<u64, u64, kind::Sync>),
}

macro_rules! with_step {
    ($any:expr, |$step:ident| $body:expr) => {
        match $any {
            $crate::work::AnyStep::Process($step) => $body,
            $crate::work::AnyStep::Thread($step) => $body,
            $crate::work::AnyStep::Task($step) => $body,
            $crate::work::AnyStep::Sync($step) => $body,
        }
    };
}

pub(crate) use with_step;

/// A worker's state: its step, and the ledger's two logs.
type State = (Work, Log, Log);

impl Work {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        let shares = [Share::Whole, Share::Whole, Share::ByKey, Share::Weighted];
        Self {
            number: rng.u32(..).into(),
            kind: [Kind::Process, Kind::Thread, Kind::Task, Kind::Sync][rng.usize(..4)],
            flat: rng.u8(..3) == 0,
            workers: rng.usize(1..5),
            maxsize: [None, None, None, Some(0), Some(3), Some(usize::MAX)][rng.usize(..6)],
            odds: (items / rng.u64(1..8)).max(2),
            timed: rng.u8(..3) == 0,
            retries: [0, 0, 1, 2][rng.usize(..4)],
            backoff: rng.bool(),
            skips: rng.u8(..14) > 0,
            max_errors: (rng.u8(..16) == 0).then(|| rng.usize(..4)),
            recycle_after: (rng.u8(..4) == 0).then(|| 1 + items as usize / rng.usize(1..5)),
            keyed: rng.u8(..6) == 0,
            limit: (rng.u8(..3) == 0).then(|| (rng.usize(..4), shares[rng.usize(..4)])),
        }
    }

    /// The same step, with at most one result for each item.
    pub fn single(self) -> Self {
        Self { flat: false, ..self }
    }

    /// The same step, which goes on however many items fail.
    pub fn skipping(self) -> Self {
        Self { skips: true, max_errors: None, ..self }
    }

    fn dice(&self, id: u64) -> Rng {
        Rng::with_seed(mix(self.number, id))
    }

    fn fate(&self, id: u64) -> Fate {
        let mut dice = self.dice(id).fork();
        if dice.u64(..self.odds) > 0 {
            return Fate::Pass;
        }
        let fault = match dice.u8(..8) {
            0 => return Fate::Dawdle,
            1 => return Fate::Stumble,
            2 | 3 if self.timed => ErrorKind::TimedOut,
            4 | 5 if self.kind == Kind::Process => ErrorKind::Crashed,
            6 => ErrorKind::Panicked,
            _ => ErrorKind::Failed,
        };
        if self.flat && dice.bool() { Fate::Tear(fault) } else { Fate::Suffer(fault) }
    }

    fn results(&self, id: u64) -> std::ops::Range<u64> {
        let first = mix(id, self.number);
        first..first + if self.flat { self.dice(id).u64(..FAN) } else { 1 }
    }

    /// How long a fault keeps its worker before it strikes.
    fn delay(&self, fault: ErrorKind) -> Duration {
        match (fault, self.kind) {
            // Nothing can end these two, and a thread that stayed would count as a leak.
            (ErrorKind::TimedOut, Kind::Thread | Kind::Sync) => TIMEOUT * 3 / 2,
            (ErrorKind::TimedOut, _) => PATIENCE * 2,
            _ => Duration::ZERO,
        }
    }

    fn options<K: kind::Workers>(
        &self,
        step: Step<u64, u64, K>,
        ledger: &Ledger,
    ) -> Step<u64, u64, K> {
        let mut step = step.name(self.number.to_string()).workers(self.workers);
        if let Some(maxsize) = self.maxsize {
            step = step.maxsize(maxsize);
        }
        if self.timed {
            step = step.timeout(TIMEOUT);
        }
        if self.retries > 0 {
            step = step.retry(self.retries);
        }
        if self.backoff {
            step = step.backoff(ms(1), ms(4));
        }
        if self.keyed {
            step = step.key_by(|id| id % KEYS);
        }
        if let Some((which, share)) = self.limit {
            let limit = &ledger.limits[which];
            step = match share {
                Share::Whole => step.limit(limit),
                Share::ByKey => step.limit_by(limit, |id| id % 7),
                // The first limit has one permit.
                Share::Weighted => {
                    step.limit_weighted(limit, move |id| 1 + *id as usize % 2 * which.min(1))
                }
            };
        }
        if self.skips {
            let (notes, number) = (ledger.notes.clone(), self.number);
            step = step.dead_letter(move |id, error| {
                notes.lock().unwrap().dropped.push(((number, id), error.kind()))
            });
            step = self.max_errors.into_iter().fold(step, Step::max_errors);
        }
        step
    }

    /// Whether a sound item may fail like this: the machine may stall it, or it may be killed.
    fn may_befall_any(&self, fault: ErrorKind, record: &Record) -> bool {
        fault == ErrorKind::TimedOut && self.timed
            || fault == ErrorKind::Crashed && self.kind == Kind::Process && record.killed
    }
}

/// A wait, and then a result or a fault.
type Beat = (Duration, Result<u64, ErrorKind>);

/// Notes an attempt, and says how it goes. That of a `map` ends at its first beat.
fn begin((work, attempts, stumbles): &mut State, id: u64) -> impl Iterator<Item = Beat> + use<> {
    let line = format!("#{} {id}", work.number);
    attempts.add(&line);
    let (wait, gives, fault) = match work.fate(id) {
        Fate::Stumble if stumbles.count(&line) == 0 => {
            stumbles.add(&line);
            (0, false, Some(ErrorKind::Failed))
        }
        Fate::Pass | Fate::Stumble => (0, true, None),
        Fate::Dawdle => (7, true, None),
        Fate::Suffer(fault) => (0, false, Some(fault)),
        Fate::Tear(fault) => (0, true, Some(fault)),
    };
    let results = work.results(id).filter(move |_| gives).map(move |id| (ms(wait), Ok(id)));
    results.chain(fault.map(|fault| (work.delay(fault), Err(fault))))
}

fn strike(fault: ErrorKind) -> &'static str {
    match fault {
        // Without the panic hook, which would print each one.
        ErrorKind::Panicked => std::panic::resume_unwind(Box::new(INJECTED)),
        ErrorKind::Crashed => crate::common::processes::die(),
        _ => {}
    }
    INJECTED
}

fn play((wait, outcome): Beat) -> Result<u64, &'static str> {
    std::thread::sleep(wait);
    outcome.map_err(strike)
}

async fn play_async((wait, outcome): Beat) -> Result<u64, &'static str> {
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    outcome.map_err(strike)
}

impl Work {
    pub fn step(&self, ledger: &Ledger) -> AnyStep {
        let state: State = (*self, ledger.attempts.clone(), ledger.stumbles.clone());
        macro_rules! blocking {
            ($kind:ident) => {
                match (self.flat, $kind::with(state)) {
                    (true, with) => {
                        with.try_flat_map(|state, id| Ok::<_, String>(begin(state, id).map(play)))
                    }
                    (false, with) => {
                        with.try_map(|state, id| play(begin(state, id).next().unwrap()))
                    }
                }
            };
        }
        match self.kind {
            Kind::Process => {
                let step =
                    self.recycle_after.into_iter().fold(blocking!(process), Step::recycle_after);
                AnyStep::Process(self.options(step, ledger))
            }
            Kind::Thread => AnyStep::Thread(self.options(blocking!(thread), ledger)),
            Kind::Sync => AnyStep::Sync(self.options(blocking!(sync), ledger)),
            Kind::Task if self.flat => {
                let beats = |state: &mut State, id| {
                    futures::StreamExt::then(stream::iter(begin(state, id)), play_async)
                };
                AnyStep::Task(self.options(task::with(state).try_flat_map(beats), ledger))
            }
            // Without state, so that its workers start only as they are needed.
            Kind::Task => {
                let mut state = state;
                let beat = move |id| play_async(begin(&mut state, id).next().unwrap()).boxed();
                AnyStep::Task(self.options(task::try_map(move |id| { beat }(id)), ledger))
            }
        }
    }

    pub fn keeps_order(&self) -> bool {
        self.workers == 1 && !self.lets_keys_pass() || self.kind == Kind::Sync
    }

    fn lets_keys_pass(&self) -> bool {
        matches!(self.limit, Some((_, Share::ByKey)))
    }

    /// Checks the step's part of the record, and says what each item may give.
    pub fn outcomes(&self, input: &Expected, setting: Setting<'_>, zipped: bool) -> Vec<Vec<Due>> {
        let dropped = &setting.record.dropped;
        let known = input.items.iter().filter(|due| dropped.contains_key(&(self.number, due.id)));
        let all = dropped.keys().filter(|key| key.0 == self.number).count();
        assert_eq!(
            known.count(),
            all,
            "step {} reported an item that it cannot have had",
            self.number
        );
        input.items.iter().map(|&due| self.outcome(due, setting, zipped)).collect()
    }

    pub fn outcome(&self, due: Due, setting: Setting<'_>, zipped: bool) -> Vec<Due> {
        let (Due { id, certain, lane }, record) = (due, setting.record);
        let unlucky = [ErrorKind::TimedOut, ErrorKind::Crashed]
            .iter()
            .any(|&fault| self.may_befall_any(fault, record));
        let ran = certain && !setting.stopped;
        let (key, fate) = ((self.number, id), self.fate(id));
        let (fault, attempts) = match fate {
            Fate::Stumble if self.retries == 0 => (Some(ErrorKind::Failed), 1),
            Fate::Stumble => (None, 2),
            Fate::Pass | Fate::Dawdle => (None, 1),
            Fate::Tear(fault) if !self.results(id).is_empty() => (Some(fault), 1),
            Fate::Tear(fault) | Fate::Suffer(fault) => (Some(fault), 1 + self.retries),
        };
        let made = record.attempts.get(&key).copied().unwrap_or(0);
        let least = if ran && !unlucky { attempts } else { 0 };
        let most = if unlucky { 1 + self.retries } else { attempts };
        assert!((least..=most).contains(&made), "{key:?} ({fate:?}) ran {made} times");

        let dropped = record.dropped.get(&key).copied();
        let mishap = dropped.is_some_and(|kind| self.may_befall_any(kind, record));
        // `zip` ends an item whose other results could get no partner.
        let spared = zipped && matches!(fate, Fate::Tear(_)) && !self.results(id).is_empty();
        let as_fated = dropped == fault || dropped.is_none() && (spared || !ran);
        assert!(as_fated || mishap, "{key:?} ({fate:?}) was reported as {dropped:?}");
        let gives = match fate {
            Fate::Suffer(_) => false,
            Fate::Tear(_) => true,
            _ => fault.is_none() && (self.flat || !mishap),
        };
        let results = self.results(id).filter(|_| gives);
        results.map(|id| Due { id, certain: certain && !mishap, lane }).collect()
    }
}

impl Piece for Work {
    fn attach(&self, stage: Stage<u64>, _: bool, ledger: &Ledger) -> Stage<u64> {
        with_step!(self.step(ledger), |step| stage | step)
    }

    fn expect(&self, mut input: Expected, setting: Setting<'_>) -> Expected {
        let keeps = setting.ordered || self.keeps_order();
        if self.keyed && !keeps {
            input.items.iter_mut().for_each(|due| due.lane = mix(due.lane, due.id % KEYS));
        }
        let items = self.outcomes(&input, setting, false).concat();
        let is_passed = self.lets_keys_pass();
        Expected { items, in_order: input.in_order && (keeps || self.keyed && !is_passed) }
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        let dropped = record.dropped.keys().filter(|key| key.0 == self.number).count();
        let injected =
            error.to_string().ends_with(INJECTED) || error.to_string().contains("SIGKILL");
        error.step() == Some(&self.number.to_string())
            && (injected || self.may_befall_any(error.kind(), record))
            && (!self.skips || self.max_errors.is_some_and(|max| dropped > max))
    }
}
