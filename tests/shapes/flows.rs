//! The `flow` steps after steps of each kind.

use pipeln::prelude::*;
use tokio_util::sync::CancellationToken;

use super::*;
use crate::common::*;
use crate::unless;

watched! {
    fn ordered_reaches_through_all_of_flow() {
        let stage = (0..)
            | k::map(f!(|x: u64| x)).workers(4)
            | flow::batch(7)
            | k::map(f!(|batch: Vec<u64>| batch)).workers(3)
            | flow::flatten()
            | flow::enumerate()
            | flow::take(20_000)
            | flow::fold(0, |matching, (index, x)| matching + usize::from(index as u64 == x))
            | k::ordered();
        assert_eq!(stage.wait().unwrap(), [20_000]);
    }

    fn take_ends_what_is_upstream_while_the_rest_goes_on() {
        let (log, _folder) = Log::new();
        let endless = k::with(log.clone()).on_done(f!(|log, _| log.add("done"))).map(f!(|_, x: u64| x));
        let patient = thread::with(log).map(|log, x: u64| {
            eventually("the end upstream", || x < 2 || log.count("done") == 1);
            x
        });
        assert_eq!(((0..) | endless | flow::take(3) | patient.maxsize(8)).wait().unwrap(), [0, 1, 2]);
    }

    fn take_needs_no_item_after_its_last() {
        let (items, source) = pipeln::channel(4);
        (0..2).for_each(|x| items.try_send(x).unwrap());
        assert_eq!((source | k::map(f!(|x: u64| x)) | flow::take(2)).wait().unwrap(), [0, 1]);
        eventually("a closed channel", || items.is_closed());
        assert!(((0..) | k::map(f!(|x: u64| x)) | flow::take(0)).wait().unwrap().is_empty());
    }

    fn an_error_before_takes_count_is_no_short_success() {
        for _ in 0..30 {
            let stage = (0..) | k::try_map(f!(|x| unless::<5>(x))) | flow::take(6);
            assert!(stage.wait().unwrap_err().to_string().contains("5 is bad"));
        }
    }

    fn a_fold_and_a_last_batch_are_never_given_after_an_error() {
        let failing = || (0..10) | k::try_map(f!(|x| unless::<9>(x)));
        for _ in 0..20 {
            let sums: Vec<_> = (failing() | flow::fold(0, |sum, x| sum + x)).into_iter().collect();
            assert!(matches!(sums[..], [Err(_)]), "{sums:?}");
            let batches: Vec<_> = (failing() | flow::batch(4)).into_iter().collect();
            assert!(batches.last().unwrap().is_err());
            assert!(batches.iter().flatten().all(|batch| batch.len() == 4), "{batches:?}");
        }
    }

    fn stop_on_gives_the_last_batch() {
        let (source, given) = counted();
        let stop = CancellationToken::new();
        let stage = source | k::map(f!(|x: u64| x)) | flow::batch(999);
        let batches = stage.stop_on(stop.clone().cancelled_owned()).into_iter();
        let got: Vec<_> = batches.inspect(|_| stop.cancel()).flat_map(Result::unwrap).collect();
        assert!(got.into_iter().eq(0..given()));
    }

    fn batch_holds_one_batch_on_top_of_the_bounds() {
        let (source, given) = counted();
        let mut batches = (source | k::map(f!(|x: u64| x)).maxsize(4) | flow::batch(10)).into_iter();
        for read in 1..=500 {
            batches.next();
            assert!(given() <= 10 * read + 10 + 5 + 1, "{} given, {read} read", given());
        }
    }

    fn flatten_reads_an_endless_item_lazily() {
        let stage = [5] | sync::map(|x: u64| x..) | flow::flatten() | k::map(f!(|x: u64| x));
        assert!(stage.into_iter().map(Result::unwrap).take(10_000).eq(5..10_005));
    }

    fn keep_latest_holds_nothing_back_and_keeps_the_newest() {
        let stage = ((0..2_000) | k::map(f!(|x: u64| x)).maxsize(100) | flow::keep_latest(3)).start();
        let monitor = stage.monitor();
        eventually("all is taken in, with no reader", || monitor.report().steps()[1].items_in() == 2_000);
        assert_eq!(stage.wait().unwrap(), [1_997, 1_998, 1_999]);
    }

    fn keep_latest_drops_no_error() {
        let stage = (0..) | k::try_map(f!(|x| unless::<3_000>(x))) | flow::keep_latest(1);
        assert!(stage.wait().unwrap_err().to_string().contains("3000 is bad"));
    }
}
