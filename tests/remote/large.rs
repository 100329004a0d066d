//! Large items: the room that they take at the broker, and what is left of them afterwards.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{Job, Options};
use serde_json::json;

use crate::common::{eventually, sorted, watched};
use crate::support::*;

fn echo(server: &Server) -> Worker {
    Worker::start(server.connect().serve(BYTES, thread::map(|bytes: Vec<u8>| bytes).workers(4)))
}

/// Items of `size` bytes that begin with their number.
fn numbered(count: u8, size: usize) -> Stage<Vec<u8>> {
    pipeln::from_iter((0..count).map(move |number| vec![number; size]))
}

watched! {
    fn items_that_do_not_all_fit_into_the_store_take_turns_and_leave_room_for_another_job() {
        let server = Server::with("jetstream { max_file_store: 12000000 }");
        let (cluster, probe) = (server.connect(), server.probe());
        let first = sync::map(|bytes: Vec<u8>| (bytes[0], bytes.len()));
        let stage = (numbered(24, 2 << 20) | cluster.step(BYTES).workers(16) | first).start();
        eventually("some are queued", || probe.queued("bytes") > 0);

        let _other = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        assert_eq!(((0..50) | cluster.step(NUMBERS)).wait().unwrap().len(), 50);
        let _worker = echo(&server);
        assert!(sorted(stage.wait().unwrap()).into_iter().eq((0..24).map(|number| (number, 2 << 20))));
        eventually("all room is free", || probe.used() == 0);
    }

    fn a_run_takes_at_most_half_of_a_limit_that_the_broker_tells() {
        let server = Server::start();
        let (cluster, probe) = (server.connect_with(Options::new().max_bytes(10_000_000)), server.probe());
        let stage = (numbered(12, 1_200_000) | cluster.step(BYTES).workers(12)).start();
        eventually("four are queued", || probe.queued("bytes") == 4);

        let (most, theirs) = (Arc::new(AtomicU64::new(0)), Arc::new(server.probe()));
        let seen = most.clone();
        let watch = sync::map(move |_: Vec<u8>| {
            seen.fetch_max(std::thread::scope(|s| s.spawn(|| theirs.stored()).join().unwrap()), SeqCst);
            Vec::new()
        });
        let _worker = Worker::start(cluster.serve(BYTES, watch));
        assert_eq!(stage.wait().unwrap().len(), 12);
        assert!((4_800_000..=5_000_000).contains(&most.load(SeqCst)), "{most:?}");
    }

    fn an_item_that_can_never_fit_fails_alone_and_leaves_nothing() {
        let server = Server::with("jetstream { max_file_store: 2000000 }");
        let (_worker, (errors, dropped)) = (echo(&server), std::sync::mpsc::channel());
        let step = server.connect().step(BYTES).on_error(move |error| errors.send(error).unwrap());
        let results = ([noise(3_000_000), noise(1_500_000)] | step).wait().unwrap();
        assert!(results == [noise(1_500_000)]);
        assert_error::<()>(Err(dropped.recv().unwrap()), ErrorKind::Failed, "`max_file_store`");
        assert_eq!(server.probe().stored(), 0);
    }

    fn results_need_no_room_in_the_store_and_downloads_no_consumer() {
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        probe.make_object_store("bytes", json!({ "max_bytes": 2_000_000 }));
        let _worker = Worker::start(cluster.serve(BYTES, sync::map(|bytes: Vec<u8>| bytes.repeat(6))));
        let results = ([noise(1_100_000)] | cluster.step(BYTES)).wait().unwrap();
        assert!(results == [noise(1_100_000).repeat(6)]);
        assert_eq!(probe.stream("OBJ_pipeln-bytes")["state"]["consumer_count"], 0);
    }

    fn a_program_that_exits_with_its_last_result_leaves_nothing() {
        Program::part(Options::new(), |cluster| {
            let mut results = (numbered(4, 2 << 20) | cluster.step(BYTES).workers(4)).into_iter();
            let whole = (0..4).all(|_| results.next().unwrap().is_ok());
            std::process::exit((!whole).into());
        });
        let server = Server::start();
        let (_worker, probe) = (echo(&server), server.probe());
        for _ in 0..3 {
            let mut program = Program::start(&server);
            eventually("it ends", || program.has_ended());
            assert!(program.0.wait().unwrap().success());
            assert_eq!(probe.stored(), 0);
        }
        eventually("all room is free", || probe.used() == 0);
    }

    fn a_stage_that_is_dropped_in_mid_upload_leaves_nothing() {
        let server = Server::start();
        let (url, probe) = (server.url_with_round_trip(crate::common::ms(50)), server.probe());
        let cluster = connect_to(&url, Options::new()).unwrap();
        let stage = (numbered(1, 40 << 20) | cluster.step(BYTES)).start();
        eventually("the upload begins", || probe.stored() > 0);
        drop(stage);
        eventually("it is gone", || probe.used() == 0);
        assert_eq!(probe.queued("bytes"), 0);
    }

    fn a_stage_that_is_dropped_frees_the_room_of_its_queued_items() {
        let server = Server::start();
        let probe = server.probe();
        let items = [noise(900_000), noise(900_000), noise(2 << 20)];
        let stage = (items | server.connect().step(BYTES).workers(3)).start();
        eventually("they are queued", || probe.queued("bytes") == 3);
        drop(stage);
        eventually("all room is free", || probe.used() == 0);
    }

    fn workers_remove_the_large_items_of_a_killed_pipeline() {
        const JOB: Job<Vec<u8>, usize> = Job::new("bytes");
        Program::part(Options::new(), |cluster| drop((numbered(4, 2 << 20) | cluster.step(JOB).workers(4)).wait()));
        let server = Server::start();
        let (probe, pipeline) = (server.probe(), Program::start(&server));
        eventually("they are queued", || probe.queued("bytes") == 4);
        drop(pipeline);

        let _worker = Worker::start(server.connect_with(lease(1)).serve(JOB, sync::map(|bytes: Vec<u8>| bytes.len())));
        eventually("only their descriptions stay", || probe.used() < 4000 && probe.queued("bytes") == 0);
    }
}
