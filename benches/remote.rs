//! A remote step beside a hand-written JetStream work queue, on one server and on three; with large
//! results over a slow link; and with 1 to 8 worker programs.
//!
//!     cargo bench --features remote --bench remote [-- small | replicas | large | scaling]
//!
//! The broker and each worker are programs of their own, on loopback.

#[path = "../tests/remote/server.rs"]
mod server;

use std::error::Error;
use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::{self, stream};
use futures::StreamExt;
use pipeln::prelude::*;
use pipeln::remote::{self, Job};
use server::{Nodes, Server};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const SQUARE: Job<u64, u64> = Job::new("square");
const WAIT: Job<u64, u64> = Job::new("wait");
const FILL: Job<usize, Vec<u8>> = Job::new("fill");

const SMALL_ITEMS: u64 = 50_000;
const REPLICATED_ITEMS: u64 = 20_000;
const WINDOWS: [usize; 2] = [256, 1024];
const ROUNDS: usize = 3;

const ROUND_TRIP: Duration = Duration::from_millis(40);
const LARGE_RESULTS: usize = 24;
/// One that fits into a message, one that just does not, and a much larger one.
const RESULT_SIZES: [usize; 3] = [1_000_000, 1_100_000, 8_000_000];

const WAIT_FOR: Duration = Duration::from_millis(20);
const WORKERS_EACH: usize = 4;

/// This program as a worker, which ends when its standard input does.
struct Program(Child);

impl Program {
    fn start(part: &str, url: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        Ok(Self(command.args(["worker", part, url]).stdin(Stdio::piped()).spawn()?))
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

async fn work(part: &str, url: &str) -> Result {
    std::thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        std::process::exit(0);
    });
    let wait = async |x: u64| {
        tokio::time::sleep(WAIT_FOR).await;
        x * x
    };
    match part {
        "square" => remote::connect(url).await?.serve(SQUARE, sync::map(|x: u64| x * x)).await?,
        "wait" => {
            remote::connect(url).await?.serve(WAIT, task::map(wait).workers(WORKERS_EACH)).await?;
        }
        "fill" => {
            let fill = thread::map(|size: usize| vec![7; size]).workers(WORKERS_EACH);
            remote::connect(url).await?.serve(FILL, fill).await?;
        }
        _ => work_by_hand(url).await?,
    }
    Ok(())
}

async fn connect_by_hand(url: &str) -> Result<async_nats::Client> {
    Ok(async_nats::connect(Vec::from_iter(url.split(','))).await?)
}

/// The same kind of stream as a job's: on disk, and emptied by acknowledgements.
async fn make_queue_by_hand(client: &async_nats::Client, num_replicas: usize) -> Result {
    let config = stream::Config {
        name: "hand".into(),
        subjects: vec!["hand.work".into()],
        retention: stream::RetentionPolicy::WorkQueue,
        discard: stream::DiscardPolicy::New,
        num_replicas,
        ..Default::default()
    };
    jetstream::new(client.clone()).create_stream(config).await?;
    Ok(())
}

/// Prefetches, sends results outside JetStream, and waits for no confirmation.
async fn work_by_hand(url: &str) -> Result {
    let client = connect_by_hand(url).await?;
    let queue = jetstream::new(client.clone()).get_stream("hand").await?;
    let durable_name = Some("workers".into());
    let config = pull::Config { durable_name, max_ack_pending: -1, ..Default::default() };
    let consumer = queue.create_consumer(config).await?;
    let mut messages = consumer.stream().max_messages_per_batch(512).messages().await?;
    while let Some(message) = messages.next().await {
        let message = message?;
        let x = u64::from_be_bytes(message.payload[..].try_into()?);
        let result = [x.to_be_bytes(), (x * x).to_be_bytes()].concat();
        client.publish("hand.results", result.into()).await?;
        message.ack().await.map_err(|error| error.to_string())?;
    }
    Ok(())
}

/// Keeps `window` items in flight, checks that the broker took each, and counts a result once.
async fn run_by_hand(client: &async_nats::Client, items: u64, window: usize) -> Result<u64> {
    let jetstream = jetstream::new(client.clone());
    let mut results = client.subscribe("hand.results").await?;
    let mut receipts = std::collections::VecDeque::new();
    let (mut seen, mut sent, mut done, mut sum) = (vec![false; items as usize], 0, 0, 0);
    while done < items {
        while sent < items && sent - done < window as u64 {
            receipts.push_back(
                jetstream.publish("hand.work", sent.to_be_bytes().to_vec().into()).await?,
            );
            sent += 1;
        }
        let result = results.next().await.ok_or("the connection ended")?;
        let (x, square) = result.payload.split_at(8);
        if !std::mem::replace(&mut seen[u64::from_be_bytes(x.try_into()?) as usize], true) {
            sum += u64::from_be_bytes(square.try_into()?);
            done += 1;
            receipts.pop_front().ok_or("a result too many")?.await?;
        }
    }
    Ok(sum)
}

async fn run(
    cluster: &remote::Cluster,
    job: Job<u64, u64>,
    items: u64,
    window: usize,
) -> Result<u64> {
    Ok(((0..items) | cluster.step(job).workers(window)).await?.into_iter().sum())
}

/// Items a second, of a run that must give the sum of their squares.
async fn rate(items: u64, run: impl Future<Output = Result<u64>>) -> Result<f64> {
    let started = Instant::now();
    let sum = run.await?;
    let rate = items as f64 / started.elapsed().as_secs_f64();
    assert_eq!(sum, (0..items).map(|x| x * x).sum::<u64>());
    Ok(rate)
}

/// The job's stream has as many replicas by default as the broker at `url` has nodes.
async fn small_items(url: &str, replicas: usize, items: u64) -> Result {
    let (client, cluster) = (connect_by_hand(url).await?, remote::connect(url).await?);
    let _ours = Program::start("square", url)?;
    run(&cluster, SQUARE, 1000, 256).await?;
    make_queue_by_hand(&client, replicas).await?;
    let _theirs = Program::start("hand", url)?;
    run_by_hand(&client, 1000, 256).await?;

    println!("\n{items} small items, replicas: {replicas}; items a second, median of {ROUNDS}");
    println!("{:>9} {:>12} {:>8} {:>6}", "in flight", "hand-written", "pipeln", "ratio");
    for window in WINDOWS {
        let (mut theirs, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            theirs.push(rate(items, run_by_hand(&client, items, window)).await?);
            ours.push(rate(items, run(&cluster, SQUARE, items, window)).await?);
        }
        let [theirs, ours] = [theirs, ours].map(median);
        println!("{window:>9} {theirs:>12.0} {ours:>8.0} {:>6.2}", ours / theirs);
    }
    Ok(())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The pipeline reaches the broker over the slow link.
async fn large_results() -> Result {
    let server = Server::start();
    let cluster = remote::connect(server.url_with_round_trip(ROUND_TRIP)).await?;
    let _worker = Program::start("fill", &server.url())?;
    ([0] | cluster.step(FILL)).await?;

    println!("\n{LARGE_RESULTS} large results, a round trip of {ROUND_TRIP:?}; median of {ROUNDS}");
    println!("{:>9} {:>8} {:>12}", "bytes", "seconds", "MB a second");
    for size in RESULT_SIZES {
        let mut times = Vec::new();
        for _ in 0..ROUNDS {
            let started = Instant::now();
            let results =
                ([size; LARGE_RESULTS] | cluster.step(FILL).workers(2 * WORKERS_EACH)).await?;
            times.push(started.elapsed().as_secs_f64());
            assert!(results == vec![vec![7; size]; LARGE_RESULTS]);
        }
        let time = median(times);
        println!("{size:>9} {time:>8.2} {:>12.1}", (size * LARGE_RESULTS) as f64 / 1e6 / time);
    }
    Ok(())
}

async fn scaling() -> Result {
    let server = Server::start();
    let cluster = remote::connect(server.url()).await?;
    println!("\nitems that wait {WAIT_FOR:?}, {WORKERS_EACH} workers a program");
    println!("{:>9} {:>14} {:>8}", "programs", "items a second", "gain");
    let (mut programs, mut alone) = (Vec::new(), None);
    for count in [1, 2, 4, 8] {
        while programs.len() < count {
            programs.push(Program::start("wait", &server.url())?);
        }
        let (window, items) = (2 * count * WORKERS_EACH, (100 * count * WORKERS_EACH) as u64);
        // Lets the new programs join.
        run(&cluster, WAIT, items / 4, window).await?;
        let rate = rate(items, run(&cluster, WAIT, items, window)).await?;
        println!("{count:>9} {rate:>14.0} {:>8.2}", rate / *alone.get_or_insert(rate));
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let args = Vec::from_iter(std::env::args().skip(1).filter(|arg| arg != "--bench"));
    if let [worker, part, url] = &args[..]
        && worker == "worker"
    {
        return work(part, url).await;
    }
    let wanted = |name: &str| args.is_empty() || args.iter().any(|arg| arg == name);
    if wanted("small") {
        small_items(&Server::start().url(), 1, SMALL_ITEMS).await?;
    }
    if wanted("replicas") {
        small_items(&Nodes::three().url(), 3, REPLICATED_ITEMS).await?;
    }
    if wanted("large") {
        large_results().await?;
    }
    if wanted("scaling") {
        scaling().await?;
    }
    Ok(())
}
