//! What only a step with workers does: overtaking, running ahead, and staying inside its bounds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pipeln::{ErrorKind, Step, prelude::*};

use super::*;
use crate::common::*;
use crate::support::*;

/// An endless source, and how many items have been taken from it.
fn counted() -> (Stage<u64>, Arc<AtomicU64>) {
    let taken = Arc::new(AtomicU64::new(0));
    let theirs = taken.clone();
    (pipeln::from_iter(std::iter::repeat_with(move || theirs.fetch_add(1, SeqCst))), taken)
}

/// The item 0 waits until the log says "go", and then fails if it also says "fail".
fn held_at_zero(job: &Job, maxsize: Option<usize>) -> Step<u64, u64> {
    let step = k::with(job.log.clone()).try_map(f!(|log, x: u64| {
        until!(log, "go", usize::from(x == 0));
        if x == 0 && log.count("fail") > 0 { Err("told to") } else { Ok(note(log, x)) }
    }));
    let step = step.workers(2).checkpoint(&job.path, KEY);
    maxsize.into_iter().fold(step, Step::maxsize).boxed()
}

watched! {
    fn a_slow_item_holds_back_neither_stored_nor_new_results() {
        let job = Job::with((1..200).step_by(2), |x| x);
        let mut results = ((0..200) | held_at_zero(&job, None)).into_iter().map(Result::unwrap);
        assert!(sorted(results.by_ref().take(199).collect()).into_iter().eq(1..200));
        job.log.add("go");
        assert!(results.eq([0]));
    }

    fn stored_items_leave_stop_on_no_more_to_finish() {
        let (job, stop) = (Job::with(0..5_000, |x| x), tokio_util::sync::CancellationToken::new());
        let step = k::with(job.log.clone()).map(f!(|log, x: u64| {
            log.add("began");
            until!(log, "go", 1);
            nap!(5);
            x
        }));
        let stage = ((0..) | step.workers(2).checkpoint(&job.path, KEY)).stop_on(stop.clone().cancelled_owned());
        let reader = std::thread::spawn(|| stage.wait());
        eventually("an item begins", || job.log.count("began") > 0);
        stop.cancel();
        std::thread::sleep(ms(100));
        job.log.add("go");
        let results = sorted(reader.join().unwrap().unwrap());
        assert!(job.log.count("began") <= 8, "{}", job.log.count("began"));
        assert!(results.into_iter().eq(0..5_000 + job.log.count("began") as u64));
    }

    fn results_are_stored_while_the_reader_is_away() {
        let job = Job::new();
        let step = k::map(f!(|x: u64| x)).maxsize(20).checkpoint(&job.path, KEY);
        let stage = ((0..20) | step).start();
        job.comes_to_hold(20);
        assert_eq!(stage.wait().unwrap().len(), 20);
    }

    fn maxsize_bounds_stored_and_new_items_alike() {
        for (stored, maxsize) in [(0, 0), (0, 6), (300, 0), (300, 6), (100, 6)] {
            let (job, (source, taken)) = (Job::with(0..stored, |x| x), counted());
            let step = k::map(f!(|x: u64| x)).workers(2).maxsize(maxsize);
            let results = (source | step.checkpoint(&job.path, KEY)).into_iter();
            for (read, result) in (1..=150).zip(results) {
                result.unwrap();
                let bound = read + maxsize as u64 + 2;
                if read % 50 == 0 {
                    eventually("the step fills up", || taken.load(SeqCst) + 2 >= bound);
                }
                // The source holds one more.
                assert!(taken.load(SeqCst) <= bound + 1, "{taken:?} > {bound} + 1");
            }
        }
    }

    fn ordered_stays_bounded_behind_a_slow_item() {
        for (maxsize, bound) in [(Some(6), 9), (None, 10_000)] {
            let (job, (source, taken)) = (Job::with(1..12_000, |x| x), counted());
            let stage = (source | held_at_zero(&job, maxsize) | k::ordered()).start();
            let full = maxsize.map_or(4096, |_| 8);
            eventually("the step fills up", || taken.load(SeqCst) >= full);
            // A run of its own gives the step time in which to overfill.
            Job::with(0..3000, |x| x);
            assert!(taken.load(SeqCst) <= bound, "{taken:?}");
            job.log.add("go");
            assert!(stage.into_iter().map(Result::unwrap).take(5000).eq(0..5000));
        }
    }

    fn results_that_wait_for_their_turn_are_stored_after_an_error() {
        let job = Job::new();
        let stage = ((0..6) | held_at_zero(&job, Some(8)) | k::ordered()).start();
        eventually("the others run", || job.log.lines().len() == 5);
        job.log.add("fail");
        job.log.add("go");
        assert_error(stage.wait(), ErrorKind::Failed, &["told to"]);
        // The last may have been logged, and not have finished.
        eventually("they are stored", || job.stored() >= 4);
    }
}
