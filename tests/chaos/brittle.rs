//! A stretch of the pipeline whose items panic when they are dropped.

use fastrand::Rng;
use pipeln::prelude::*;
use pipeln::{Error, ErrorKind, Step};
use serde::{Deserialize, Serialize};

use crate::ledger::{Expected, Ledger, Record, mix};
use crate::piece::{Piece, Setting};

const BROKEN: &str = "a brittle item was dropped";

#[derive(Clone, Serialize, Deserialize)]
struct Item {
    id: u64,
    /// A copy that was decoded is sound.
    #[serde(skip)]
    armed: bool,
}

impl Drop for Item {
    fn drop(&mut self) {
        if self.armed && !std::thread::panicking() {
            // Without the panic hook, which would print each one.
            std::panic::resume_unwind(Box::new(BROKEN));
        }
    }
}

fn disarm(mut item: Item) -> u64 {
    item.armed = false;
    item.id
}

#[derive(Clone, Copy, Debug)]
enum Through {
    // These only move their items, so none is dropped unless the pipeline stops.
    Thread,
    Task,
    Batch,
    Route,
    Recurse,
    // These drop an item, or a copy of it, once it has been used.
    Process,
    /// Three in a row, which hand their items on encoded.
    Processes,
    Retry,
    Results,
    Zip,
    #[cfg(feature = "checkpoint")]
    Checkpoint,
}

#[derive(Debug)]
pub struct Brittle {
    number: u64,
    through: Through,
    /// One item in this many is armed.
    odds: u64,
}

impl Brittle {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        use Through::*;

        let all = [Thread, Task, Batch, Route, Recurse, Process, Processes, Retry, Results, Zip];
        let through = match rng.choice(all).unwrap() {
            #[cfg(feature = "checkpoint")]
            Process if rng.bool() => Checkpoint,
            through => through,
        };
        let mut piece = Self { number: rng.u32(..).into(), through, odds: 1 };
        if piece.drops() {
            piece.odds = 2 * items + 1;
        }
        piece
    }

    fn drops(&self) -> bool {
        use Through::*;
        !matches!(self.through, Thread | Task | Batch | Route | Recurse)
    }
}

impl Piece for Brittle {
    #[cfg_attr(not(feature = "checkpoint"), allow(unused_variables))]
    fn attach(&self, stage: Stage<u64>, _: bool, ledger: &Ledger) -> Stage<u64> {
        let Self { number, odds, .. } = *self;
        let stage =
            stage | sync::map(move |id| Item { id, armed: mix(number, id).is_multiple_of(odds) });
        let (on_thread, in_process) =
            (thread::map(|item: Item| item), process::map(|item: Item| item));
        let step: Step<Item, Item> = match self.through {
            Through::Thread => on_thread.boxed(),
            Through::Task => task::map(async |item| item).boxed(),
            Through::Batch => flow::batch(7) | flow::flatten(),
            Through::Route => return pipeln::concat(stage.route_n(1, |_| 0)) | sync::map(disarm),
            Through::Recurse => flow::recurse(on_thread | sync::map(|item| (item, None))).boxed(),
            Through::Process => in_process.boxed(),
            Through::Processes => in_process.clone() | in_process.clone() | in_process,
            Through::Retry => on_thread.retry(1).boxed(),
            Through::Results => on_thread.results() | sync::try_map(|result| result),
            Through::Zip => flow::zip(on_thread, sync::map(drop)) | sync::map(|(item, ())| item),
            #[cfg(feature = "checkpoint")]
            Through::Checkpoint => in_process.checkpoint(ledger.file(number), "key").boxed(),
        };
        stage | step | sync::map(disarm)
    }

    fn expect(&self, input: Expected, _: Setting<'_>) -> Expected {
        input
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        let broke = error.kind() == ErrorKind::Panicked && error.to_string().ends_with(BROKEN);
        self.drops() && (broke || record.killed && error.kind() == ErrorKind::Crashed)
    }
}
