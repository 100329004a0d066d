//! `results()` on steps of each kind.

use pipeln::{ErrorKind, Rejected, prelude::*};

use super::*;
use crate::common::*;
use crate::unless;

fn plain(results: Vec<Result<u64, Rejected<u64>>>) -> Vec<Result<u64, u64>> {
    results.into_iter().map(|result| result.map_err(|rejected| *rejected.item())).collect()
}

watched! {
    fn a_failed_item_comes_out_in_its_place() {
        let step = k::try_map(f!(|x: u64| if x % 100 == 7 { Err("bad") } else { Ok(x * 2) }));
        let stage = || (0..3_000) | step.clone().workers(3).retry(1).name("double").results() | k::ordered();
        let expected = Vec::from_iter((0..3_000).map(|x| if x % 100 == 7 { Err(x) } else { Ok(x * 2) }));
        let watched = stage();
        let monitor = watched.monitor();
        let results = watched.wait().unwrap();
        let rejected = results[7].as_ref().unwrap_err();
        assert_eq!((rejected.error().kind(), rejected.error().step()), (ErrorKind::Failed, Some("double")));
        assert_eq!(rejected.to_string(), rejected.error().to_string());
        assert_eq!(plain(results), expected);
        let report = monitor.report();
        let step = &report.steps()[0];
        assert_eq!((step.items_out(), step.errors(), step.retries(), report.done()), (3_000, 30, 30, 3_000));
        assert_eq!(plain(stage().into_iter().map(Result::unwrap).collect()), expected);
        assert_eq!(plain(stage().serial().wait().unwrap()), expected);
    }

    fn a_flat_maps_error_follows_its_results() {
        let step = k::try_flat_map(|x: u64| try_many!((x..x + 3).map(unless::<2>))).results();
        let got = plain(([1, 5] | step).wait().unwrap());
        assert_eq!(got, [Ok(1), Err(1), Ok(5), Ok(6), Ok(7)]);
    }

    fn max_errors_and_a_hooks_error_still_stop_the_pipeline() {
        let failing = k::try_map(f!(|_: u64| Err::<u64, _>("bad"))).max_errors(2).results();
        assert_eq!(((0..2) | failing.clone()).wait().unwrap().len(), 2);
        assert!(((0..3) | failing).wait().is_err());
        let unstarted = k::try_on_start(f!(|_| Err::<(), _>("no model"))).map(f!(|_, x: u64| x));
        assert!(([1] | unstarted.results()).wait().unwrap_err().to_string().contains("no model"));
    }

    fn maxsize_stays_exact() {
        let (source, given) = counted();
        let step = k::try_map(f!(|x| unless::<5>(x))).workers(2).maxsize(3).results();
        for (read, _) in (1..=1_000).zip(source | step) {
            assert!(given() <= read + 5 + 1);
        }
    }

    #[cfg(feature = "checkpoint")]
    fn a_checkpoint_stores_the_results_and_runs_the_rejects_again() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let first = k::try_map(f!(|x| unless::<1>(x))).checkpoint(&path, "key").results();
        assert_eq!(plain(((0..3) | first).wait().unwrap()), [Ok(0), Err(1), Ok(2)]);
        let again = k::try_map(f!(|x: u64| unless::<13>(x + 10))).checkpoint(&path, "key").results();
        assert_eq!(plain(((0..4) | again).wait().unwrap()), [Ok(0), Ok(11), Ok(2), Err(3)]);
    }
}
