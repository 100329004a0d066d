//! A task that computes or blocks holds up nothing that the runtime's other threads could do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use pipeln::prelude::*;

use crate::common::*;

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
