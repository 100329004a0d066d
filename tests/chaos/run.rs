//! One pipeline: its sources, its readers, and what is done to it from outside.

use std::thread::Scope;
use std::time::Duration;

use fastrand::Rng;
use futures::StreamExt;
use pipeln::prelude::*;
use pipeln::{Error, Limit};
use tokio::runtime::Builder;
use tokio_util::sync::CancellationToken;

use crate::fork::Fork;
use crate::ledger::{Expected, Ledger, Record};
use crate::piece::{Chain, Piece, Setting};
use crate::source::{Lull, Source, after};

#[derive(Clone, Copy, Debug)]
enum Manner {
    Loop,
    Wait,
    /// Attaches a step to the stage after it has started.
    Late,
    CurrentThread,
    MultiThread,
}

#[derive(Clone, Copy, Debug)]
struct Reader {
    manner: Manner,
    /// Drops the stage after this many results and a pause.
    leaves: Option<(usize, Duration)>,
    lull: Lull,
}

/// What a reader got.
struct Reading {
    results: Vec<u64>,
    error: Option<Error>,
    /// It saw an error or left, so its results need not be all.
    stopped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Upset {
    None,
    Drain,
    /// Kills one of the worker processes.
    Kill,
    /// Pauses every limit.
    Pause,
}

#[derive(Debug)]
pub struct Run {
    /// Several go through `concat`.
    sources: Vec<Source>,
    trunk: Chain,
    /// Branches that are not joined again, but have a reader each.
    crown: Option<Fork>,
    readers: Vec<Reader>,
    upset: Upset,
    /// How long the upset waits.
    pause: Duration,
}

fn pause(rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..30_000) >> rng.u8(..4))
}

impl Run {
    pub fn new(seed: u64) -> Self {
        use Manner::*;

        let rng = &mut Rng::with_seed(seed);
        let most = [3, 3, 30, 30, 30, 30, 300, 300, 300, 4_000][rng.usize(..10)];
        let (items, parts) = (rng.u64(..=most), [1, 1, 1, 2, 3][rng.usize(..5)]);
        let upset = [Upset::Drain, Upset::Kill, Upset::Pause]
            .get(rng.usize(..8))
            .map_or(Upset::None, |u| *u);
        let ids = |part| items * part / parts..items * (part + 1) / parts;
        let sources = (0..parts).map(|part| Source::random(rng, ids(part), upset == Upset::Drain));
        let (sources, trunk) = (sources.collect(), Chain::random(rng, items, 0));
        let crown = (rng.u8(..6) == 0).then(|| Fork::random(rng, items, 1));
        // A branch's own runtime would end with its reader, and fail the others.
        let (count, manners) = crown.as_ref().map_or((1, 5), |fork| (fork.branches.len(), 3));
        let readers = (0..count).map(|_| Reader {
            manner: [Loop, Wait, Late, CurrentThread, MultiThread][rng.usize(..manners)],
            leaves: (rng.u8(..4) == 0).then(|| (rng.usize(..=items as usize / 2), pause(rng))),
            lull: Lull::random(rng, items),
        });
        Self { sources, trunk, crown, readers: readers.collect(), upset, pause: pause(rng) }
    }

    /// Runs the pipeline, and says whether every reader got to a normal end.
    pub fn check(self) -> bool {
        let (ledger, _folders) = Ledger::new();
        let readings = std::thread::scope(|threads| self.play(&ledger, threads));
        self.judge(&readings, &ledger.close(self.upset == Upset::Kill, self.upset == Upset::Drain));
        readings.iter().all(|reading| !reading.stopped)
    }

    fn is_ordered(&self) -> bool {
        self.crown.as_ref().is_some_and(Fork::asks_for_order)
    }

    fn play<'a>(&'a self, ledger: &Ledger, threads: &'a Scope<'a, '_>) -> Vec<Reading> {
        let mut sources: Vec<_> = self.sources.iter().map(|source| source.open(threads)).collect();
        let source = if sources.len() == 1 { sources.remove(0) } else { pipeln::concat(sources) };
        let trunk = self.trunk.attach(source, self.is_ordered(), ledger);
        let mut stages = match &self.crown {
            Some(fork) => fork.open(trunk, false, ledger),
            None => vec![trunk],
        };
        let stop = CancellationToken::new();
        if self.upset == Upset::Drain {
            let last = stages.pop().unwrap();
            stages.push(last.stop_on(stop.clone().cancelled_owned()));
        }
        let limits = ledger.limits.clone();
        threads.spawn(move || interfere(self.upset, self.pause, &stop, &limits));
        let read = |(reader, stage): (&'a Reader, _)| threads.spawn(move || reader.read(stage));
        let readers: Vec<_> = self.readers.iter().zip(stages).map(read).collect();
        readers.into_iter().map(|reader| reader.join().unwrap()).collect()
    }

    fn judge(&self, readings: &[Reading], record: &Record) {
        let branch = |at: usize| self.crown.as_ref().map(|fork| &fork.branches[at]);
        let mut stopped = true;
        for (at, reading) in readings.iter().enumerate() {
            stopped &=
                reading.stopped || branch(at).is_some_and(|own| own.stopped_upstream(record));
            if let Some(error) = &reading.error {
                let may_raise = |chain: &Chain| chain.may_raise(error, record);
                let fits = may_raise(&self.trunk) || branch(at).is_some_and(may_raise);
                assert!(fits, "no step should have raised {error:?}");
            }
        }
        let items = self.sources.iter().flat_map(|source| source.due(self.upset == Upset::Drain));
        let input = Expected { items: items.collect(), in_order: true };
        let trunk =
            self.trunk.expect(input, Setting { record, ordered: self.is_ordered(), stopped });
        for (at, &Reading { ref results, stopped, .. }) in readings.iter().enumerate() {
            let setting = Setting { record, ordered: false, stopped };
            let own = self.crown.as_ref().map(|fork| fork.expect_of(at, &trunk, setting));
            own.as_ref().unwrap_or(&trunk).assert_met_by(results, stopped);
        }
    }
}

impl Reader {
    fn read(self, stage: Stage<u64>) -> Reading {
        let (most, pause) = self.leaves.unwrap_or((usize::MAX, Duration::ZERO));
        let block = |stage: Stage<u64>| {
            let mut results = stage.into_iter();
            let mut lulls = self.lull.before_each();
            let read =
                results.by_ref().take(most).inspect(|_| std::thread::sleep(lulls())).collect();
            std::thread::sleep(pause);
            read
        };
        let on = |runtime: &mut Builder, mut stage: Stage<u64>| {
            runtime.enable_all().build().unwrap().block_on(async move {
                let mut lulls = self.lull.before_each();
                let read = stage.by_ref().take(most).then(|id| after(lulls(), id)).collect().await;
                tokio::time::sleep(pause).await;
                read
            })
        };
        let mut read: Vec<_> = match self.manner {
            Manner::Wait if self.leaves.is_none() => match stage.wait() {
                Ok(all) => all.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            },
            Manner::Loop => block(stage),
            Manner::Wait => block(stage.start()),
            Manner::Late => block(stage.start() | sync::map(|id: u64| id)),
            Manner::CurrentThread => on(&mut Builder::new_current_thread(), stage),
            Manner::MultiThread => on(Builder::new_multi_thread().worker_threads(2), stage),
        };
        let error = read.pop_if(|last| last.is_err()).and_then(Result::err);
        let stopped = error.is_some() || read.len() == most;
        let results = read.into_iter().map(|id| id.expect("an error is the last")).collect();
        Reading { results, error, stopped }
    }
}

fn interfere(upset: Upset, pause: Duration, stop: &CancellationToken, limits: &[Limit]) {
    if upset != Upset::None {
        std::thread::sleep(pause);
        stop.cancel();
    }
    if upset == Upset::Pause {
        limits.iter().for_each(|limit| limit.pause_for(pause));
    }
    #[cfg(target_os = "linux")]
    if upset == Upset::Kill {
        fastrand::choice(crate::census::children())
            .into_iter()
            .for_each(crate::common::processes::kill);
    }
}
