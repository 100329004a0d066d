//! `recurse` around `flow` steps, and what can be seen of it.

use pipeln::{ErrorKind, Step, prelude::*};

use crate::common::*;
use crate::refusal;

fn visit(nodes: u64) -> Step<u64, (u64, Vec<u64>)> {
    thread::map(move |n: u64| (n, (2 * n..nodes).take(2).collect())).workers(2).boxed()
}

watched! {
    fn a_batch_inside_closes_when_nothing_else_can_fill_it() {
        let (tell, sizes) = std::sync::mpsc::channel();
        let count = thread::map(move |batch: Vec<u64>| {
            tell.send(batch.len()).unwrap();
            batch
        });
        let step = flow::batch(8) | count | flow::flatten() | visit(64);
        assert!(sorted(([1] | flow::recurse(step)).wait().unwrap()).into_iter().eq(1..64));
        assert_eq!(Vec::from_iter(sizes.try_iter()), [1, 2, 4, 8, 8, 8, 8, 8, 8, 8]);
    }

    fn every_flow_step_keeps_the_count() {
        let steps = || -> [Step<u64, u64>; 6] {[
            flow::batch(3) | flow::flatten() | thread::map(|n| n) | flow::batch(5).key_by(|n: &u64| n % 2) | flow::flatten(),
            flow::enumerate() | sync::map(|(_, n)| n),
            sync::flat_map(|n: u64| [n, n]) | flow::unique_by(|n: &u64| *n),
            flow::zip(thread::map(|n: u64| n), task::map(async |n: u64| n)) | sync::map(|(n, _)| n),
            thread::map(|n: u64| n).workers(2) | sync::ordered() | flow::keep_latest(1_000),
            flow::recurse(flow::batch(4) | flow::flatten() | thread::filter(|n: &u64| *n > 0) | sync::map(|n| (n, [0]))).boxed(),
        ]};
        for (step, serial) in steps().into_iter().zip([false; 6]).chain(steps().into_iter().zip([true; 6])) {
            let stage = [1] | flow::recurse(step | visit(300));
            let nodes = if serial { stage.serial() } else { stage }.wait().unwrap();
            assert!(sorted(nodes).into_iter().eq(1..300));
        }
    }

    fn a_take_inside_ends_it_and_what_is_upstream() {
        let (log, _folder) = Log::new();
        let roots = thread::with(log.clone()).on_done(|log, _| log.add("done")).map(|_, _: u64| 1);
        let mut nodes = ((0..) | roots | flow::recurse(flow::take(50) | visit(u64::MAX))).into_iter();
        assert_eq!(nodes.by_ref().take(50).map(Result::unwrap).count(), 50);
        eventually("the source's step ends", || log.count("done") == 1);
        assert!(nodes.next().is_none());
    }

    fn a_fold_or_a_bad_option_inside_is_refused() {
        let folded = flow::fold(0, |sum, n: u64| sum + n) | visit(9);
        assert!(refusal([1] | flow::recurse(folded)).contains("cannot be inside `recurse`"));
        let idle = thread::map(|n: u64| n).workers(0).name("idle") | visit(9);
        assert!(refusal([1] | flow::recurse(idle)).contains("`idle`"));
    }

    fn what_is_fed_back_goes_ahead_of_the_source() {
        let countdown = sync::map(|n: u64| (n, (!n.is_multiple_of(10)).then(|| n - 1)));
        let nodes = ([12, 21] | flow::recurse(countdown)).into_iter().map(Result::unwrap);
        assert!(nodes.eq([12, 11, 10, 21, 20]));
    }

    fn a_panic_in_a_key_or_in_what_is_fed_back_names_the_recurse() {
        let keyed = flow::recurse(visit(9)).unique_by(|n| assert!(*n < 3)).name("walk");
        let lazy = thread::map(|n: u64| (n, std::iter::from_fn(|| panic!("no children"))));
        for stage in [[1, 3] | keyed, [1] | flow::recurse(lazy).name("walk")] {
            let error = stage.wait().unwrap_err();
            assert_eq!((error.kind(), error.step()), (ErrorKind::Panicked, Some("walk")));
        }
    }

    fn the_diagram_shows_the_way_back_and_progress_counts_the_sources_items() {
        let stage = [2, 3] | flow::recurse(sync::map(|n: u64| n) | visit(5_000));
        assert!(stage.diagram().contains("n3 -.-> n1"), "{}", stage.diagram());
        let (tell, told) = std::sync::mpsc::channel();
        let stage = stage.on_progress(move |done, total| tell.send((done, total)).unwrap());
        assert_eq!(stage.wait().unwrap().len(), 4_998);
        assert_eq!(told.try_iter().last(), Some((2, Some(2))));
    }
}
