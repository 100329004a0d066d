//! A task that computes or blocks holds up nothing that the runtime's other threads could do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use futures::StreamExt;
use pipeln::prelude::*;
use tokio::runtime::Builder;

use crate::common::*;

/// A step with room for one item, and a function that blocks until that step has begun the item
/// after the given one.
fn counting() -> (Stage<usize>, impl Fn(usize) + Clone + Send + Sync) {
    let begun = Arc::new(AtomicUsize::new(0));
    let counted = begun.clone();
    let count = task::map(async move |_: usize| counted.fetch_add(1, SeqCst));
    let block =
        move |x: usize| eventually("the next item begins", || begun.load(SeqCst) > (x + 1).min(49));
    ((0..50) | count.maxsize(0), block)
}

watched! {
    fn timers_go_on_while_an_item_blocks() {
        for _ in 0..10 {
            let rang = Arc::new(AtomicBool::new(false));
            let step = task::each(async move |blocks: bool| {
                // The thread that this timer wakes is the one that was waiting for timers.
                tokio::time::sleep(ms(if blocks { 10 } else { 30 })).await;
                if blocks {
                    eventually("the other timer ends", || rang.load(SeqCst));
                }
                rang.store(true, SeqCst);
            });
            on_two_threads([true, false] | step.workers(2)).unwrap();
        }
    }

    fn the_step_before_goes_on_while_an_item_blocks() {
        let (stage, block) = counting();
        on_two_threads(stage | task::each(async move |x| block(x)).maxsize(0)).unwrap();
    }

    fn the_step_before_goes_on_while_a_sync_step_blocks() {
        let (stage, block) = counting();
        on_two_threads(stage | sync::map(block) | task::each(async |()| ()).maxsize(0)).unwrap();
    }

    fn a_step_goes_on_while_the_task_that_reads_it_blocks() {
        let (mut stage, block) = counting();
        let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
        let reader = runtime.spawn(async move {
            while let Some(x) = stage.next().await {
                block(x.unwrap());
            }
        });
        runtime.block_on(reader).unwrap();
    }

    fn the_task_that_feeds_a_channel_goes_on_while_an_item_blocks() {
        let (sent, (sender, stage)) = (Arc::new(AtomicUsize::new(0)), pipeln::channel(1));
        let counted = sent.clone();
        let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
        runtime.spawn(async move {
            for x in 0..50 {
                sender.send(x).await.unwrap();
                counted.fetch_add(1, SeqCst);
            }
        });
        let block = task::each(async move |x: usize| {
            eventually("the next item is sent", || sent.load(SeqCst) > (x + 1).min(49));
            std::thread::sleep(ms(2));
        });
        runtime.block_on(async { (stage | block.maxsize(0)).await }).unwrap();
    }

    fn a_branch_goes_on_while_an_item_of_another_blocks() {
        let begun = Arc::new(AtomicUsize::new(0));
        let meet = task::each(async move |x: usize| {
            begun.fetch_add(1, SeqCst);
            eventually("the other branch begins the item", || begun.load(SeqCst) >= 2 * (x + 1));
            std::thread::sleep(ms(2));
        });
        let branches = ((0..50) | task::map(async |x: usize| x).maxsize(0)).broadcast::<2>();
        on_two_threads(pipeln::concat(branches.map(|branch| branch | meet.clone().maxsize(0)))).unwrap();
    }

    fn a_task_that_blocks_after_the_step_has_yielded_holds_up_no_item() {
        for _ in 0..10 {
            let (done, (send, blocker)) = (Arc::new(AtomicUsize::new(0)), std::sync::mpsc::channel());
            let step = task::map(async move |x: usize| {
                tokio::time::sleep(ms(1)).await;
                if x == 50 {
                    let (done, send) = (done.clone(), send.clone());
                    // The new task is the next to run on this thread.
                    tokio::spawn(async move {
                        // The second of these wakes the other thread, which must drive the timers.
                        (0..2).for_each(|_| drop(tokio::spawn(async {})));
                        eventually("all items end", || done.load(SeqCst) == 100);
                        send.send(()).unwrap();
                    });
                    std::thread::sleep(ms(1));
                }
                done.fetch_add(1, SeqCst)
            });
            assert_eq!(on_two_threads((0..100) | step.workers(20)).unwrap().len(), 100);
            blocker.recv().expect("the items ended while the task blocked");
        }
    }
}
