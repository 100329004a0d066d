//! Memory stays bounded, and what is past a limit is refused.

use pipeln::ErrorKind::{Codec, Config};
use pipeln::Step;
use pipeln::prelude::*;

use crate::alone::alone;
use crate::common::*;

const MIB: usize = 1 << 20;

fn peak_mb() -> usize {
    processes::peak_memory() / 1_000_000
}

fn blob(size: usize) -> Vec<u8> {
    vec![1; size]
}

/// Makes `small` tiny items and then 1 MiB ones, and reads some of those slowly.
fn stays_under_200_mb(small: usize, make: Step<usize, Vec<u8>>) {
    alone(|| {
        let stage = (0..)
            | sync::map(move |n: usize| if n < small { 1 } else { MIB })
            | make
            | thread::map(|bytes: Vec<u8>| bytes).workers(2)
            | task::map(async |bytes: Vec<u8>| bytes).workers(2)
            | process::map(|bytes: Vec<u8>| bytes).workers(2);
        for _ in stage.into_iter().map(Result::unwrap).filter(|bytes| bytes.len() == MIB).take(60) {
            std::thread::sleep(ms(5));
        }
        println!("peak: {} MB", peak_mb());
        assert!(peak_mb() < 200);
    });
}

/// Stands for more bytes than an item may have, and takes only 1 MiB itself.
#[derive(serde::Deserialize)]
struct Huge;

impl serde::Serialize for Huge {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(std::iter::repeat_n(&"x".repeat(MIB), 100_000))
    }
}

watched! {
    fn big_items_and_a_slow_reader() {
        stays_under_200_mb(0, thread::map(blob).workers(2).boxed());
    }

    fn small_items_turn_big_in_a_thread() {
        stays_under_200_mb(100_000, thread::map(blob).workers(2).boxed());
    }

    fn small_items_turn_big_in_a_task() {
        stays_under_200_mb(100_000, task::map(async |size| blob(size)).workers(2).boxed());
    }

    fn small_items_turn_big_in_a_process() {
        stays_under_200_mb(100_000, process::map(blob).workers(2).boxed());
    }

    fn small_items_turn_big_in_a_sync_step() {
        stays_under_200_mb(100_000, sync::map(blob).boxed());
    }

    fn small_items_turn_big_in_a_flat_map() {
        stays_under_200_mb(100_000, thread::flat_map(|size| [blob(size)]).workers(2).boxed());
    }

    fn memory_that_grows_elsewhere_does_not_hang_zipped_branches() {
        alone(|| {
            let loading = std::thread::spawn(|| {
                let load = |_| (blob(4 * MIB), std::thread::sleep(ms(10)));
                (0..50).map(load).collect::<Vec<_>>()
            });
            let [a, b] = pipeln::from_iter(0..1_000).broadcast();
            let pairs = (a | flow::batch(200) | flow::flatten()).into_iter().zip(b);
            assert_eq!(pairs.filter(|(a, b)| a.as_ref().unwrap() == b.as_ref().unwrap()).count(), 1_000);
            loading.join().unwrap();
        });
    }

    fn what_is_past_a_limit_is_refused_under_a_memory_cap() {
        alone(|| {
            #[cfg(target_os = "linux")]
            {
                use rustix::process::{Resource, Rlimit, setrlimit};

                let cap = Some(3 << 30);
                setrlimit(Resource::Data, Rlimit { current: cap, maximum: cap }).unwrap();
            }
            let (threads, processes) = (thread::map(|x: u64| x), process::map(|x: u64| x));
            for (step, limit) in [
                (threads.clone().workers(10_001).boxed(), "10000 threads"),
                (threads.workers(usize::MAX).boxed(), "10000 threads"),
                (processes.clone().workers(1_025).boxed(), "1024 processes"),
                (processes.workers(usize::MAX).boxed(), "1024 processes"),
            ] {
                let error = ([1] | step).wait().unwrap_err();
                assert!(error.kind() == Config && error.to_string().contains(limit), "{error}");
            }
            let error = ([Huge] | process::each(drop::<Huge>)).wait().unwrap_err();
            assert!(error.kind() == Codec && error.to_string().contains("1 GiB"), "{error}");
        });
    }
}
