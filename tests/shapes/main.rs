//! Merges, branches, the `flow` steps, live sources, keys, limits and `serial()`.
#![allow(clippy::redundant_closure, reason = "`f!` needs a closure, to make it async")]

#[path = "../common/mod.rs"]
mod common;

mod batches;
mod cycles;
mod gathering;
mod lines;
mod live;
mod lost_folds;
mod lulls;
mod neglect;
mod property;
mod serving;
mod sharing;

use common::{all_kinds, suite, worker_kinds};
use pipeln::{ErrorKind, Stage};

all_kinds!(branches, "branches.rs");
all_kinds!(chains, "chains.rs");
all_kinds!(flows, "flows.rs");
all_kinds!(folds, "folds.rs");
all_kinds!(limits, "limits.rs");
all_kinds!(recursion, "recursion.rs");
all_kinds!(results, "results.rs");
all_kinds!(services, "services.rs");
all_kinds!(serial, "serial.rs");
all_kinds!(zips, "zips.rs");
worker_kinds!(keys, "keys.rs");

/// The message of the `Config` error that `stage` must give.
#[track_caller]
fn refusal<T: Send + std::fmt::Debug + 'static>(stage: Stage<T>) -> String {
    let error = stage.wait().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    error.to_string()
}

/// Reads the stages at the same time, each on a thread of its own.
fn together<T: Send + 'static, const N: usize>(
    stages: [Stage<T>; N],
) -> [pipeln::Result<Vec<T>>; N] {
    stages.map(|stage| std::thread::spawn(|| stage.wait())).map(|reader| reader.join().unwrap())
}

/// Passes an item on, unless it is `BAD`.
fn unless<const BAD: u64>(x: u64) -> Result<u64, String> {
    if x == BAD { Err(format!("{x} is bad")) } else { Ok(x) }
}
