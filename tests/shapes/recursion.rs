//! `recurse` around steps of each kind.

use pipeln::{Step, prelude::*};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::common::*;
use crate::unless;

/// Gives a node of the binary tree `1..NODES`, and its children.
fn visit<const NODES: u64>() -> Step<u64, (u64, Vec<u64>)> {
    k::map(f!(|n: u64| (n, (2 * n..NODES).take(2).collect()))).workers(3).maxsize(2).boxed()
}

watched! {
    fn a_tree_is_walked_oldest_first_however_small_the_bounds() {
        let walk = || [1] | flow::recurse(visit::<2_000>());
        assert!(sorted(walk().wait().unwrap()).into_iter().eq(1..2_000));
        assert!((walk() | k::ordered()).into_iter().map(Result::unwrap).eq(1..2_000));
        assert!(walk().serial().wait().unwrap().into_iter().eq(1..2_000));
        assert!((Vec::new() | flow::recurse(visit::<9>())).wait().unwrap().is_empty());
    }

    fn it_ends_when_the_last_items_are_dropped_or_filtered_out() {
        let small = k::filter(f!(|n: &u64| *n < 8));
        let sound = k::try_map(f!(|n| unless::<3>(n))).skip_errors().workers(2);
        let stage = [1] | flow::recurse(small | sound | visit::<100>());
        let monitor = stage.monitor();
        assert_eq!(sorted(stage.wait().unwrap()), [1, 2, 4, 5]);
        assert_eq!(monitor.report().done(), 1);
    }

    fn unique_by_lets_each_key_in_once_from_either_side() {
        let next = k::map(f!(|n: u64| (n, [(n + 1) % 500, n * 7 % 500, n]))).workers(2);
        let stage = [3, 3, 400] | flow::recurse(next).unique_by(|n| *n);
        assert!(sorted(stage.wait().unwrap()).into_iter().eq(0..500));
    }

    fn an_error_stops_an_endless_recursion() {
        let step = k::try_map(f!(|n| unless::<300>(n))).name("check") | visit::<{ u64::MAX }>();
        assert_eq!(([1] | flow::recurse(step)).wait().unwrap_err().step(), Some("check"));
    }

    fn stop_on_ends_an_endless_recursion_and_runs_on_done() {
        let (log, _folder) = Log::new();
        let noted = k::with(log.clone()).on_done(f!(|log, _| log.add("done")));
        let step = noted.map(f!(|log, n: u64| {
            log.add("ran");
            (n, [n, n])
        }));
        let stop = CancellationToken::new();
        let results = ([1] | flow::recurse(step)).stop_on(stop.clone().cancelled_owned());
        let read = results.into_iter().zip(0..).inspect(|(_, at)| if *at == 100 { stop.cancel() });
        let count = Vec::from_iter(read.map(|(result, _)| result.unwrap())).len();
        assert_eq!((log.count("ran"), log.count("done")), (count, 1));
    }

    fn a_live_source_may_wait_for_the_results() {
        let (roots, source) = std::sync::mpsc::channel();
        let mut nodes = (pipeln::from_iter(source) | flow::recurse(visit::<8>())).into_iter();
        for (root, below) in [(2, 3), (1, 7), (7, 1)] {
            roots.send(root).unwrap();
            assert_eq!(nodes.by_ref().take(below).map(Result::unwrap).min(), Some(root));
        }
        drop(roots);
        assert!(nodes.next().is_none());
    }
}
