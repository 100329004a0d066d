//! Pipelines and workers of the first release, played here byte for byte. They keep large bodies
//! with the client library's object store, as that release does.

use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::object_store::{Config, ObjectStore};
use async_nats::{Client, jetstream};
use bytes::{Buf, BufMut, Bytes};
use futures::StreamExt;
use pipeln::prelude::*;
use pipeln::remote::Job;
use tokio::io::AsyncReadExt;

use crate::common::{sorted, watched};
use crate::support::*;

const TEXT: Job<String, String> = Job::new("text");
const RUN: &str = "00000000000000ab";

fn message(id: u64, form: u8, rest: &[u8]) -> Bytes {
    [&b"pl\0\x01"[..], &id.to_be_bytes(), &[form], rest].concat().into()
}

fn encoded(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    rmp::encode::write_str(&mut bytes, text).unwrap();
    bytes
}

async fn object_store(client: &Client) -> ObjectStore {
    let (jetstream, bucket) = (jetstream::new(client.clone()), "pipeln-text");
    match jetstream.get_object_store(bucket).await {
        Ok(store) => store,
        Err(_) => jetstream
            .create_object_store(Config { bucket: bucket.into(), ..Default::default() })
            .await
            .unwrap(),
    }
}

async fn seal(client: &Client, id: u64, body: &[u8]) -> Bytes {
    if body.len() < 1_000_000 {
        return message(id, 0, body);
    }
    let name = format!("{:016x}", fastrand::u64(..));
    object_store(client).await.put(&*name, &mut &*body).await.unwrap();
    message(id, 1, name.as_bytes())
}

/// Gives a message's id, and its body if that has one of the two forms.
async fn open(client: &Client, mut message: Bytes) -> (u64, Option<Bytes>) {
    assert_eq!(message.split_to(4), b"pl\0\x01"[..]);
    match (message.get_u64(), message.get_u8()) {
        (id, 0) => (id, Some(message)),
        (id, 1) => {
            let (store, mut body) = (object_store(client).await, Vec::new());
            let mut object = store.get(str::from_utf8(&message).unwrap()).await.unwrap();
            object.read_to_end(&mut body).await.unwrap();
            (id, Some(body.into()))
        }
        (id, _) => (id, None),
    }
}

async fn next_work(client: &Client) -> jetstream::Message {
    let jetstream = jetstream::new(client.clone());
    let consumer: PullConsumer =
        jetstream.get_consumer_from_stream("workers", "pipeln-text").await.unwrap();
    let batch = consumer.batch().max_messages(1).expires(crate::common::PATIENCE);
    batch.messages().await.unwrap().next().await.unwrap().unwrap()
}

/// Gives an item back as it is, or says that it cannot be read.
async fn echo(client: &Client, work: jetstream::Message) {
    let (id, body) = open(client, work.payload.clone()).await;
    let mut report = [1, 8_000_000_000, id].map(u64::to_be_bytes).concat();
    if let Some(body) = body {
        report.put_u8(2);
        report.put_bytes(0, 16);
        report.put_u32(1);
        report.put_u32(body.len() as u32 - 9);
        report.put_slice(&body[9..]);
    } else {
        let text = "a message from the broker is malformed: its body is of an unknown form";
        report.put_u8(4);
        report.put_bytes(0, 20);
        report.put_u8(4);
        report.put_u32(text.len() as u32);
        report.put_slice(text.as_bytes());
    }
    let subject = work.subject.replace("work", "report");
    let answer = client.request(subject, seal(client, 0, &report).await).await.unwrap();
    assert_eq!(answer.payload, message(0, 0, &[0; 9]), "the item is settled");
    work.ack().await.unwrap();
}

fn texts() -> Vec<String> {
    vec!["small".into(), "large".repeat(500_000)]
}

watched! {
    fn its_worker_runs_small_and_large_items() {
        let server = Server::start();
        let (cluster, probe) = (server.connect(), server.probe());
        // This one leaves the consumer behind.
        let worker = Worker::start(cluster.serve(TEXT, sync::map(|text: String| text)));
        probe.await_workers("text", 1);
        worker.drain.cancel();
        worker.join().unwrap();

        let stage = (texts() | cluster.step(TEXT).workers(2) | sync::ordered()).start();
        for _ in 0..2 {
            block_on(async { echo(&probe.0, next_work(&probe.0).await).await });
        }
        assert!(stage.wait().unwrap() == texts());
    }

    fn a_batch_that_reaches_its_worker_is_sent_again_singly() {
        let server = Server::start();
        let (cluster, probe, (sender, items)) = (server.connect(), server.probe(), pipeln::channel(1));
        let _worker = Worker::start(cluster.serve(TEXT, sync::map(|text: String| text)));
        probe.await_workers("text", 1);
        let stage = items | sync::flat_map(|from: u64| (from..from + 500).map(|n| n.to_string())) | cluster.step(TEXT).workers(256);
        let reader = std::thread::spawn(|| stage.wait());
        let mut sent = 0;
        let mut send = || {
            sender.blocking_send(sent).unwrap();
            sent += 500;
        };
        std::thread::scope(|scope| {
            // Any report of its own would end the batching, so it passes over single items.
            let old = scope.spawn(|| block_on(async {
                loop {
                    let work = next_work(&probe.0).await;
                    if work.payload[12] == 2 {
                        return echo(&probe.0, work).await;
                    }
                    work.ack_with(jetstream::AckKind::Nak(None)).await.unwrap();
                }
            }));
            while !old.is_finished() {
                send();
            }
        });
        drop(sender);
        let numbers = reader.join().unwrap().unwrap().into_iter().map(|text| text.parse::<u64>().unwrap());
        assert_eq!(sorted(numbers.collect()), Vec::from_iter(0..sent));
    }

    fn its_pipeline_gets_small_and_large_results_of_work_that_was_queued_before() {
        let server = Server::start();
        let (probe, client) = (server.probe(), server.probe().0);
        probe.make_stream("text", serde_json::json!({}));
        let mut reports = probe.subscribe("pipeln.text.report.00000000000000ab");
        for (id, text) in (0..).zip(texts()) {
            let work = [&[0][..], &[0xff; 8], &encoded(&text)].concat();
            probe.publish(format!("pipeln.text.work.{RUN}"), block_on(seal(&client, id, &work)).into());
        }

        let _worker = Worker::start(server.connect().serve(TEXT, sync::map(|text: String| text)));
        let mut results = Vec::new();
        while results.len() < 2 {
            let report = reports.next().unwrap();
            let mut entries = block_on(open(&client, report.payload)).1.expect("a known form").slice(16..);
            let mut answer = Vec::new();
            while entries.has_remaining() {
                let (id, tag) = (entries.get_u64(), entries.get_u8());
                assert!(matches!(tag, 1 | 2), "an entry of the sort {tag}");
                entries.advance(16);
                for _ in 0..entries.get_u32() {
                    let len = entries.get_u32() as usize;
                    results.push((id, entries.split_to(len).to_vec()));
                }
                answer.put_u8(if tag == 2 { 0 } else { 1 });
                answer.put_u64(0);
            }
            probe.publish(report.reply.unwrap().as_str(), message(0, 0, &answer).into());
        }
        assert!(sorted(results).into_iter().eq((0..).zip(texts().iter().map(|text| encoded(text)))));
    }
}
