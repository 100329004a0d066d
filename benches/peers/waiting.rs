//! Items that wait: uneven requests in order, and very many futures at once.

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use futures_buffered::BufferedStreamExt;
use pipeln::{Step, prelude::*};

use crate::table::{Case, Table, settings};
use crate::work::*;

const FUTURES: u64 = 200_000;

pub(crate) fn run(table: &mut Table) {
    let request = task::map(async |x| {
        tokio::time::sleep(latency(x)).await;
        x
    });
    stragglers(
        table,
        "`ordered()` after 64 `task` workers, uneven",
        request.workers(64).boxed(),
        20_000,
    );
    let request = thread::map(|x| {
        std::thread::sleep(latency(x));
        x
    });
    stragglers(
        table,
        "`ordered()` after 8 `thread` workers, uneven",
        request.workers(8).boxed(),
        3_000,
    );

    let case =
        Case::new("10,000 futures at once, sleeping 1 ms", "futures-buffered").floor(0.7).aim(1.2);
    many(table, case, 10_000, sleep);
    let case =
        Case::new("10,000 futures at once, yielding", "futures-buffered").floor(0.5).aim(1.0);
    many(table, case, 10_000, yield_once);
    let case = Case::new("64 futures at once, yielding", "`buffer_unordered`").floor(1.0).aim(1.5);
    many(table, case, 64, yield_once);
}

/// 2 ms, and 100 ms for one item in fifty.
fn latency(x: u64) -> Duration {
    Duration::from_millis(if (work::<1>(x + 1) >> 32).is_multiple_of(50) { 100 } else { 2 })
}

fn stragglers(table: &mut Table, name: &'static str, step: Step<u64, u64>, n: u64) {
    if !table.wants(name) {
        return;
    }
    let time = |stage: Stage<u64>, check: fn(Vec<u64>) -> u64| {
        let started = Instant::now();
        assert_eq!(check(read(stage).collect()), check((0..n).collect()), "a wrong result");
        started.elapsed().as_secs_f64() / n as f64
    };
    let ordered = || time((0..n) | step.clone() | sync::ordered(), sequence);
    let case = Case::new(name, "the same, unordered").floor(0.8).aim(0.95);
    table.pair(case, 3, ordered, || time((0..n) | step.clone(), sum));
}

async fn sleep(x: u64) -> u64 {
    tokio::time::sleep(Duration::from_millis(1)).await;
    x
}

async fn yield_once(x: u64) -> u64 {
    tokio::task::yield_now().await;
    x
}

fn many<Fut: Future<Output = u64> + Send + 'static>(
    table: &mut Table,
    case: Case,
    at_once: usize,
    f: fn(u64) -> Fut,
) {
    if !table.wants(case.ours) {
        return;
    }
    let time = |run: &dyn Fn(u64) -> u64| {
        let started = Instant::now();
        assert_eq!(run(FUTURES), sum(0..FUTURES), "a wrong result");
        started.elapsed().as_secs_f64() / FUTURES as f64
    };
    let peer = |as_task, n| {
        let futures = stream::iter(0..n).map(f);
        let all = async move {
            match case.peer {
                "futures-buffered" => sum_stream(futures.buffered_unordered(at_once)).await,
                _ => sum_stream(futures.buffer_unordered(at_once)).await,
            }
        };
        if as_task { in_task(all) } else { RUNTIME.block_on(all) }
    };
    let peers =
        settings([true, false], peer).into_iter().map(|peer| (time(&peer).min(time(&peer)), peer));
    let (_, best) = peers.min_by(|a, b| a.0.total_cmp(&b.0)).expect("a peer");
    let ours = |n| in_task(sum_stage((0..n) | task::map(f).workers(at_once)));
    table.pair(case, 9, || time(&ours), || time(&best));
}
