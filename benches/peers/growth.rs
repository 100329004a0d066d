//! How the time and the memory of whole jobs grow with their size.

use std::collections::HashSet;

use pipeln::{Limit, prelude::*};

use crate::jobs::{serve, walk};
use crate::memory::{measure, report};
use crate::table::{Table, quantile, show_number};
use crate::work::*;

const FEW: u64 = 200_000;

/// What there are `n` of, the job, and what it must give.
type Job = (&'static str, fn(u64) -> u64, fn(u64) -> u64);

const JOBS: [Job; 6] = [
    ("keys of `unique_by`", |n| read((0..n) | flow::unique_by(|x: &u64| *x)).count() as u64, |n| n),
    ("keys of a plain `HashSet`", in_a_set, |n| n),
    ("keys of `batch`", batches, |n| sum(0..n)),
    ("keys of `limit_by`", limited, |n| sum(0..n)),
    ("nodes of `recurse`", walk, |n| sum((1..=n).map(work::<MICRO_1>))),
    ("calls of a `service`", serve, |n| sum((0..n).map(work::<NONE>))),
];

fn in_a_set(n: u64) -> u64 {
    let mut seen = HashSet::new();
    (0..n).filter(|&x| seen.insert(x)).count() as u64
}

fn batches(n: u64) -> u64 {
    sum(read((0..n) | flow::batch(4).key_by(|x| x / 4) | flow::flatten()))
}

fn limited(n: u64) -> u64 {
    let step = thread::map(|x: u64| x).workers(WORKERS);
    sum(read((0..n) | step.limit_by(&Limit::concurrent(1), |x| *x)))
}

pub(crate) fn job(name: &str, count: &str) {
    let (_, run, expected) = JOBS.into_iter().find(|job| job.0 == name).expect("a job");
    let n = count.parse().expect("a count");
    let expected = expected(n);
    report(|| assert_eq!(run(n), expected));
}

pub(crate) fn run(table: &mut Table) {
    if !table.wants("job: growth") {
        return;
    }
    for (name, ..) in JOBS {
        let [few, many] = [FEW, 10 * FEW].map(|n| {
            let run = |_| measure(child(&["growth", name, &n.to_string()]));
            let (times, peaks) = (0..5).map(run).unzip();
            (quantile(times, 0.5), quantile(peaks, 0.5))
        });
        let [times, from, to] = [many.0 / few.0, few.1, many.1].map(show_number);
        table.note(format!(
            "Ten times the {name}, from {FEW}, take {times} times as long, and {to} MiB for {from}."
        ));
    }
}
