//! The advice, where the obvious answer is wrong.

use std::thread::sleep;

use futures::StreamExt;
use pipeln::prelude::*;
use pipeln::{Limit, Step, kind};

use crate::common::{ms, watched};
use crate::{assert_limit, compute, report_of, step};

fn nap(millis: u64) -> Step<u32, u32, kind::Thread> {
    thread::map(move |x| (sleep(ms(millis)), x).1)
}

watched! {
    fn the_step_that_takes_longest_need_not_be_the_limit() {
        let report = report_of((0..60) | nap(60).workers(30).name("wide") | nap(15).name("narrow"));
        assert!(step(&report, "wide").latency(0.5) > step(&report, "narrow").latency(0.5));
        assert_limit(&report, Some("narrow"), "give it more workers");
    }

    fn a_quick_step_is_the_limit_if_it_gets_many_items() {
        let fan = thread::flat_map(|x: u32| (sleep(ms(15)), [x; 20]).1);
        assert_limit(&report_of((0..8) | fan | nap(4).name("many")), Some("many"), "waiting");
    }

    fn a_step_that_ends_early_is_not_the_limit() {
        let early = nap(5).maxsize(usize::MAX);
        assert_limit(&report_of((0..30) | early | nap(25).name("late")), Some("late"), "waiting");
    }

    fn steps_on_one_thread_add_up() {
        let inline = |millis| sync::map(move |x: u32| (sleep(ms(millis)), x).1);
        let stage = (0..20) | nap(25) | inline(10) | inline(20).name("largest") | inline(10) | inline(10);
        assert_limit(&report_of(stage), Some("largest"), "make it a `thread` or `task` step");
    }

    fn more_workers_than_cores_are_not_advised_for_computing() {
        let cores = std::thread::available_parallelism().unwrap().get();
        let busy = thread::map(|_: usize| compute(ms(5))).workers(8 * cores).name("busy");
        let report = report_of((0..60 * cores) | busy);
        assert_limit(&report, Some("busy"), "is using the CPU");
        assert_limit(&report, Some("busy"), "make it cheaper");
    }

    fn tasks_that_compute_are_the_limit_though_few_of_them_run() {
        let busy = task::map(async |_: u32| compute(ms(5))).workers(1000).name("busy");
        assert_limit(&report_of((0..100) | busy), Some("busy"), "make it cheaper");
    }

    fn a_task_that_blocks_is_told_so() {
        let blocks = task::map(async |_: u32| sleep(ms(20))).name("it");
        assert_limit(&report_of((0..15) | blocks), Some("it"), "blocks the runtime");
    }

    fn a_limit_is_named_where_workers_would_not_help() {
        let limited = nap(0).workers(4).limit(&Limit::rate(1, ms(20))).name("it");
        assert_limit(&report_of((0..20) | limited), Some("it"), "raise its `limit`");
    }

    fn a_key_that_has_all_the_items_is_named() {
        let keyed = nap(15).workers(8).key_by(|_| 0).name("it");
        assert_limit(&report_of((0..40) | keyed), Some("it"), "keys");
    }

    fn a_slow_item_that_holds_up_an_ordered_step_is_not_blamed_on_the_reader() {
        let uneven = thread::map(|x: u32| sleep(ms(if x.is_multiple_of(20) { 150 } else { 0 })));
        let stage = (0..80) | uneven.workers(4).maxsize(0).name("it") | sync::ordered();
        assert_limit(&report_of(stage), Some("it"), "raise its `maxsize`");
    }

    fn under_serial_the_slowest_step_is_the_limit() {
        let stage = (0..15) | nap(2) | nap(20).workers(8).name("it");
        assert_limit(&report_of(stage.serial()), Some("it"), "without `serial()`");
    }

    fn a_slow_fold_is_the_limit() {
        let fold = flow::fold((), |(), _: u32| compute(ms(10))).name("fold");
        let report = report_of((0..30) | nap(0) | fold);
        assert_limit(&report, Some("fold"), "is using the CPU");
        assert!(step(&report, "fold").latency(0.5) >= ms(9), "{report}");
    }

    fn every_kind_of_source_can_be_the_limit() {
        let (items, channel) = pipeln::channel(4);
        std::thread::spawn(move || (0..20).try_for_each(|x| (sleep(ms(30)), items.blocking_send(x)).1));
        let stream = futures::stream::iter(0..20).then(async |x| (tokio::time::sleep(ms(20)).await, x).1);
        let ticks = pipeln::ticker(ms(20)) | flow::take(20) | sync::map(|_| 0);
        for source in [channel, stream.into_stage(), ticks] {
            assert_limit(&report_of(source | nap(1)), None, "The source is the limit");
        }
    }

    fn the_slow_one_of_two_sources_is_named() {
        let slow = pipeln::from_iter((0..20).inspect(|_| sleep(ms(20))));
        let both = pipeln::concat([pipeln::from_iter(0..20), slow]) | nap(0);
        assert_limit(&report_of(both), None, "The source in row 2");
    }

    fn a_slow_async_reader_is_the_limit() {
        let mut stage = (0..25) | nap(1);
        let monitor = stage.monitor();
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            while stage.next().await.is_some() {
                tokio::time::sleep(ms(20)).await;
            }
        });
        assert_limit(&monitor.report(), None, "The reader is the limit");
    }

    fn source_and_reader_are_found_on_a_stage_that_is_watched_late() {
        let slow = pipeln::from_iter((0..30).inspect(|_| sleep(ms(20))));
        assert_limit(&report_of((slow | nap(0)).start()), None, "The source is the limit");

        let stage = ((0..30) | nap(0)).start();
        let monitor = stage.monitor();
        stage.into_iter().for_each(|_| sleep(ms(20)));
        assert_limit(&monitor.report(), None, "The reader is the limit");
    }

    fn the_slow_branch_is_the_limit() {
        let [a, b] = ((0..60) | nap(0)).broadcast();
        let joined = pipeln::concat([a | nap(1), b | nap(12).name("slow")]);
        assert_limit(&report_of(joined), Some("slow"), "waiting");

        let inline = sync::map(|x: u32| (sleep(ms(15)), x).1).name("slow");
        assert_limit(&report_of((0..30) | flow::zip(nap(1), inline)), Some("slow"), "waiting");
        assert_limit(&report_of((0..30) | flow::zip(nap(15).name("slow"), nap(1))), Some("slow"), "waiting");
    }

    fn a_branch_says_when_another_holds_it_up() {
        let [a, b] = pipeln::from_iter(0..80).broadcast();
        let watched = a | nap(0);
        let monitor = watched.monitor();
        let other = std::thread::spawn(|| (b | nap(12)).wait());
        watched.wait().unwrap();
        assert_limit(&monitor.report(), None, "Another branch");
        other.join().unwrap().unwrap();
    }

    fn a_source_that_another_branch_has_started_is_not_blamed_alone() {
        let [a, b] = pipeln::from_iter(0..80).broadcast();
        let started = (b | nap(12)).start();
        let other = std::thread::spawn(|| started.wait());
        assert_limit(&report_of(a | nap(0)), None, "The source or another branch");
        other.join().unwrap().unwrap();
    }

    fn before_the_run_there_is_no_verdict() {
        let report = ((0..10) | nap(1)).monitor().report();
        assert_limit(&report, None, "Nothing has run");
        assert_eq!((report.throughput(), report.latency(0.5), report.elapsed()), (0.0, ms(0), ms(0)));
    }
}
