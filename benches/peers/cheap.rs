//! Items of a microsecond: from an iterator, and under limits that are never reached.

use std::hint::black_box;

use orx_parallel::{IterIntoParIter, Par};
use pipeln::{Limit, Step, kind, prelude::*};

use crate::table::{Case, Table, only, settings};
use crate::work::*;

fn step() -> Step<u64, u64, kind::Thread> {
    thread::map(work::<MICRO_1>).workers(WORKERS)
}

fn thrice(x: u64) -> u64 {
    work::<MICRO_1>(work::<MICRO_1>(work::<MICRO_1>(x)))
}

/// An iterator that neither side can split or see through.
fn items(n: u64) -> impl Iterator<Item = u64> + Send {
    (0..n).map(black_box)
}

pub(crate) fn run(table: &mut Table) {
    for (name, steps, f) in [
        ("1 µs from an iterator, one step", 1, work::<MICRO_1> as fn(u64) -> u64),
        ("1 µs from an iterator, three steps", 3, thrice),
    ] {
        let ours =
            |n| sum(read((0..steps).fold(pipeln::from_iter(items(n)), |stage, _| stage | step())));
        let orx = |chunk, n| {
            let results = items(n).iter_into_par().num_threads(WORKERS).chunk_size(chunk).map(f);
            results.reduce(u64::wrapping_add).unwrap_or(0)
        };
        let case = Case::new(name, "orx-parallel").floor(0.95).aim(1.0);
        table.race(case, |n| sum((0..n).map(f)), ours, settings([0usize, 64, 1024], orx));
    }

    let expected = |n| sum((0..n).map(work::<MICRO_1>));
    let free = |n| sum(read((0..n) | step()));
    let limited = |n| sum(read((0..n) | step().limit(&Limit::concurrent(100))));
    let case = Case::new("1 µs under `Limit::concurrent`", "no limit").floor(0.7).aim(0.9);
    table.race(case, expected, limited, only(free));
    let keyed = |n| {
        sum(read((0..n) | step().limit_by(&Limit::concurrent(2), |x| (work::<1>(*x) >> 32) % 1000)))
    };
    let case = Case::new("1 µs under `limit_by`, 1,000 keys", "no limit").floor(0.5).aim(0.8);
    table.race(case, expected, keyed, only(free));
}
