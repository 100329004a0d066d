//! `max_memory`, and what the value of `with` costs the parent.

use std::hint::black_box;
use std::sync::mpsc::channel;

use pipeln::ErrorKind::{Config, Crashed};
use pipeln::prelude::*;

use crate::alone::alone;
use crate::common::processes::{is_linux, peak_memory};
use crate::common::*;

const MIB: usize = 1 << 20;
const LIMIT: usize = 150 * MIB;

fn touch(mib: usize) -> Vec<u8> {
    black_box(vec![1; mib * MIB])
}

watched! {
    fn the_item_that_passes_max_memory_is_crashed_and_no_other() {
        alone(|| {
            let (tell, told) = channel();
            let step = process::map(|x: usize| x + touch(if x == 700 { 200 } else { 0 }).len());
            let step = step.max_memory(LIMIT).dead_letter(move |x, error| tell.send((x, error)).unwrap());
            assert!(((0..1_000) | step).wait().unwrap().into_iter().eq((0..1_000).filter(|&x| x != 700)));
            let (x, error) = told.recv().unwrap();
            assert_eq!((x, error.kind()), (700, Crashed));
            assert!(error.to_string().contains("past its `max_memory` of 150.0 MiB"), "{error}");
        });
    }

    fn an_item_that_never_returns_is_killed_as_it_grows() {
        alone(|| {
            let grow = process::each(|()| {
                let _held: Vec<_> = (0..400).map(|_| touch(1)).collect();
                std::thread::sleep(2 * PATIENCE);
            });
            assert!(([()] | grow.max_memory(LIMIT)).wait().unwrap_err().to_string().contains("max_memory"));
        });
    }

    fn a_leak_costs_a_retry_on_a_new_worker() {
        alone(|| {
            let leak = process::map(|_: u32| (touch(10).leak().len(), std::process::id()).1);
            let mut pids = ((0..40) | leak.max_memory(LIMIT).retry(1)).wait().unwrap();
            assert_eq!(pids.len(), 40);
            pids.dedup();
            assert!((3..8).contains(&pids.len()), "{pids:?}");
        });
    }

    fn neither_untouched_memory_nor_the_parents_counts() {
        alone(|| {
            // The fallback can only see a peak that is above the parent's.
            let _parents = touch(if is_linux() { 200 } else { 0 });
            let reserve = process::map(|mib: usize| black_box(Vec::<u8>::with_capacity(mib * MIB)).capacity());
            assert_eq!(([500] | reserve.max_memory(LIMIT)).wait().unwrap(), [500 * MIB]);
        });
    }

    fn a_limit_that_no_worker_can_keep_is_an_error_that_says_so() {
        alone(|| {
            let step = process::on_start(|_| touch(200)).map(|_, x: u32| x).skip_errors();
            let error = ([1] | step.clone().max_memory(LIMIT)).wait().unwrap_err().to_string();
            assert!(error.contains("`on_start`") && error.contains("max_memory"), "{error}");
            assert_eq!(([1] | step.max_memory(0)).wait().unwrap_err().kind(), Config);
        });
    }

    fn all_workers_start_from_one_encoded_copy_of_the_value() {
        alone(|| {
            let step = process::with(touch(50)).map(|table, at: usize| table[at]).workers(12);
            assert_eq!(((0..100) | step).wait().unwrap(), [1; 100]);
            // The value, its copy, and 4 MiB of mailbox for each worker.
            let most = if cfg!(windows) { 185 } else { 160 };
            assert!(peak_memory() < most * MIB, "{} MiB", peak_memory() / MIB);
        });
    }
}
