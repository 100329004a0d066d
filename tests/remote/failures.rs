//! Workers, pipelines and brokers that die.

use std::time::Duration;

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{Job, Options};
use tracing::Level;

use crate::common::{Log, eventually, ms, sorted, watched};
use crate::support::*;

fn hang((log, _): (Log, u64)) -> u64 {
    log.add("begun");
    await_line(&log, "never");
    0
}

fn restart_in_mid_run(wipe: bool) {
    let mut server = Server::start();
    let step = thread::flat_map(|x: u64| [2 * x, 2 * x + 1]).workers(4);
    let serve = |_| Worker::start(server.connect_with(lease(2)).serve(NUMBERS, step.clone()));
    let _workers = [0, 1].map(serve);

    let stage = (0..1500) | server.connect().step(NUMBERS).workers(64);
    let mut results = Vec::new();
    for result in stage {
        results.push(result.unwrap());
        if [500, 1700].contains(&results.len()) {
            server.kill();
            if wipe {
                server.wipe();
            }
            server.resume();
        }
    }
    assert_eq!(sorted(results), Vec::from_iter(0..3000));
}

watched! {
    fn a_killed_workers_items_run_elsewhere_in_about_ten_seconds() {
        Program::part(Options::new(), |cluster| {
            cluster.serve(LOGGED, thread::map(hang).workers(3)).wait().unwrap();
        });
        let server = Server::start();
        let (cluster, doomed, (log, _folder)) = (server.connect(), Program::start(&server), Log::new());
        let stage = (logged(&log, 0..20) | cluster.step(LOGGED).workers(8) | sync::ordered()).start();
        eventually("the worker is busy", || log.count("begun") == 3);

        drop(doomed);
        let _heir = Worker::start(cluster.serve(LOGGED, sync::map(|(_, x): (Log, u64)| x)));
        assert_eq!(stage.wait().unwrap(), Vec::from_iter(0..20));
        let consumer = server.probe().api("CONSUMER.INFO.pipeln-logged.workers", ().into());
        assert_eq!(consumer["config"]["ack_wait"], 8_000_000_000u64);
    }

    fn a_dropped_worker_hands_its_items_back_at_once() {
        let server = Server::start();
        let (cluster, (log, _folder)) = (server.connect_with(lease(600)), Log::new());
        let first = Worker::start(cluster.serve(LOGGED, thread::map(hang).workers(2)));
        let stage = (logged(&log, 0..2) | cluster.step(LOGGED).workers(2)).start();
        eventually("the worker is busy", || log.count("begun") == 2);

        drop(first);
        let _heir = Worker::start(cluster.serve(LOGGED, sync::map(|(_, x): (Log, u64)| x)));
        assert_eq!(sorted(stage.wait().unwrap()), [0, 1]);
    }

    fn a_slow_item_stays_with_its_worker_even_through_a_restart() {
        let mut server = Server::start();
        let (log, _folder) = Log::new();
        // `sync` blocks the very thread that serves.
        let step = sync::map(|(log, x): (Log, u64)| {
            log.add("begun");
            await_line(&log, "go");
            x
        });
        let serve = |_| Worker::start(server.connect_with(lease(3)).serve(LOGGED, step.clone()));
        let _workers = [0, 1].map(serve);
        let stage = (logged(&log, [7]) | server.connect().step(LOGGED)).start();
        eventually("the item begins", || log.count("begun") == 1);

        // The passing of time is what is being tested.
        std::thread::sleep(ms(3500));
        server.kill();
        server.resume();
        std::thread::sleep(ms(3500));
        log.add("go");
        assert_eq!((stage.wait().unwrap(), log.count("begun")), (vec![7], 1));
    }

    fn an_item_that_kills_every_worker_is_crashed_and_its_neighbour_is_not() {
        Program::part(lease(1), |cluster| {
            let step = thread::map(|(log, x): (Log, u64)| {
                log.add(x);
                std::thread::sleep(ms(if x == 13 { 100 } else { 500 }));
                if x == 13 { std::process::exit(1) } else { x }
            });
            cluster.serve(LOGGED, step.workers(2)).wait().unwrap();
        });
        let server = Server::start();
        let ((log, _folder), (errors, dropped)) = (Log::new(), std::sync::mpsc::channel());
        let step = server.connect().step(LOGGED).workers(2);
        let stage = logged(&log, [13, 1]) | step.on_error(move |error| errors.send(error).unwrap());
        let reader = std::thread::spawn(|| stage.wait());

        let mut worker = Program::start(&server);
        while !reader.is_finished() {
            if worker.has_ended() {
                worker = Program::start(&server);
            }
            std::thread::sleep(ms(5));
        }
        assert_eq!(reader.join().unwrap().unwrap(), [1]);
        assert_error::<()>(Err(dropped.recv().unwrap()), ErrorKind::Crashed, "5 deliveries");
        assert!((2..=5).contains(&log.count("13")), "{:?}", log.lines());
    }

    fn results_arrive_once_though_the_broker_restarts() {
        restart_in_mid_run(false);
    }

    fn results_arrive_once_though_the_broker_loses_its_store() {
        restart_in_mid_run(true);
    }

    fn a_broker_that_stays_away_is_an_error_on_both_sides() {
        let mut server = Server::start();
        let cluster = server.connect_with(Options::new().give_up_after(ms(1500)));
        let worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        let mut results = ((0..) | cluster.step(NUMBERS).skip_errors()).into_iter();
        results.next().unwrap().unwrap();

        server.kill();
        let lost = format!("lost the broker at {}", server.address());
        assert_error(results.find(Result::is_err).unwrap(), ErrorKind::Failed, &lost);
        assert_error(worker.join(), ErrorKind::Failed, &lost);
    }

    /// Of two clients that make a stream at the same time, a cluster may answer only one.
    fn a_request_with_no_answer_is_tried_again_though_the_wait_outlasts_give_up_after() {
        let cases = [("stream", "CREATE.pipeln-numbers "), ("consumer", "CREATE.pipeln-numbers.workers ")];
        side_by_side(cases, |subject| {
            let (server, (lost, was_lost)) = (Server::start(), std::sync::mpsc::channel());
            let (request, mut lost) = (format!("{subject}_INBOX"), Some(lost));
            let url = server.url_of_link(Duration::ZERO, move |sent| {
                let found = sent.windows(request.len()).position(|bytes| bytes == request.as_bytes());
                if let Some((at, lost)) = found.and_then(|at| Some((at, lost.take()?))) {
                    // The answer goes to another inbox.
                    sent[at + subject.len()] = b'X';
                    lost.send(()).unwrap();
                }
            });
            let hasty = connect_to(&url, Options::new().give_up_after(ms(2000))).unwrap();
            let worker = Worker::start(hasty.serve(NUMBERS, sync::map(|x: u64| x)));
            was_lost.recv().unwrap();

            server.probe().await_workers("numbers", 1);
            assert_eq!(([7] | server.connect().step(NUMBERS)).wait().unwrap(), [7]);
            worker.drain.cancel();
            worker.join().unwrap();
        });
    }

    fn workers_clear_away_what_a_killed_pipeline_left() {
        const JOB: Job<u64, u64> = Job::new("orphans");
        Program::part(Options::new(), |cluster| {
            ((0..) | cluster.step(JOB).workers(200)).wait().unwrap();
        });
        let (server, logs) = (Server::start(), Logs::record(Level::WARN));
        let (probe, pipeline, (log, _folder)) = (server.probe(), Program::start(&server), Log::new());
        eventually("the work is queued", || probe.queued("orphans") == 200);
        drop(pipeline);

        let (cluster, theirs) = (server.connect_with(lease(1)), log.clone());
        let step = thread::map(move |x: u64| {
            theirs.add("ran");
            std::thread::sleep(ms(20));
            x
        });
        let _worker = Worker::start(cluster.serve(JOB, step));
        assert_eq!(([1000] | cluster.step(JOB)).wait().unwrap(), [1000]);
        eventually("the work is gone", || probe.queued("orphans") == 0);
        assert!(log.count("ran") < 100, "{} items ran for nobody", log.count("ran"));
        assert!(logs.count("orphans", "a pipeline is gone") > 0);
    }

    fn work_expires_unless_its_pipeline_is_alive() {
        Program::part(Options::new(), |cluster| {
            ((0..) | cluster.step(NUMBERS).workers(10)).wait().unwrap();
        });
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        probe.make_stream("numbers", serde_json::json!({ "max_age": 1_000_000_000 }));
        let state = || probe.stream("pipeln-numbers")["state"].clone();

        let pipeline = Program::start(&server);
        eventually("the work is queued", || state()["last_seq"].as_u64() >= Some(10));
        drop(pipeline);
        let before = state()["last_seq"].as_u64().unwrap();
        let stage = ([7] | cluster.step(NUMBERS)).start();
        eventually("all of it expires", || state()["first_seq"].as_u64() > Some(before + 1));

        let _worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        assert_eq!(stage.wait().unwrap(), [7]);

        let _other = (logged(&Log::new().0, [1]) | cluster.step(LOGGED)).start();
        let hour = Duration::from_secs(3600).as_nanos() as u64;
        eventually("the default", || probe.stream("pipeln-logged")["config"]["max_age"] == hour);
    }
}
