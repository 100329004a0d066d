//! Items that fail, on every kind.

use pipeln::ErrorKind::*;
use pipeln::prelude::*;

use super::*;
use crate::common::*;
use crate::support::*;

/// Fails for the item 3 until the log says that it is mended.
fn flawed(log: &Log, x: u64) -> Result<u64, String> {
    if note(log, x) == 3 && log.count("mended") == 0 { Err("flaw".into()) } else { Ok(x) }
}

watched! {
    fn an_errors_position_counts_the_stored_items_too() {
        let job = Job::with(0..50, |x| x);
        let fails = k::try_map(f!(|x: u64| if x == 52 { Err("no") } else { Ok(x) }));
        assert_eq!(((0..60) | fails.checkpoint(&job.path, KEY)).wait().unwrap_err().position(), Some(52));

        let one_way = k::map(f!(|x: u64| OneWay { values: (0..x % 10).collect() })).label(|x| format!("row {x}"));
        let error = ([1, 2, 10] | one_way.checkpoint(&job.path, "other")).wait().map(drop).unwrap_err();
        assert!(error.position() == Some(2) && error.to_string().contains("row 10"), "{error:?}");
    }

    fn all_that_finished_before_an_error_is_stored() {
        let mut job = Job::new();
        let step = k::with(job.log.clone()).try_map(f!(|log, x: u64| flawed(log, x)));
        let items = || Vec::from_iter((4..500).chain([3]));
        let step = step.checkpoint(&job.path, KEY);
        assert_error((items() | step.clone()).wait(), Failed, &["flaw"]);
        job.comes_to_hold(496);

        job.log.add("mended");
        job.ran();
        assert_eq!((items() | step).wait().unwrap(), items());
        assert_eq!(job.ran(), [3]);
    }

    fn a_skipped_item_is_not_stored() {
        let (mut job, (send, letters)) = (Job::new(), std::sync::mpsc::channel());
        let step = k::with(job.log.clone())
            .try_map(f!(|log, x: u64| flawed(log, x)))
            .checkpoint(&job.path, KEY)
            .dead_letter(move |item, error| send.send((item, error.kind())).unwrap());
        assert_eq!(((0..5) | step.clone()).wait().unwrap(), [0, 1, 2, 4]);
        assert_eq!(Vec::from_iter(letters.try_iter()), [(3, Failed)]);

        job.log.add("mended");
        job.ran();
        assert_eq!(((0..5) | step).wait().unwrap(), [0, 1, 2, 3, 4]);
        assert_eq!(job.ran(), [3]);
    }

    fn the_attempt_that_succeeds_is_stored() {
        let mut job = Job::new();
        let step = k::with(job.log.clone()).try_map(f!(|log, x: u64| {
            let attempts = log.count(&note(log, x).to_string());
            if attempts < 3 { Err("not yet") } else { Ok(attempts) }
        }));
        let step = step.retry(2).backoff(ms(1), ms(2)).checkpoint(&job.path, KEY);
        for ran in [vec![0, 0, 0, 1, 1, 1], vec![]] {
            assert_eq!(((0..2) | step.clone()).wait().unwrap(), [3, 3]);
            assert_eq!(job.ran(), ran);
        }
    }

    fn a_flat_map_that_fails_halfway_gives_and_stores_none_of_that_item() {
        let halves = |x: u64| try_many!([Ok(x), if x == 1 { Err("torn") } else { Ok(x) }]);
        let job = Job::new();
        let step = k::try_flat_map(halves).checkpoint(&job.path, KEY);
        assert_error(((0..2) | step.clone()).wait(), Failed, &["torn"]);
        job.comes_to_hold(1);
        let results = ((0..3) | step.skip_errors()).into_iter().map(Result::unwrap);
        assert!(results.eq([0, 0, 2, 2]));
        assert_eq!(job.stored(), 2);
    }

    fn an_item_that_times_out_or_panics_is_not_stored() {
        let job = Job::with([0], |x| x);
        let slow = k::map(f!(|x: u64| {
            nap!(if KIND == "sync" { 20 } else { 30_000 });
            x
        }));
        let slow = slow.timeout(ms(5)).checkpoint(&job.path, KEY);
        assert_error(((0..2) | slow.clone()).wait(), TimedOut, &[]);
        assert_eq!(((0..2) | slow.skip_errors()).wait().unwrap(), [0]);

        let bad = k::map(f!(|x: u64| if x > 0 { panic!("boom") } else { x }));
        assert_error(((0..2) | bad.checkpoint(&job.path, KEY)).wait(), Panicked, &["boom"]);
        assert_eq!(job.stored(), 1);
    }

    fn an_endless_flat_map_is_an_error_about_that_item() {
        let job = Job::new();
        let step = k::flat_map(|n: usize| many!(std::iter::repeat_n(vec![7u8; 1 << 20], n)));
        let step = step.name("frames").checkpoint(&job.path, KEY);
        assert_error(([usize::MAX] | step.clone()).wait(), Codec, &["`frames`", "64 MiB"]);
        let stage = [1, usize::MAX, 2] | step.skip_errors() | sync::map(|v: Vec<u8>| v.len());
        assert_eq!(stage.wait().unwrap(), [1 << 20; 3]);
        assert_eq!(job.stored(), 2);
    }

    fn no_option_hides_a_storage_error() {
        let mut job = Job::new();
        let (path, log) = (job.folder.path().join("missing/job.db"), job.log.clone());
        let step = k::with(log.clone()).map(f!(|log, x: u64| note(log, x))).checkpoint(&path, KEY);
        let step = step.retry(3).skip_errors().on_error(move |_| log.add(99));
        for items in [0..0, 0..5] {
            let words = [path.to_str().unwrap(), "folder does not exist"];
            assert_error((items | step.clone()).wait(), Storage, &words);
        }
        assert_eq!((job.ran(), job.files()), (vec![], 0));
    }

    fn an_error_upstream_arrives() {
        let job = Job::new();
        let step = k::map(f!(|x: u64| x)).skip_errors().checkpoint(&job.path, KEY);
        let stage = pipeln::try_from_iter([Ok(1), Err("torn")]) | step;
        assert_error(stage.wait(), Failed, &["torn"]);
    }
}
