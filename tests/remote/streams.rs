//! Items with many results: what holds them back, and what happens when they must run again.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::Job;

use crate::common::{Log, eventually, ms, watched};
use crate::support::*;

/// Gives this many blocks, each with its number.
const BLOCKS: Job<u64, (u64, String)> = Job::new("blocks");
const BLOCK: usize = 256 << 10;

fn blocks(count: u64) -> impl Iterator<Item = (u64, String)> {
    (0..count).map(|n| (n, "x".repeat(BLOCK)))
}

/// Reads `Some`, and fails on `None`.
#[derive(Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "Option<u64>")]
struct Readable(u64);

impl TryFrom<Option<u64>> for Readable {
    type Error = &'static str;

    fn try_from(value: Option<u64>) -> Result<Self, Self::Error> {
        value.map(Self).ok_or("none")
    }
}

/// Reads three results from a worker that is then lost, and the rest from one that gives `again`.
fn change_workers(again: std::ops::Range<u64>) -> pipeln::Result<Vec<u64>> {
    let server = Server::start();
    let (cluster, (log, _folder)) = (server.connect_with(lease(600)), Log::new());
    let stalling = thread::flat_map(|(log, _): (Log, u64)| {
        (0..).inspect(move |&n| {
            if n == 3 {
                await_line(&log, "never")
            }
        })
    });
    let first = Worker::start(cluster.serve(LOGGED, stalling));
    let mut results = (logged(&log, [0]) | cluster.step(LOGGED)).into_iter();
    let early: Vec<_> = results.by_ref().take(3).collect();

    drop(first);
    let step = sync::flat_map(move |_: (Log, u64)| again.clone());
    let _second = Worker::start(cluster.serve(LOGGED, step));
    early.into_iter().chain(results).collect()
}

watched! {
    fn a_second_run_adds_only_the_results_that_were_missing() {
        assert_eq!(change_workers(0..6).unwrap(), [0, 1, 2, 3, 4, 5]);
    }

    fn a_second_run_with_other_results_is_an_error() {
        assert_error(change_workers(1..7), ErrorKind::Failed, "did not repeat the results");
        assert_error(change_workers(0..2), ErrorKind::Failed, "did not repeat the results");
    }

    fn a_withdrawn_item_stops_on_its_worker_while_its_pipeline_goes_on() {
        let server = Server::start();
        let (cluster, (log, _folder)) = (server.connect_with(lease(600)), Log::new());
        // The first result of item 0 cannot be read, which makes the pipeline give the item up.
        let step = thread::flat_map(|(log, x): (Log, u64)| {
            (0..if x == 0 { u64::MAX } else { 1 }).map(move |n| {
                log.add(x);
                std::thread::sleep(ms(if n == 0 { 0 } else { 300 }));
                (x > 0).then_some(x)
            })
        });
        let _worker = Worker::start(cluster.serve(Job::new("logged"), step));
        let step = cluster.step(Job::<_, Readable>::new("logged")).skip_errors();
        assert_eq!((logged(&log, [0, 1]) | step).wait().unwrap(), [Readable(1)]);
        assert!(log.count("0") <= 3, "{:?}", log.lines());
    }

    fn a_reader_that_pauses_holds_an_endless_item_back() {
        let server = Server::start();
        let (cluster, made) = (server.connect(), Arc::new(AtomicU64::new(0)));
        let counter = made.clone();
        let step = thread::flat_map(move |count: u64| {
            let counter = counter.clone();
            blocks(count).inspect(move |_| _ = counter.fetch_add(1, SeqCst))
        });
        let _worker = Worker::start(cluster.serve(BLOCKS, step.maxsize(2)));
        let stage = ([u64::MAX] | cluster.step(BLOCKS).maxsize(2)).start();

        eventually("16 MiB are made", || made.load(SeqCst) >= 64);
        // Time for a worker that is not held back to show it.
        std::thread::sleep(ms(1000));
        assert!(made.load(SeqCst) < 90, "{made:?}");
        let numbers = stage.into_iter().take(200).map(|result| result.unwrap().0);
        assert!(numbers.eq(0..200));
        assert!(made.load(SeqCst) < 290, "it ran again: {made:?}");
    }

    fn a_reader_that_pauses_does_not_block_other_pipelines() {
        let server = Server::start();
        let cluster = server.connect_with(lease(1));
        let _worker = Worker::start(cluster.serve(BLOCKS, thread::flat_map(blocks)));
        let mut paused = ([120] | cluster.step(BLOCKS).maxsize(0)).into_iter();
        paused.next().unwrap().unwrap();

        assert_eq!(([2] | cluster.step(BLOCKS)).wait().unwrap().len(), 2);
        assert!(paused.map(|result| result.unwrap().0).eq(1..120));
    }

    fn an_item_that_waits_its_turn_makes_way_for_the_one_before_it() {
        let server = Server::start();
        let cluster = server.connect();
        // The first item is retried, so the one worker has the second by the time that it is back.
        let step = thread::with(true).try_flat_map(|fresh, count: u64| {
            let refused = count == 2 && std::mem::take(fresh);
            if refused { Err("not yet") } else { Ok(blocks(count).map(Ok::<_, String>)) }
        });
        let _worker = Worker::start(cluster.serve(BLOCKS, step));
        let step = cluster.step(BLOCKS).workers(2).retry(1).backoff(ms(200), ms(200));
        let stage = [2, 120] | step | sync::map(|(n, _): (u64, String)| n) | sync::ordered();
        assert_eq!(stage.wait().unwrap(), Vec::from_iter((0..2).chain(0..120)));
    }
}
