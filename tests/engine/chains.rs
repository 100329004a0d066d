//! Chains of cheap `thread` steps, whose items move in large batches.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use pipeln::{Step, prelude::*};

use crate::common::*;

const ITEMS: u64 = 200_000;

/// A step, and the most calls that it has had at once.
fn counting(workers: usize) -> (Step<u64, u64>, Arc<AtomicUsize>) {
    let (now, most) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let theirs = most.clone();
    let step = thread::map(move |x: u64| {
        theirs.fetch_max(now.fetch_add(1, SeqCst) + 1, SeqCst);
        now.fetch_sub(1, SeqCst);
        x + 1
    });
    (step.workers(workers).boxed(), most)
}

watched! {
    fn counts_order_and_reports_stay_with_each_step() {
        let [(a, most_a), (b, most_b), (c, most_c)] = [2, 1, 3].map(counting);
        let stage = (0..ITEMS) | a | b | thread::filter(|x: &u64| x.is_multiple_of(2)) | c | sync::ordered();
        let monitor = stage.monitor();
        assert!(stage.wait().unwrap().into_iter().eq((0..ITEMS).step_by(2).map(|x| x + 3)));
        assert!(most_a.load(SeqCst) <= 2 && most_b.load(SeqCst) == 1 && most_c.load(SeqCst) <= 3);
        let report = monitor.report();
        let made: Vec<_> = report.steps().iter().filter(|step| step.name().starts_with("thread")).map(|step| step.items_out()).collect();
        assert_eq!(made, [ITEMS, ITEMS, ITEMS / 2, ITEMS / 2]);
    }

    fn an_error_names_its_own_step_and_item() {
        let stage = (0..ITEMS)
            | thread::map(|x: u64| x)
            | thread::try_map(|x: u64| if x == ITEMS - 9 { Err("no") } else { Ok(x) }).name("middle")
            | thread::map(|x: u64| x);
        let error = stage.wait().unwrap_err();
        assert_eq!((error.step(), error.position()), (Some("middle"), Some(ITEMS - 9)));
    }

    fn a_step_that_turns_to_blocking_still_runs_beside_its_neighbours() {
        let (before, after) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
        let note = |latest: Arc<AtomicU64>| thread::map(move |x: u64| { latest.fetch_max(x, SeqCst); x });
        let (first, last) = (note(before.clone()), note(after.clone()));
        let blocking = thread::map(move |x: u64| {
            if x % 40_000 == 20_000 {
                eventually("both neighbours move on", || before.load(SeqCst) > x && after.load(SeqCst) == x - 1);
            }
            x
        });
        assert_eq!(((0..ITEMS) | first | blocking | last).wait().unwrap().len() as u64, ITEMS);
    }
}
