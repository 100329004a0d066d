//! Items that never return, on the kinds that have workers to give up.

use pipeln::ErrorKind::{Failed, TimedOut};
use pipeln::sync;

use super::*;
use crate::common::*;
use crate::script::*;

obey!();

watched! {
    fn two_failures_at_once_are_one_error_and_then_the_end() {
        let (log, _folder) = Log::new();
        let stage = [0, 1].map(|id| (id, Act::FailTogether(2))) | obey(&log).workers(2);
        let kinds: Vec<_> = stage.into_iter().map(|result| result.unwrap_err().kind()).collect();
        assert_eq!(kinds, [Failed]);
    }

    fn an_error_overtakes_order_and_an_item_that_hangs() {
        let (log, _folder) = Log::new();
        let items = jobs(9, &[(0, Act::Hang(ALWAYS)), (2, Act::Fail(ALWAYS))]);
        let mut results = (items | obey(&log).workers(2) | sync::ordered()).into_iter();
        assert_eq!(results.next().unwrap().unwrap_err().kind(), Failed);
    }

    fn eight_hangs_all_time_out_and_the_step_keeps_its_workers() {
        let ((log, _folder), letters) = (Log::new(), Letters::default());
        // The later ones end only if eight run at once.
        let items: Vec<_> = (0..16).map(|id| (id, if id < 8 { Act::Hang(ALWAYS) } else { Act::Meet(8) })).collect();
        // The first of those waits while seven workers are replaced.
        let timeout = ms(if cfg!(windows) && KIND == "process" { 10_000 } else { 1_000 });
        let step = obey(&log).workers(8).timeout(timeout).dead_letter(letters.slot());
        let passed = (items | step).wait().unwrap();
        assert_eq!(letters.sorted()[..8], (0..8).map(|id| (id, TimedOut)).collect::<Vec<_>>());
        assert_eq!(sorted(passed), (8..16).collect::<Vec<_>>());
        let starts = if KIND == "task" { 1 } else { 2 };
        assert!((0..8).all(|index| log.count(&format!("worker {index}")) == starts));
        assert_eq!(log.count("done"), 8);
    }

    fn eight_hangs_time_out_together() {
        let ((log, _folder), (tell, told)) = (Log::new(), std::sync::mpsc::channel());
        let step = obey(&log).workers(8).timeout(ms(1_000));
        let step = step.on_error(move |_| tell.send(std::time::Instant::now()).unwrap());
        let items: Vec<_> = (0..8).map(|id| (id, Act::Hang(ALWAYS))).collect();
        assert!((items | step).wait().unwrap().is_empty());
        let times = sorted(told.try_iter().collect());
        // One after the other would come to seven seconds.
        assert!(times[7] - times[0] < ms(6_000));
    }

    fn an_error_overtakes_results_that_are_unread() {
        let (log, _folder) = Log::new();
        let stage = (jobs(9, &[(8, Act::Fail(ALWAYS))]) | obey(&log).maxsize(9)).start();
        eventually("the stop", || log.count("done") == 1);
        assert_eq!(stage.into_iter().map(|result| result.unwrap_err().kind()).collect::<Vec<_>>(), [Failed]);
    }

    fn a_hang_among_thousands_of_cheap_items_costs_only_itself() {
        let ((log, _folder), letters) = (Log::new(), Letters::default());
        let items = jobs(20_000, &[(15_000, Act::Hang(ALWAYS))]);
        let step = obey(&log).workers(2).timeout(ms(600)).dead_letter(letters.slot());
        assert_eq!((items | step | sync::ordered()).wait().unwrap(), all_but(20_000, &[15_000]));
        assert_eq!(letters.sorted(), [(15_000, TimedOut)]);
    }

    fn a_hang_is_retried_in_its_place_and_gives_one_result() {
        let (log, _folder) = Log::new();
        let stage = jobs(3_000, &[(2_000, Act::Hang(1))]) | obey(&log).timeout(ms(300)).retry(5);
        // Lets a thread that was given up return, too late.
        let results = stage.into_iter().map(Result::unwrap).inspect(|&id| if id == 2_000 { log.add("release") });
        assert_eq!(results.collect::<Vec<_>>(), all_but(3_000, &[]));
    }

    fn a_slow_first_item_keeps_ordered_within_its_bounds() {
        let (log, _folder) = Log::new();
        let read = log.clone();
        let source = (0..).map(move |id| {
            read.add("read");
            (id, if id == 0 { Act::Hang(1) } else { Act::Pass })
        });
        let stage = (pipeln::from_iter(source) | obey(&log).workers(2).maxsize(8) | sync::ordered()).start();
        eventually("a full step", || log.count("read") >= 9);
        std::thread::sleep(ms(100));
        assert!(log.count("read") <= 2 + 8 + 1);
        log.add("release");
        assert!(stage.into_iter().take(100).map(Result::unwrap).eq(0..100));
    }

    fn cancelling_next_again_and_again_loses_nothing() {
        use futures::StreamExt;

        let (log, _folder) = Log::new();
        let mut stage = jobs(2_000, &[(5, Act::Nap(5)), (900, Act::Nap(5))]) | obey(&log).workers(3);
        let mut ids = Vec::new();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            loop {
                tokio::select! {
                    next = stage.next() => match next {
                        Some(id) => ids.push(id.unwrap()),
                        None => break,
                    },
                    () = tokio::task::yield_now() => {}
                }
            }
        });
        assert_eq!(sorted(ids), all_but(2_000, &[]));
    }

    fn a_runtime_that_shuts_down_is_an_error_for_a_reader_elsewhere() {
        use futures::StreamExt;

        let (log, _folder) = Log::new();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let mut stage = jobs(100_000, &[]) | obey(&log).workers(2).maxsize(2);
        runtime.block_on(stage.next()).unwrap().unwrap();
        drop(runtime);
        assert!(stage.wait().unwrap_err().to_string().contains("the runtime shut down"));
    }
}
