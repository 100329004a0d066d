//! Endings, stragglers and keys, on each kind that has workers.

use std::time::Duration;

use pipeln::{ErrorKind, Limit, Step, kind, prelude::*};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::common::*;

/// Logs `begun` and `ended`. In between, the items below `slow` wait for `count` lines of `what`.
fn waiting(log: &Log, slow: u64, what: &str, count: usize) -> Step<u64, u64, impl kind::Workers + use<>> {
    k::with((log.clone(), slow, what.to_owned(), count)).map(f!(|state, x: u64| {
        state.0.add("begun");
        if x < state.1 {
            until!(state.0, &state.2, state.3);
        }
        state.0.add("ended");
        x
    }))
}

watched! {
    fn cancel_on_lets_running_items_finish_and_begins_no_other() {
        let shapes: [fn(Stage<u64>) -> Stage<u64>; 3] = [
            |stage| stage,
            |stage| pipeln::concat(stage.broadcast::<2>()),
            |stage| stage.start() | flow::take(999),
        ];
        for shape in shapes {
            let ((log, _folder), token) = (Log::new(), CancellationToken::new());
            let stage = shape((0..100) | waiting(&log, 100, "go", 1).workers(3));
            let (stage, theirs) = (stage.cancel_on(token.clone().cancelled_owned()).start(), log.clone());
            eventually("three items run", || log.count("begun") == 3);
            token.cancel();
            let reader = std::thread::spawn(move || (stage.wait().unwrap_err().kind(), theirs.count("ended")));
            // Longer than the grace period, which does not apply.
            std::thread::sleep(ms(1_200));
            log.add("go");
            assert_eq!((reader.join().unwrap(), log.count("begun")), ((ErrorKind::Cancelled, 3), 3));
        }
    }

    #[cfg(feature = "checkpoint")]
    fn items_that_finish_after_cancel_on_are_checkpointed() {
        let ((log, folder), token) = (Log::new(), CancellationToken::new());
        let step = waiting(&log, 100, "go", 1).workers(2).checkpoint(folder.path().join("job.db"), "key");
        let stage = ((0..10) | step.clone()).cancel_on(token.clone().cancelled_owned()).start();
        eventually("two items run", || log.count("begun") == 2);
        token.cancel();
        std::thread::sleep(ms(1_000));
        log.add("go");
        assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::Cancelled);
        assert_eq!(sorted(((0..10) | step).wait().unwrap()), (0..10).collect::<Vec<_>>());
        assert_eq!(log.count("begun"), 10);
    }

    fn cancel_on_ends_waits_for_a_limit_and_an_endless_flat_map() {
        let token = CancellationToken::new();
        let stage = (0..9)
            | k::flat_map(|x: u64| many!(x..)).workers(3).limit(&Limit::rate(1, Duration::from_secs(3_600)));
        let mut results = stage.cancel_on(token.clone().cancelled_owned()).into_iter();
        assert!(results.next().unwrap().is_ok());
        token.cancel();
        assert_eq!(results.find_map(Result::err).unwrap().kind(), ErrorKind::Cancelled);
    }

    fn the_last_on_done_begins_after_the_others_have_ended() {
        let (log, _folder) = Log::new();
        let step = k::with(log.clone()).on_done(f!(|log, status| {
            if !status.done() {
                nap!(30);
            }
            log.add(status.done());
        }));
        ((0..8) | step.each(f!(|_, _: u64| ())).workers(4)).wait().unwrap();
        assert_eq!(log.lines(), ["false", "false", "false", "true"]);
    }

    fn in_order_the_other_workers_go_on_behind_a_straggler() {
        let (log, _folder) = Log::new();
        let stage = (0..400) | waiting(&log, 1, "ended", 200).workers(4) | sync::ordered();
        assert_eq!(stage.wait().unwrap(), (0..400).collect::<Vec<_>>());
    }

    fn an_item_that_waits_for_its_key_takes_no_worker() {
        let (log, _folder) = Log::new();
        let step = waiting(&log, 1, "ended", 10).workers(2).limit_by(&Limit::concurrent(1), |x| *x < 300);
        assert!(sorted(((0..310) | step).wait().unwrap()).into_iter().eq(0..310));
    }

    fn a_label_names_an_item_that_has_timed_out() {
        let (log, _folder) = Log::new();
        let step = waiting(&log, 1, "never", 1).timeout(ms(100)).label(|x| format!("page {x}"));
        let error = ([0] | step).wait().unwrap_err();
        assert!(error.to_string().contains("timed out on page 0: "), "{error}");
    }
}
