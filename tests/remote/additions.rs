//! Labels, `results`, services, limits by key and cancelling, on either side of a remote step.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use pipeln::prelude::*;
use pipeln::{ErrorKind, Limit};
use tokio_util::sync::CancellationToken;

use crate::common::{Log, eventually, ms, sorted, watched};
use crate::support::*;

fn all_but_7(x: u64) -> Result<u64, &'static str> {
    if x == 7 { Err("seven") } else { Ok(x) }
}

watched! {
    fn an_error_has_the_label_and_position_of_its_item_in_the_pipeline() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(NUMBERS, thread::try_map(all_but_7)));
        let step = cluster.step(NUMBERS).workers(4).label(|x: &u64| format!("number {x}"));
        let error = ((5..9) | step).wait().unwrap_err();
        assert_eq!(error.position(), Some(2));
        assert_error::<()>(Err(error), ErrorKind::Failed, "number 7");
    }

    fn results_and_services_give_each_item_its_own_outcome() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(NUMBERS, thread::try_map(all_but_7)));
        let outcomes = ((6..9) | cluster.step(NUMBERS).workers(3).results() | sync::ordered()).wait().unwrap();
        let outcomes = outcomes.into_iter().map(|outcome| outcome.map_err(|rejected| *rejected.item()));
        assert!(outcomes.eq([Ok(6), Err(7), Ok(8)]));

        let service = pipeln::service(cluster.step(NUMBERS).workers(2));
        assert_error(service.call(7).wait(), ErrorKind::Failed, "seven");
        assert_eq!(service.call(8).wait().unwrap(), 8);
    }

    fn a_limit_by_key_holds_on_either_side() {
        for on_worker in [false, true] {
            let server = Server::start();
            let (cluster, running) = (server.connect(), Arc::new([0, 0].map(AtomicUsize::new)));
            let served = thread::map(move |x: u64| {
                let of_key = &running[x as usize % 2];
                assert_eq!(of_key.fetch_add(1, SeqCst), 0);
                std::thread::sleep(ms(5));
                of_key.fetch_sub(1, SeqCst);
                x
            });
            let (mut served, mut step) = (served.workers(4), cluster.step(NUMBERS).workers(8));
            match on_worker {
                true => served = served.limit_by(&Limit::concurrent(1), |x: &u64| x % 2),
                false => step = step.limit_by(&Limit::concurrent(1), |x: &u64| x % 2),
            }
            let _worker = Worker::start(cluster.serve(NUMBERS, served));
            assert_eq!(sorted(((0..20) | step).wait().unwrap()), Vec::from_iter(0..20));
        }
    }

    fn cancel_on_lets_the_running_item_finish_and_withdraws_the_queued_ones() {
        let server = Server::start();
        let (cluster, probe, (log, _folder)) = (server.connect(), server.probe(), Log::new());
        let step = thread::map(|(log, x): (Log, u64)| {
            log.add("begun");
            await_line(&log, "go");
            log.add("finished");
            x
        });
        let _worker = Worker::start(cluster.serve(LOGGED, step));
        let cancel = CancellationToken::new();
        let step = cluster.step(LOGGED).workers(5);
        #[cfg(feature = "checkpoint")]
        let (file, step) = (_folder.path().join("job.db"), step.checkpoint(_folder.path().join("job.db"), "key"));
        let stage = (logged(&log, 0..50) | step).cancel_on(cancel.clone().cancelled_owned());
        let reader = std::thread::spawn(|| stage.wait());
        eventually("one runs and four wait", || log.count("begun") == 1 && probe.queued("logged") == 5);

        cancel.cancel();
        eventually("the four are withdrawn", || probe.queued("logged") <= 1);
        // Past the time for which the pipeline waits to hear what is running.
        std::thread::sleep(ms(1000));
        log.add("go");
        assert_eq!(reader.join().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
        assert_eq!((log.lines(), probe.queued("logged")), (["begun", "go", "finished"].map(String::from).into(), 0));
        #[cfg(feature = "checkpoint")]
        assert_eq!(pipeln::checkpoint::keys(file).unwrap()[0].items(), 1);
    }

    fn a_served_step_keeps_its_hook_timeout() {
        let server = Server::start();
        let step = task::on_start(async |_| std::future::pending::<()>().await).map(async |(), x: u64| x);
        let worker = server.connect().serve(NUMBERS, step.hook_timeout(ms(20)));
        assert_error(worker.wait(), ErrorKind::TimedOut, "`on_start`");
    }
}
