//! Large items, and messages that are not what they should be.

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::Job;
use tracing::Level;

use crate::common::{eventually, watched};
use crate::support::*;

fn message(version: u16, id: u64, rest: &[u8]) -> Vec<u8> {
    [&b"pl"[..], &version.to_be_bytes(), &id.to_be_bytes(), rest].concat()
}

watched! {
    fn large_items_and_results_travel_through_the_object_store() {
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        let items = vec![noise(6 << 20), noise(10), noise(700 << 10), noise(1 << 20)];
        let stage = (items.clone() | cluster.step(BYTES).workers(4) | sync::ordered()).start();
        eventually("they are stored", || probe.stored() > 7 << 20);

        let twice = thread::map(|bytes: Vec<u8>| bytes.repeat(2)).workers(2);
        let _worker = Worker::start(cluster.serve(BYTES, twice));
        assert!(stage.wait().unwrap().into_iter().eq(items.iter().map(|item| item.repeat(2))));
        eventually("the store empties", || probe.stored() == 0);
    }

    fn every_size_around_the_payload_limit_arrives() {
        let server = Server::with("max_payload: 4096");
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(BYTES, sync::map(|bytes: Vec<u8>| bytes)));
        let items: Vec<_> = (4010..4100).chain([1000; 20]).map(noise).collect();
        let stage = items.clone() | cluster.step(BYTES).workers(32) | sync::ordered();
        assert!(stage.wait().unwrap() == items);
    }

    fn an_item_or_result_past_the_limit_fails_alone() {
        let server = Server::start();
        let cluster = server.connect();
        let step = sync::map(|bytes: Vec<u8>| if bytes.is_empty() { vec![0; 257 << 20] } else { bytes });
        let _worker = Worker::start(cluster.serve(BYTES, step));
        for item in [vec![0; 257 << 20], vec![]] {
            assert_error(([item] | cluster.step(BYTES)).wait(), ErrorKind::Codec, "limit of 256 MiB");
        }
        assert_eq!(([vec![1]] | cluster.step(BYTES)).wait().unwrap(), [[1]]);
    }

    fn types_that_do_not_match_are_named() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        let words = ["one"] | cluster.step(Job::<&str, u64>::new("numbers"));
        assert_error(words.wait(), ErrorKind::Codec, "an item cannot be read as `u64`");
        let flags = [1] | cluster.step(Job::<u64, bool>::new("numbers"));
        assert_error(flags.wait(), ErrorKind::Codec, "a result cannot be read as `bool`");
    }

    fn a_field_that_the_worker_lacks_is_dropped_unless_it_denies_unknown_ones() {
        #[derive(serde::Serialize)]
        struct Newer { size: u64, crop: bool }
        #[derive(serde::Deserialize)]
        struct Lenient { size: u64 }
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Strict { size: u64 }

        let server = Server::start();
        let cluster = server.connect();
        let _lenient = Worker::start(cluster.serve(Job::new("lenient"), sync::map(|it: Lenient| it.size)));
        let _strict = Worker::start(cluster.serve(Job::new("strict"), sync::map(|it: Strict| it.size)));
        let run = |job| ([Newer { size: 5, crop: true }] | cluster.step(Job::<_, u64>::new(job))).wait();
        assert_eq!(run("lenient").unwrap(), [5]);
        assert_error(run("strict"), ErrorKind::Codec, "unknown field `crop`");
    }

    fn a_worker_answers_or_removes_work_that_it_cannot_read() {
        const JOB: Job<u64, u64> = Job::new("garbled");
        let (server, logs) = (Server::start(), Logs::record(Level::WARN));
        let (cluster, probe) = (server.connect(), server.probe());
        let _worker = Worker::start(cluster.serve(JOB, sync::map(|x: u64| x)));
        probe.await_workers("garbled", 1);

        let mut reports = probe.subscribe("pipeln.garbled.report.00000000000000ab");
        let cases = [
            (message(2, 1, b"the future"), "format version 2"),
            (message(1, 2, &[0, 0]), "it ends too soon"),
            (message(1, 3, &[9]), "unknown form"),
        ];
        for (work, words) in cases {
            probe.publish("pipeln.garbled.work.00000000000000ab", work);
            let report = reports.next().unwrap();
            assert!(String::from_utf8_lossy(&report.payload).contains(words), "{report:?}");
            probe.publish(report.reply.unwrap().as_str(), message(1, 0, &[0; 10]));
        }
        probe.publish("pipeln.garbled.work.00000000000000ab", b"hello".into());
        probe.publish("pipeln.garbled.work.nobody", message(1, 4, &[]));
        probe.publish("pipeln.garbled.notice", b"hello".into());

        eventually("the warnings", || logs.count("garbled", "malformed message") == 2);
        assert_eq!(([5] | cluster.step(JOB)).wait().unwrap(), [5]);
        eventually("the queue empties", || probe.queued("garbled") == 0);
    }

    fn a_report_that_cannot_be_read_stops_the_pipeline() {
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        let mut work = probe.subscribe("pipeln.numbers.work.*");
        let cases = [
            (message(2, 0, &[0]), ErrorKind::Config, "format version 2"),
            (message(1, 0, &[0, 1, 2]), ErrorKind::Codec, "malformed: it ends too soon"),
            (b"hello".into(), ErrorKind::Codec, "malformed: it is not one of pipeln's"),
        ];
        for (report, kind, words) in cases {
            let stage = ([1] | cluster.step(NUMBERS).skip_errors()).start();
            probe.publish(work.next().unwrap().subject.replace("work", "report"), report);
            assert_error(stage.wait(), kind, words);
        }
    }
}
