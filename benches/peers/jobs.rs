//! Whole jobs: a count by key, a walk of a tree and a service.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Instant;

use pipeln::prelude::*;
use rayon::prelude::*;

use crate::table::{Case, Table, only};
use crate::work::*;

const WORDS: usize = 2_000_000;
const KEYS: u64 = 5_000;
const NODES: u64 = 1_000_000;
const CALLERS: u64 = 64;

type Counts = HashMap<String, u64>;

fn count(counts: &mut Counts, word: String) {
    *counts.entry(word).or_default() += 1;
}

fn merge(mut all: Counts, part: Counts) -> Counts {
    part.into_iter().for_each(|(word, count)| *all.entry(word).or_default() += count);
    all
}

fn words(keys: u64) -> Vec<String> {
    (0..WORDS as u64).map(|n| format!("word{}", work::<NONE>(n) % keys)).collect()
}

fn count_with_pipeln(words: Vec<String>) -> Counts {
    let parts = words | thread::fold(Counts::new, count).workers(WORKERS);
    (parts | flow::fold(Counts::new(), merge)).single().wait().expect("no item fails")
}

fn count_with_rayon(words: Vec<String>, least: usize) -> Counts {
    let parts = words.into_par_iter().with_min_len(least).fold(Counts::new, |mut counts, word| {
        count(&mut counts, word);
        counts
    });
    parts.reduce(Counts::new, merge)
}

/// The nodes `1..=nodes` of a binary tree, each found from its parent.
pub(crate) fn walk(nodes: u64) -> u64 {
    let visit = move |n: u64| (work::<MICRO_1>(n), 2 * n..(2 * n + 2).min(nodes + 1));
    sum(read([1] | flow::recurse(thread::map(visit).workers(WORKERS))))
}

/// Each of the callers makes its share of the calls, one after the other.
fn call<Fut: Future<Output = u64> + Send>(
    calls: u64,
    call: impl Fn(u64) -> Fut + Clone + Send + 'static,
) -> u64 {
    let callers = (0..CALLERS).map(|first| {
        let call = call.clone();
        RUNTIME.spawn(async move {
            let mut total = 0u64;
            for x in (first..calls).step_by(CALLERS as usize) {
                total = total.wrapping_add(call(x).await);
            }
            total
        })
    });
    let totals = RUNTIME.block_on(futures::future::join_all(callers));
    sum(totals.into_iter().map(|total| total.expect("no panic")))
}

pub(crate) fn serve(calls: u64) -> u64 {
    let service = pipeln::service(thread::map(work::<NONE>).workers(WORKERS));
    call(calls, move |x| {
        let answer = service.call(x);
        async { answer.await.expect("no item fails") }
    })
}

/// The seconds that `run` takes, once it has given what is expected.
fn timed<R: PartialEq>(expected: &R, run: impl FnOnce() -> R) -> f64 {
    let started = Instant::now();
    let result = run();
    let seconds = started.elapsed().as_secs_f64();
    assert!(result == *expected, "a wrong result");
    seconds
}

pub(crate) fn run(table: &mut Table) {
    let case = Case::new("job: count by key with `thread::fold`", "rayon's `fold` and `reduce`");
    if table.wants(&format!("{} {}", case.ours, case.peer)) {
        let all = words(KEYS);
        let expected = count_with_rayon(all.clone(), usize::MAX);
        let time = |count: &dyn Fn(Vec<String>) -> Counts| {
            let words = all.clone();
            let count_and_settle = || {
                let counts = count(words);
                // glibc merges the freed words at the next large request. Each side pays for that.
                drop(black_box(Vec::<u8>::with_capacity(64 << 10)));
                counts
            };
            timed(&expected, count_and_settle) / WORDS as f64
        };
        let rayon = |least| time(&|words| count_with_rayon(words, least));
        let tried = [1, WORDS / 16, WORDS / 2].map(|least| (rayon(least).min(rayon(least)), least));
        let (_, best) = tried.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("a setting");
        table.pair(case.floor(0.85).aim(1.0), 9, || time(&count_with_pipeln), || rayon(best));
    }

    let case = Case::new("job: `recurse` over a tree, 1 µs", "the same work as a flat range");
    if table.wants(&format!("{} {}", case.ours, case.peer)) {
        let flat = || sum(read((1..=NODES) | thread::map(work::<MICRO_1>).workers(WORKERS)));
        let expected = sum((1..=NODES).map(work::<MICRO_1>));
        let each = |run: &dyn Fn() -> u64| timed(&expected, run) / NODES as f64;
        table.pair(case.floor(0.7).aim(0.9), 5, || each(&|| walk(NODES)), || each(&flat));
    }

    let spawn_blocking = |x| async move {
        tokio::task::spawn_blocking(move || work::<NONE>(x)).await.expect("no panic")
    };
    table.race(
        Case::new("job: `service`, 64 callers", "`spawn_blocking` for each call")
            .floor(1.0)
            .aim(3.0),
        |calls| sum((0..calls).map(work::<NONE>)),
        serve,
        only(|calls| call(calls, spawn_blocking)),
    );
}
