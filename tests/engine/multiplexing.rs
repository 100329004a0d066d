//! A `task` step runs many items in one task, and nothing shows it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pipeln::{ErrorKind, prelude::*};
use tokio::sync::Barrier;
use tokio_util::sync::CancellationToken;

use crate::common::*;

watched! {
    fn exactly_as_many_run_at_once_as_there_are_workers() {
        for workers in [3, 64, 2_001] {
            let (running, all_in) = (Arc::new(AtomicUsize::new(0)), Arc::new(Barrier::new(workers)));
            let step = task::map(async move |x: usize| {
                assert!(running.fetch_add(1, SeqCst) < workers);
                all_in.wait().await;
                running.fetch_sub(1, SeqCst);
                x
            });
            let results = on_two_threads((0..5 * workers) | step.workers(workers) | sync::ordered());
            assert!(results.unwrap().into_iter().eq(0..5 * workers));
        }
    }

    fn an_item_that_blocks_holds_up_no_neighbour() {
        for blocks_after_waiting in [false, true] {
            let done = Arc::new(AtomicUsize::new(0));
            let step = task::map(async move |x: usize| {
                if x != 500 || blocks_after_waiting {
                    tokio::time::sleep(ms(1)).await;
                }
                if x == 500 {
                    eventually("all the others end", || done.load(SeqCst) == 1_999);
                }
                done.fetch_add(1, SeqCst)
            });
            let stage = (0..2_000) | step.workers(100);
            assert_eq!(on_two_threads(stage).unwrap().len(), 2_000);
        }
    }

    fn an_item_that_blocks_times_out_alone() {
        let step = task::map(async |x: u64| {
            tokio::time::sleep(ms(5)).await;
            if x == 50 {
                std::thread::sleep(ms(2_500));
            }
            x
        });
        let results = on_two_threads((0..400) | step.workers(64).timeout(ms(1_000)).skip_errors());
        assert!(sorted(results.unwrap()).into_iter().eq((0..400).filter(|x| *x != 50)));
    }

    fn cancel_on_awaits_the_futures_and_a_drop_then_ends_them() {
        for dropped in [false, true] {
            let (cancel, go, count) = (CancellationToken::new(), CancellationToken::new(), Arc::new(AtomicUsize::new(0)));
            let (theirs, counted) = (go.clone(), count.clone());
            let step = task::each(async move |_: u64| {
                counted.fetch_add(1, SeqCst);
                theirs.cancelled().await;
                counted.fetch_add(1_000, SeqCst);
            });
            let stage = ((0..) | step.workers(100)).cancel_on(cancel.clone().cancelled_owned()).start();
            eventually("all run", || count.load(SeqCst) == 100);
            cancel.cancel();
            std::thread::sleep(ms(1_000));
            if dropped {
                drop(stage);
                eventually("the futures are dropped", || Arc::strong_count(&count) == 1);
            } else {
                go.cancel();
                assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::Cancelled);
                assert_eq!(count.load(SeqCst), 100_100);
            }
        }
    }
}
