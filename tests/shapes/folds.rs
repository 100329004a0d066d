//! `fold` and `try_fold`, on every kind.

use std::collections::BTreeSet;

use pipeln::{ErrorKind, Step, prelude::*};

use super::*;
use crate::common::*;
use crate::{refusal, unless};

fn all<K>(items: u64, step: Step<u64, Vec<u64>, K>) -> Vec<u64> {
    sorted(((0..items) | step | flow::flatten()).wait().unwrap())
}

watched! {
    fn each_item_is_in_exactly_one_workers_result() {
        let gather = || k::fold(Vec::new, f!(|all, x: u64| all.push(x)));
        assert!(all(20_000, gather().workers(3)).into_iter().eq(0..20_000));
        assert!(all(500, gather().workers(2).maxsize(0).retry(1).timeout(PATIENCE)).into_iter().eq(0..500));
        assert!(all(5_000, gather().autoscale(1..=4) | k::ordered()).into_iter().eq(0..5_000));
        let stage = (0..100) | gather().workers(3);
        let monitor = stage.monitor();
        assert_eq!(stage.serial().single().wait().unwrap(), Vec::from_iter(0..100));
        assert_eq!((monitor.report().done(), monitor.report().steps()[0].items_out()), (100, 1));
    }

    fn an_empty_input_gives_the_start_value() {
        let count = || k::fold(|| 7, f!(|count, _: u64| *count += 1));
        let most = if KIND == "task" { usize::MAX } else { 3 };
        for step in [count(), count().workers(most), count().autoscale(1..=most), count().workers(2).key_by(|x| *x)] {
            let counts = ((0..0) | step).wait().unwrap();
            assert!(!counts.is_empty() && counts.iter().all(|count| *count == 7), "{counts:?}");
        }
    }

    fn with_key_by_no_key_is_in_two_results() {
        let keys = k::fold(BTreeSet::new, f!(|keys, x: u64| _ = keys.insert(x % 50)));
        let keys = ((0..5_000) | keys.workers(3).key_by(|x| x % 50) | flow::flatten()).wait().unwrap();
        assert!(sorted(keys).into_iter().eq(0..50));
    }

    fn an_items_error_follows_the_options() {
        let gather = || k::try_fold(Vec::new, f!(|all, x: u64| unless::<3>(x).map(|x| all.push(x))));
        assert_eq!(all(6, gather().workers(2).retry(1).skip_errors()), [0, 1, 2, 4, 5]);
        let read: Vec<_> = ((0..6) | gather().workers(2)).into_iter().collect();
        assert!(matches!(&read[..], [Err(error)] if error.position() == Some(3)), "{read:?}");
    }

    fn a_panic_or_a_timeout_stops_the_pipeline_whatever_the_options() {
        let panics = k::fold(|| 0, f!(|sum, x: u64| *sum += unless::<3>(x).unwrap()));
        let dawdles = k::fold(|| 0, f!(|_, _: u64| nap!(200))).timeout(ms(20));
        for (step, kind) in [(panics, ErrorKind::Panicked), (dawdles, ErrorKind::TimedOut)] {
            let stage = (0..6) | step.retry(2).skip_errors();
            let monitor = stage.monitor();
            assert_eq!(stage.wait().unwrap_err().kind(), kind);
            assert_eq!(monitor.report().steps()[0].retries(), 0);
        }
    }

    fn stop_on_gives_what_has_been_folded() {
        let (source, given) = counted();
        let count = k::fold(|| 0, f!(|count, _: u64| *count += 1)).workers(2);
        let stop = tokio_util::sync::CancellationToken::new();
        let total = (source | count | flow::fold(0, |all, part: u64| all + part)).stop_on(stop.clone().cancelled_owned());
        let total = std::thread::spawn(|| total.single().wait());
        eventually("items flow", || given() > 1_000);
        stop.cancel();
        let total = total.join().unwrap().unwrap();
        // The last may have been on its way for longer than a drain waits.
        assert!((total..=total + 1).contains(&given()), "{total} of {}", given());
    }

    fn what_needs_each_items_own_result_refuses_a_fold() {
        let sum = || k::fold(|| 0, f!(|sum, x: u64| *sum += x));
        assert!(refusal([1] | sum().results()).contains("fold"));
        assert!(refusal([1] | flow::zip(sum(), sync::map(|x: u64| x))).contains("fold"));
        assert_eq!(pipeln::service(sum()).call(1).wait().unwrap_err().kind(), ErrorKind::Config);
        #[cfg(feature = "checkpoint")]
        assert!(refusal([1] | sum().checkpoint("never made", "key")).contains("fold"));
    }
}
