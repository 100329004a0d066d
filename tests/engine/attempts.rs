//! Limits, labels and hooks, on each kind.

use std::time::{Duration, Instant};

use pipeln::{ErrorKind, Limit, prelude::*};

use super::*;
use crate::common::*;

/// One step for most tests, as each takes long to compile. It fails on 7.
fn step() -> pipeln::Step<u64, u64, impl pipeln::kind::Workers> {
    k::try_map(f!(|x: u64| if x == 7 { Err("seven") } else { Ok(x) }))
}

watched! {
    fn an_error_has_its_items_position_and_label() {
        let plain = ((0..5_000).map(|x| if x == 4_321 { 7 } else { 0 }).collect::<Vec<_>>() | step().workers(3)).wait();
        assert_eq!(plain.unwrap_err().position(), Some(4_321));
        let steps = [step().boxed(), step().retry(1).boxed(), step().key_by(|x| x % 2).boxed()];
        for step in steps {
            assert_eq!(((5..20) | step).into_iter().find_map(Result::err).unwrap().position(), Some(2));
        }
        for retries in [None, Some(2)] {
            let step = step().workers(3).name("look").label(|x| format!("page {x}"));
            let error = ((0..20) | retries.into_iter().fold(step, |step, n| step.retry(n))).wait().unwrap_err();
            assert_eq!(error.to_string(), "step `look` failed on page 7: seven");
            assert!(format!("{error:?}").contains("position: 7"), "{error:?}");
        }
    }

    fn a_shared_rate_holds_beside_a_slower_one_whichever_was_made_first() {
        for shared_first in [true, false] {
            let (mut shared, mut own) = (Limit::rate(1, ms(40)), Limit::rate(1, ms(130)));
            if !shared_first {
                (own, shared) = (Limit::rate(1, ms(130)), Limit::rate(1, ms(40)));
            }
            // The slow step would take the shared permit early, and begin beside the other later.
            let start = Instant::now();
            let slow = ((0..3) | step().workers(2).limit(&shared).limit(&own)).start();
            let busy = std::thread::spawn({
                let step = step().workers(2).limit(&shared);
                move || ((10..16) | step).wait().unwrap().len()
            });
            assert_eq!(slow.wait().unwrap().len() + busy.join().unwrap(), 9);
            assert!(start.elapsed() >= ms(8 * 40));
        }
    }

    fn a_step_gets_its_share_of_a_rate_that_a_busy_one_uses_too() {
        let limit = Limit::rate(1, ms(50));
        let _busy = ((0..) | thread::each(|_: u64| ()).workers(4).limit(&limit)).start();
        assert_eq!(((0..3) | step().limit(&limit)).wait().unwrap(), [0, 1, 2]);
    }

    fn a_burst_begins_at_once_and_what_follows_waits() {
        let hourly = Limit::burst(5, Duration::from_secs(3_600));
        assert_eq!(((0..5) | step().workers(3).limit(&hourly)).wait().unwrap().len(), 5);
        let (start, limit) = (Instant::now(), Limit::burst(5, ms(100)));
        assert_eq!(((10..21) | step().workers(3).limit(&limit)).wait().unwrap().len(), 11);
        assert!(start.elapsed() >= ms(200));
    }

    fn weights_keep_to_a_quota_and_one_that_cannot_fit_fails() {
        for limit in [Limit::burst(100, ms(100)), Limit::rate(100, ms(100))] {
            let start = Instant::now();
            let step = step().workers(3).limit_weighted(&limit, |x| *x as usize).retry(1_000);
            assert_eq!(([60, 60, 0, 60] | step.clone()).wait().unwrap().len(), 4);
            assert!(start.elapsed() >= ms(200));
            let error = ([101] | step.clone()).wait().unwrap_err();
            assert_eq!((error.kind(), error.position()), (ErrorKind::Failed, Some(0)));
            assert!(error.to_string().contains("weighs 101"), "{error}");
            assert_eq!(([101, 1] | step.skip_errors()).wait().unwrap(), [1]);
        }
    }

    fn a_pause_holds_back_every_key() {
        for limit in [Limit::concurrent(9), Limit::burst(9, ms(1))] {
            let start = Instant::now();
            limit.pause_for(ms(80));
            limit.pause_for(ms(1));
            let first = ((0..4) | step().workers(2).limit_by(&limit, |x| *x)).into_iter().next();
            assert!(first.unwrap().is_ok() && start.elapsed() >= ms(80));
        }
    }

    fn each_key_keeps_its_limit_and_its_order_across_steps() {
        let ((log, _folder), limit) = (Log::new(), Limit::concurrent(1));
        let logged = |name| {
            let step = k::with((log.clone(), name)).map(f!(|state, x: u64| {
                state.0.add(format!("{} {} {x}", x % 3, state.1));
                state.0.add(format!("{} end", x % 3));
                x
            }));
            step.workers(4).limit_by(&limit, |x| x % 3)
        };
        let results = ((0..150) | logged(1u8) | logged(2) | sync::ordered()).wait().unwrap();
        assert_eq!(results, (0..150).collect::<Vec<_>>());
        for key in 0..3 {
            let lines = log.lines();
            let lines: Vec<_> = lines.iter().filter_map(|line| line.strip_prefix(&format!("{key} "))).collect();
            assert!(lines.chunks(2).all(|pair| pair[0] != "end" && pair[1] == "end"), "{lines:?}");
            let begun = lines.iter().filter_map(|line| line.strip_prefix("1 ")?.parse::<u64>().ok());
            assert!(begun.eq((key..150u64).step_by(3)));
        }
    }

    fn a_hook_that_runs_too_long_is_named() {
        let step = k::on_start(f!(|_| nap!(300))).map(f!(|_, x: u64| x));
        let error = ([1] | step.hook_timeout(ms(30))).wait().unwrap_err();
        assert!(error.kind() == ErrorKind::TimedOut && error.to_string().contains("`on_start`"), "{error}");

        let step = k::with(()).on_done(f!(|_, _| nap!(2_500))).map(f!(|_, x: u64| x));
        let error = ([1] | step.hook_timeout(ms(2_000))).wait().unwrap_err();
        assert!(error.kind() == ErrorKind::TimedOut && error.to_string().contains("`on_done`"), "{error}");
    }

    fn on_done_hears_whether_the_step_has_failed() {
        for (last, told) in [(3, "false"), (4, "true")] {
            let (log, _folder) = Log::new();
            let step = k::with(log.clone())
                .on_done(f!(|log, status| log.add(status.failed())))
                .try_each(f!(|_, x: u64| if x == 3 { Err("three") } else { Ok(()) }));
            let _ = ((0..last) | step).grace(Duration::MAX).wait();
            assert_eq!(log.lines(), [told]);
        }
    }
}
