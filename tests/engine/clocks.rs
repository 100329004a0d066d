//! Runtimes without timers, and paused clocks.

use std::time::{Duration, Instant};

use pipeln::{ErrorKind, Limit, prelude::*};
use tokio::runtime::Builder;

use crate::common::*;

watched! {
    fn a_runtime_without_timers_backs_off_times_out_and_keeps_to_a_rate() {
        for workers in [1, 8] {
            let (runtime, start) = (Builder::new_current_thread().build().unwrap(), Instant::now());
            let step = task::try_each(async |x: u64| if x == 0 { Err("busy") } else { std::future::pending().await });
            let step = step.workers(workers).retry(2).backoff(ms(20), ms(20)).timeout(ms(10)).limit(&Limit::rate(1, ms(5)));
            let kinds = [0, 1].map(|x| runtime.block_on(([x] | step.clone()).into_future()).unwrap_err().kind());
            assert_eq!(kinds, [ErrorKind::Failed, ErrorKind::TimedOut]);
            assert!(start.elapsed() >= ms(80));
        }
    }

    fn rates_backoffs_and_timeouts_go_by_a_paused_clock() {
        let hour = Duration::from_secs(3_600);
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let hours = |stage: Stage<()>| {
            runtime.block_on(async {
                let start = tokio::time::Instant::now();
                stage.await.unwrap();
                start.elapsed().as_secs() / 3_600
            })
        };
        for workers in [1, 8] {
            let step = task::each(async |_: u64| ()).workers(workers);
            assert_eq!(hours((0..8) | step.clone().limit(&Limit::rate(1, hour))), 7);
            assert_eq!(hours((0..8) | step.limit_by(&Limit::rate(1, hour), |x| x % 2)), 3);
            let stuck = task::each(async |_: u64| std::future::pending().await).workers(workers);
            assert_eq!(hours([0] | stuck.timeout(hour).retry(1).backoff(hour, hour).skip_errors()), 3);
        }
    }
}
