//! Services of steps of each kind.

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;
use pipeln::{ErrorKind, prelude::*};

use super::*;
use crate::common::*;
use crate::unless;

watched! {
    fn each_caller_gets_its_own_result_or_error() {
        let even = k::filter(f!(|x: &u64| x % 10 != 4)).workers(2);
        let service = pipeln::service(k::try_map(f!(|x| unless::<7>(x))).workers(3).name("check") | even);
        let monitor = service.monitor();
        std::thread::scope(|callers| {
            for first in 0..4 {
                let service = service.clone();
                callers.spawn(move || {
                    for x in (first..400).step_by(4) {
                        match (x, service.call(x).wait()) {
                            (7, answer) => assert_eq!(answer.unwrap_err().step(), Some("check")),
                            (_, Err(error)) => assert!(x % 10 == 4 && error.to_string().contains("no result")),
                            (_, Ok(answer)) => assert!(answer == x && x % 10 != 4),
                        }
                    }
                });
            }
        });
        let many = block_on(join_all((1_000..3_000).step_by(5).map(|x| service.call(x))));
        assert!(many.into_iter().map(Result::unwrap).eq((1_000..3_000).step_by(5)));
        assert_eq!(monitor.report().steps()[0].items_in(), 800);
    }

    fn the_first_of_endless_results_counts() {
        let service = pipeln::service(k::flat_map(|x: u64| many!(x..)) | k::map(f!(|x: u64| x * 2)));
        (0..20).for_each(|x| assert_eq!(service.call(x).wait().unwrap(), x * 2));
    }

    fn an_error_of_the_whole_step_reaches_every_caller() {
        let unstarted = k::try_on_start(f!(|_| Err::<(), _>("no model"))).map(f!(|_, x: u64| x));
        let service = pipeln::service(unstarted);
        for _ in 0..2 {
            for answer in block_on(join_all((0..50).map(|x| service.call(x)))) {
                assert!(answer.unwrap_err().to_string().contains("no model"));
            }
        }
        let idle = pipeln::service(k::map(f!(|x: u64| x)).workers(0));
        assert_eq!(idle.call(1).wait().unwrap_err().kind(), ErrorKind::Config);
    }

    fn a_dropped_call_that_has_not_begun_is_not_run() {
        let (log, _folder) = Log::new();
        let step = k::with(log.clone()).map(f!(|log, x: u64| {
            log.add(x);
            until!(log, "go", 1);
            x
        }));
        let service = pipeln::service(step);
        let (monitor, mut first, mut dropped) = (service.monitor(), service.call(1), service.call(2));
        assert!((&mut first).now_or_never().is_none());
        eventually("the first begins", || log.count("1") == 1);
        assert!((&mut dropped).now_or_never().is_none());
        eventually("the step has both", || KIND == "sync" || monitor.report().steps()[0].items_in() == 2);
        drop(dropped);
        log.add("go");
        assert_eq!((first.wait().unwrap(), service.call(3).wait().unwrap()), (1, 3));
        assert_eq!(log.lines(), ["1", "go", "3"]);
    }

    fn workers_end_with_the_last_clone_and_call() {
        let (log, _folder) = Log::new();
        let step = k::with(log.clone()).on_done(f!(|log, _| log.add("done"))).map(f!(|_, x: u64| x));
        let service = pipeln::service(step);
        let (clone, call) = (service.clone(), service.call(2));
        drop(service);
        assert_eq!(clone.call(1).wait().unwrap(), 1);
        drop(clone);
        assert_eq!(log.count("done"), 0);
        assert_eq!(call.wait().unwrap(), 2);
        eventually("on_done", || log.count("done") == 1);
    }

    fn a_batch_that_fails_or_miscounts_fails_its_own_callers() {
        let model = k::try_map(f!(|batch: Vec<u64>| match batch[0] {
            4 => Err("poisoned"),
            8 => Ok(vec![0]),
            _ => Ok(batch.iter().map(|x| x * 2).collect()),
        }));
        let service = pipeln::batch_service(flow::batch(4).max_wait(PATIENCE), model.workers(2).name("model"));
        for (x, answer) in (0..).zip(block_on(join_all((0..16).map(|x| service.call(x))))) {
            let answer = answer.map_err(|error| error.to_string());
            match x {
                4..8 => assert!(answer.unwrap_err().ends_with("poisoned")),
                8..12 => assert_eq!(answer.unwrap_err(), "step `model` failed: a batch of 4 items gave 1 results"),
                _ => assert_eq!(answer, Ok(x * 2)),
            }
        }
    }
}
