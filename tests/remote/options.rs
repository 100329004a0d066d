//! The usual options, on the remote step and on the served one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{self, Cluster, Job, Options, Serve};

use crate::common::{Log, eventually, ms, sorted, watched};
use crate::support::*;

/// Item `x` fails `x` times.
fn flaky((log, x): (Log, u64)) -> Result<u64, String> {
    log.add(x);
    if log.count(&x.to_string()) as u64 > x { Ok(x) } else { Err(format!("{x} is not ready")) }
}

watched! {
    fn workers_is_the_number_in_flight_and_maxsize_bounds_the_rest() {
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        let read = Arc::new(AtomicU64::new(0));
        let counter = read.clone();
        let source = (0..100) | sync::map(move |_: u64| counter.fetch_add(1, SeqCst));
        let stage = (source | cluster.step(NUMBERS).workers(5).maxsize(2)).start();

        eventually("the step fills", || probe.queued("numbers") == 5 && read.load(SeqCst) >= 7);
        assert_eq!((probe.queued("numbers"), read.load(SeqCst)), (5, 7));
        let _worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        assert_eq!(sorted(stage.wait().unwrap()), Vec::from_iter(0..100));
        eventually("the queue empties", || probe.queued("numbers") == 0);
    }

    fn retries_and_error_policies_apply() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(LOGGED, thread::try_map(flaky)));

        let ((log, _folder), (letters, dead)) = (Log::new(), mpsc::channel());
        let step = cluster.step(LOGGED).workers(4).retry(2).backoff(ms(1), ms(5));
        let step = step.dead_letter(move |(_, x), error| letters.send((x, error)).unwrap());
        assert_eq!((logged(&log, 0..4) | step | sync::ordered()).wait().unwrap(), [0, 1, 2]);
        let (x, error) = dead.recv().unwrap();
        assert_eq!((x, log.count("3")), (3, 3));
        assert_error::<()>(Err(error), ErrorKind::Failed, "3 is not ready");

        let stage = logged(&log, [7, 8]) | cluster.step(LOGGED).max_errors(1);
        assert_error(stage.wait(), ErrorKind::Failed, "8 is not ready");
    }

    fn a_served_step_keeps_its_own_options() {
        let server = Server::start();
        let (cluster, (log, _folder)) = (server.connect(), Log::new());
        let step = thread::try_map(flaky).retry(2).max_errors(0);
        let worker = Worker::start(cluster.serve(LOGGED, step));
        assert_eq!((logged(&log, [2]) | cluster.step(LOGGED)).wait().unwrap(), [2]);
        let _stage = (logged(&log, [9]) | cluster.step(LOGGED)).start();
        assert_error(worker.join(), ErrorKind::Failed, "9 is not ready");

        let hang = task::map(async |_: u64| std::future::pending().await).timeout(ms(20));
        let _worker = Worker::start(cluster.serve(NUMBERS, hang));
        let stage = [1] | cluster.step(NUMBERS).timeout(ms(600_000));
        assert_error(stage.wait(), ErrorKind::TimedOut, "20ms");
    }

    fn waiting_for_a_worker_or_its_on_start_does_not_count_as_running() {
        let server = Server::start();
        let cluster = server.connect();
        let stage = ((0..4) | cluster.step(NUMBERS).workers(4).timeout(ms(700))).start();
        let slow_start = thread::on_start(|_| std::thread::sleep(ms(1000))).map(|(), x: u64| x);
        let _worker = Worker::start(cluster.serve(NUMBERS, slow_start));
        assert_eq!(sorted(stage.wait().unwrap()), [0, 1, 2, 3]);
    }

    fn a_worker_process_that_dies_costs_only_its_item() {
        let server = Server::start();
        let cluster = server.connect();
        let step = process::map(|x: u64| if x == 1 { std::process::exit(7) } else { x });
        let _worker = Worker::start(cluster.serve(NUMBERS, step));
        assert_error(([1] | cluster.step(NUMBERS)).wait(), ErrorKind::Crashed, "7");
        assert_eq!(((0..3) | cluster.step(NUMBERS).skip_errors()).wait().unwrap(), [0, 2]);
    }

    fn it_works_in_a_zip_under_serial_and_with_stop_on() {
        let server = Server::start();
        let cluster = server.connect();
        let step = task::map(async |x: u64| x + 1).workers(usize::MAX);
        let _worker = Worker::start(cluster.serve(NUMBERS, step));
        let step = cluster.step(NUMBERS).workers(4);

        let pairs = (0..3) | flow::zip(step.clone(), sync::map(|x: u64| x)) | sync::ordered();
        assert_eq!(pairs.wait().unwrap(), [(1, 0), (2, 1), (3, 2)]);
        assert_eq!(((0..3) | step.clone()).serial().wait().unwrap(), [1, 2, 3]);

        let stop = tokio_util::sync::CancellationToken::new();
        let stage = ((0..) | step | sync::ordered()).stop_on(stop.clone().cancelled_owned());
        let results: Vec<_> = stage.into_iter().map(Result::unwrap).inspect(|_| stop.cancel()).collect();
        assert_eq!(results, Vec::from_iter(1..=results.len() as u64));
    }

    fn it_shows_in_reports_progress_and_diagrams() {
        let server = Server::start();
        let cluster = server.connect();
        let step = task::try_map(async |x: u64| {
            tokio::time::sleep(ms(20)).await;
            if x == 7 { Err("seven") } else { Ok(x) }
        });
        let _worker = Worker::start(cluster.serve(NUMBERS, step.autoscale(2..=8)));
        let (progress, calls) = mpsc::channel();
        let stage = ((0..30) | cluster.step(NUMBERS).workers(4).retry(1).skip_errors())
            .on_progress(move |done, total| progress.send((done, total)).unwrap());
        assert!(stage.diagram().contains("remote::numbers#35;1"), "{}", stage.diagram());
        let monitor = stage.monitor();
        assert_eq!(stage.wait().unwrap().len(), 29);

        let report = monitor.report();
        let step = report.bottleneck().unwrap();
        assert_eq!((step.name(), step.kind(), step.workers()), ("remote::numbers#1", "remote::numbers", 4));
        assert_eq!((step.items_in(), step.items_out(), step.errors(), step.retries()), (30, 29, 1, 1));
        assert!(step.latency(0.5) >= ms(19), "{report}");
        assert_eq!(calls.try_iter().last(), Some((30, Some(30))));
    }

    #[cfg(feature = "checkpoint")]
    fn either_side_can_have_a_checkpoint() {
        let server = Server::start();
        let (cluster, folder) = (server.connect(), tempfile::tempdir().unwrap());
        let (file, runs) = (folder.path().join("job.db"), Arc::new(AtomicU64::new(0)));
        let counter = runs.clone();
        let step = task::map(async move |x: u64| {
            counter.fetch_add(1, SeqCst);
            if x == 99 { std::future::pending().await } else { x }
        });
        let serve = || Worker::start(cluster.serve(NUMBERS, step.clone().checkpoint(&file, "there")));
        let first = serve();
        assert_eq!(((0..3) | cluster.step(NUMBERS)).wait().unwrap(), [0, 1, 2]);
        first.drain.cancel();
        first.join().unwrap();

        // Only what an earlier run stored is looked up.
        let worker = serve();
        let saved = cluster.step(NUMBERS).checkpoint(&file, "here");
        assert_eq!(((0..4) | saved.clone()).wait().unwrap(), [0, 1, 2, 3]);
        assert_eq!(runs.load(SeqCst), 4);

        // The hits have put the step's count of items ahead of its function's.
        assert_error(([99] | cluster.step(NUMBERS).timeout(ms(20))).wait(), ErrorKind::TimedOut, "20ms");
        drop(worker);
        assert_eq!(((0..4) | saved).wait().unwrap(), [0, 1, 2, 3]);
    }

    fn both_sides_run_on_one_current_thread_runtime() {
        let server = Server::start();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let results = runtime.block_on(async {
            let cluster = remote::connect(server.url()).await?;
            tokio::spawn(cluster.serve(NUMBERS, task::map(async |x: u64| x * x).workers(2)));
            ((0..4) | cluster.step(NUMBERS).workers(4) | sync::ordered()).await
        });
        assert_eq!(results.unwrap(), [0, 1, 4, 9]);
    }

    fn what_cannot_work_is_a_config_error() {
        let server = Server::start();
        let (cluster, same) = (server.connect(), sync::map(|x: u64| x));
        for name in ["", "a.b", "a b", "*", ">", "a/b", "é", "x".repeat(65).leak()] {
            let job = Job::new(name);
            assert_error(([1] | cluster.step(job)).wait(), ErrorKind::Config, "job name");
            assert_error(cluster.serve(job, same.clone()).wait(), ErrorKind::Config, "job name");
        }
        let keyed = [1] | cluster.step(NUMBERS).key_by(|x| *x);
        assert_error(keyed.wait(), ErrorKind::Config, "`key_by`");
        assert_error(cluster.serve(NUMBERS, same.workers(0)).wait(), ErrorKind::Config, "0 workers");
        let new = Options::new;
        for (options, name) in [
            (lease(0), "`redeliver_after`"),
            (new().replicas(0), "`replicas`"),
            (new().replicas(6), "`replicas`"),
            (new().max_bytes(0), "`max_bytes`"),
            (new().domain(""), "`domain`"),
            (new().domain("a.b"), "`domain`"),
            (new().domain("a b"), "`domain`"),
        ] {
            assert_error(server.try_connect(options), ErrorKind::Config, name);
        }
    }
}

#[test]
fn the_public_types_cross_threads() {
    fn shared<T: Send + Sync + Unpin>() {}
    fn sent<T: Send + Unpin>() {}
    fn spawnable(_: impl Future + Send + 'static) {}
    shared::<(Cluster, Options, Job<std::rc::Rc<u8>, u8>)>();
    sent::<Serve>();
    spawnable(remote::connect(""));
}
