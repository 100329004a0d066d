//! Several pipelines and workers on one job, and none.

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{Job, Options};
use tracing::Level;

use crate::common::{Log, eventually, ms, sorted, watched};
use crate::support::*;

watched! {
    fn pipelines_that_share_a_job_get_their_own_results() {
        let server = Server::start();
        let step = thread::map(|x: u64| x + 1).workers(2);
        let _workers = [0, 1].map(|_| Worker::start(server.connect().serve(NUMBERS, step.clone())));
        let shared = server.connect();
        let stages = [(0, shared.clone()), (1000, shared), (2000, server.connect())].map(|(from, cluster)| {
            let stage = (from..from + 300) | cluster.step(NUMBERS).workers(32) | sync::ordered();
            (from, std::thread::spawn(|| stage.wait()))
        });
        for (from, reader) in stages {
            assert_eq!(reader.join().unwrap().unwrap(), Vec::from_iter(from + 1..from + 301));
        }
    }

    fn work_is_dealt_evenly_and_a_late_worker_gets_the_rest() {
        let server = Server::start();
        let (cluster, (log, _folder)) = (server.connect(), Log::new());
        let serve = |name: &'static str| {
            let step = thread::map(move |(log, x): (Log, u64)| {
                log.add(name);
                await_line(&log, "go");
                x
            });
            Worker::start(server.connect().serve(LOGGED, step.workers(4)))
        };
        let _workers = ["a", "b", "c"].map(serve);
        server.probe().await_workers("logged", 3);
        let counts = || ["a", "b", "c", "d"].map(|name| log.count(name));

        let few = (logged(&log, 0..6) | cluster.step(LOGGED).workers(6)).start();
        eventually("six items begin", || log.lines().len() == 6);
        assert!(counts().iter().filter(|count| **count > 0).count() >= 2, "{:?}", counts());

        let many = (logged(&log, 0..10) | cluster.step(LOGGED).workers(10)).start();
        eventually("every worker is full", || counts() == [4, 4, 4, 0]);
        let _late = serve("d");
        eventually("nobody has hoarded", || counts() == [4, 4, 4, 4]);
        log.add("go");
        assert_eq!((few.wait().unwrap().len(), many.wait().unwrap().len()), (6, 10));
    }

    fn items_taken_ahead_go_back_when_work_turns_slow() {
        let server = Server::start();
        let (cluster, (log, _folder)) = (server.connect(), Log::new());
        let step = sync::map(|(log, x): (Log, u64)| {
            if x == 500 {
                log.add("stuck");
                await_line(&log, "go");
            }
            x
        });
        let _first = Worker::start(cluster.serve(LOGGED, step.clone()));
        let stage = logged(&log, 0..600) | cluster.step(LOGGED).workers(128);
        let reader = std::thread::spawn({
            let log = log.clone();
            move || {
                let mut results = stage.into_iter().map(Result::unwrap);
                let others: Vec<_> = results.by_ref().take(599).collect();
                log.add("go");
                others.into_iter().chain(results).collect()
            }
        });
        eventually("the first worker is stuck", || log.count("stuck") == 1);
        let _second = Worker::start(cluster.serve(LOGGED, step));
        assert_eq!(sorted(reader.join().unwrap()), Vec::from_iter(0..600));
        assert_eq!(log.count("stuck"), 1);
    }

    fn dropping_a_stage_withdraws_its_work_and_no_other() {
        let server = Server::start();
        let (cluster, probe, (log, _folder)) = (server.connect(), server.probe(), Log::new());
        let dropped = (logged(&log, 100..150) | cluster.step(LOGGED).workers(50)).start();
        let kept = (logged(&log, 0..3) | cluster.step(LOGGED).workers(3)).start();
        eventually("the work is queued", || probe.queued("logged") == 53);

        drop(dropped);
        eventually("the work is withdrawn", || probe.queued("logged") == 3);
        let step = sync::map(|(log, x): (Log, u64)| {
            log.add(x);
            x
        });
        let _worker = Worker::start(cluster.serve(LOGGED, step));
        assert_eq!(sorted(kept.wait().unwrap()), [0, 1, 2]);
        assert_eq!(sorted(log.lines()), ["0", "1", "2"]);
    }

    fn a_job_that_nobody_serves_is_warned_of_once() {
        const JOB: Job<u64, u64> = Job::new("lonely");
        let (server, logs) = (Server::start(), Logs::record(Level::WARN));
        let cluster = server.connect();
        let stage = ([1, 2] | cluster.step(JOB).workers(2)).start();
        eventually("the warning", || logs.count("lonely", "nobody serves the job") > 0);

        let _worker = Worker::start(cluster.serve(JOB, sync::map(|x: u64| x)));
        assert_eq!(sorted(stage.wait().unwrap()), [1, 2]);
        assert_eq!(logs.count("lonely", "nobody serves the job"), 1);
    }

    fn a_full_queue_holds_work_back_and_is_an_error_if_it_stays_full() {
        let server = Server::start();
        server.probe().make_stream("numbers", serde_json::json!({ "max_msgs": 4 }));
        let hasty = server.connect_with(Options::new().give_up_after(ms(500)));
        let stage = (0..12) | hasty.step(NUMBERS).workers(12);
        assert_error(stage.wait(), ErrorKind::Failed, "maximum messages exceeded");

        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        let stage = (0..12) | cluster.step(NUMBERS).workers(12);
        assert_eq!(sorted(stage.wait().unwrap()), Vec::from_iter(0..12));
    }
}
