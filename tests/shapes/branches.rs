//! `concat`, `broadcast` and `route` around steps of each kind.

use pipeln::{concat, prelude::*};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::common::*;
use crate::{refusal, together, unless};

fn all(n: u64) -> Vec<u64> {
    (0..n).collect()
}

watched! {
    fn concat_gives_every_item_and_ordered_keeps_each_inputs_order() {
        let input = |from: u64| (from..from + 20_000) | k::map(f!(|x: u64| x)).workers(3);
        let got = (concat([input(0), input(20_000), input(40_000)]) | k::ordered()).wait().unwrap();
        for part in 0..3 {
            let own = got.iter().copied().filter(|x| x / 20_000 == part);
            assert!(own.eq(part * 20_000..(part + 1) * 20_000));
        }
    }

    fn an_endless_input_of_concat_starves_no_other() {
        let busy = (1_000..) | k::map(f!(|x: u64| x));
        let barren = (0..) | k::filter(f!(|_: &u64| false));
        let short = (0..100) | k::map(f!(|x: u64| x));
        let merged = concat([busy, barren, short]).into_iter().map(Result::unwrap);
        assert!(merged.filter(|x| *x < 100).take(100).eq(0..100));
    }

    fn an_error_in_one_input_of_concat_stops_them_all() {
        let (endless, _) = counted();
        let failing = (0..10) | k::try_map(f!(|x| unless::<7>(x))).name("check");
        assert_eq!(concat([endless, failing]).wait().unwrap_err().step(), Some("check"));
    }

    fn concat_holds_no_more_than_its_inputs_bounds() {
        let [(a, given_a), (b, given_b)] = [counted(), counted()];
        let step = k::map(f!(|x: u64| x)).workers(2).maxsize(3);
        let mut merged = concat([a | step.clone(), b | step]).into_iter();
        for read in 1..=2_000 {
            merged.next();
            assert!(given_a() + given_b() <= read + 2 * (5 + 1));
        }
    }

    fn broadcast_runs_upstream_once_and_gives_each_branch_everything() {
        let (log, _folder) = Log::new();
        let noted = k::with(log.clone()).map(f!(|log, x: u64| {
            log.add("ran");
            x
        }));
        let branches: [_; 3] = ((0..500) | noted.workers(2)).broadcast();
        let step = k::map(f!(|x: u64| x)).workers(2) | k::ordered();
        for got in together(branches.map(|branch| branch | step.clone())) {
            assert_eq!(got.unwrap(), all(500));
        }
        assert_eq!(log.count("ran"), 500);
    }

    fn route_gives_each_item_to_one_branch() {
        let branches: [_; 3] = ((0..30_000) | k::map(f!(|x: u64| x))).route(|x| (x % 3) as usize);
        let branches = branches.map(|branch| branch | k::map(f!(|x: u64| x)));
        for (rest, got) in (0..).zip(together(branches)) {
            assert!(got.unwrap().into_iter().eq((rest..30_000).step_by(3)));
        }
    }

    fn an_index_out_of_range_reaches_every_branch() {
        let [a, b] = ((0..) | k::map(f!(|x: u64| x))).route(|&x| x as usize);
        assert!(refusal(a).contains("branch 2"));
        assert!(refusal(b).contains("branch 2"));
    }

    fn an_error_upstream_reaches_every_branch() {
        let branches: [_; 2] = ((0..) | k::try_map(f!(|x| unless::<5_000>(x))).name("check")).broadcast();
        for got in together(branches.map(|branch| branch | k::map(f!(|x: u64| x)))) {
            assert_eq!(got.unwrap_err().step(), Some("check"));
        }
    }

    fn a_branch_that_fails_or_is_dropped_is_left_out() {
        let [good, failing, unread, abandoned] = pipeln::from_iter(0..50_000).broadcast();
        drop(unread);
        let mut abandoned = (abandoned | k::map(f!(|x: u64| x))).into_iter();
        abandoned.next();
        drop(abandoned);
        let [good, failing] = together([good, failing | k::try_map(f!(|x| unless::<9>(x)))]);
        assert_eq!(good.unwrap(), all(50_000));
        assert!(failing.unwrap_err().to_string().contains("9 is bad"));
    }

    fn the_slowest_branch_sets_the_pace() {
        let (source, given) = counted();
        let [quick, slow] = source.broadcast();
        let _quick = (quick | k::each(f!(|_: u64| ())) | flow::keep_latest(1)).start();
        let mut slow = slow.into_iter();
        for read in 1..=50 {
            slow.next();
            std::thread::sleep(ms(2));
            assert!(given() <= read + 64, "{} given, {read} read", given());
        }
    }

    fn one_reader_can_zip_branches_of_which_one_gathers() {
        let branches = || {
            let [a, b] = pipeln::from_iter(0..5_000).broadcast();
            let pass = || k::map(f!(|x: u64| x));
            (a | pass() | flow::batch(200) | flow::flatten(), b | pass())
        };
        let is_pair = |(a, b): &(pipeln::Result<u64>, pipeln::Result<u64>)| a.as_ref().unwrap() == b.as_ref().unwrap();
        let (a, b) = branches();
        assert_eq!(a.into_iter().zip(b).filter(is_pair).count(), 5_000);
        let (a, b) = branches();
        let pairs = futures::executor::block_on_stream(futures::StreamExt::zip(b, a));
        assert_eq!(pairs.filter(is_pair).count(), 5_000);
    }

    fn dropping_every_branch_ends_what_is_upstream() {
        let (log, _folder) = Log::new();
        let step = k::with(log.clone()).on_done(f!(|log, _| log.add("done"))).map(f!(|_, x: u64| x));
        let [a, b] = ((0..) | step).broadcast();
        let mut a = a.into_iter();
        a.next();
        drop((a, b));
        eventually("on_done", || log.count("done") == 1);
    }

    fn stop_on_drains_a_diamond_and_loses_nothing() {
        let (source, given) = counted();
        let branches: [_; 2] = source.broadcast();
        let merged = concat(branches.map(|branch| branch | k::map(f!(|x: u64| x)).workers(2)));
        let stop = CancellationToken::new();
        let results = merged.stop_on(stop.clone().cancelled_owned()).into_iter().map(Result::unwrap);
        let got = sorted(results.inspect(|x| if *x > 1_000 { stop.cancel() }).collect());
        assert!(got.into_iter().eq((0..given()).flat_map(|x| [x, x])));
    }

    fn ordered_reaches_through_a_branch_until_another_has_started() {
        let shuffled = || (0..5_000) | thread::map(|x: u64| x).workers(4) | k::map(f!(|x: u64| x));
        let [plain, ordered] = shuffled().broadcast();
        let [_, ordered] = together([plain, ordered | k::ordered()]);
        assert_eq!(ordered.unwrap(), all(5_000));

        let [started, late] = shuffled().broadcast();
        let _started = started.start();
        assert!(refusal(late | k::ordered()).contains("out of order"));
    }
}
