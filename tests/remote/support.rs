//! Workers in threads and in programs of their own, a look into the broker, and the logs.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, Once};
use std::thread::JoinHandle;
use std::time::Duration;

use async_nats::Request;
use futures::StreamExt;
use futures::future::{AbortHandle, abortable};
use pipeln::remote::{Cluster, Job, Options, Serve};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::common::{Log, eventually};
pub use crate::server::{Nodes, Server, free_port};

pub const NUMBERS: Job<u64, u64> = Job::new("numbers");
pub const BYTES: Job<Vec<u8>, Vec<u8>> = Job::new("bytes");
/// For workers that tell the test what they do.
pub const LOGGED: Job<(Log, u64), u64> = Job::new("logged");

pub fn logged(log: &Log, numbers: impl IntoIterator<Item = u64>) -> Vec<(Log, u64)> {
    numbers.into_iter().map(|number| (log.clone(), number)).collect()
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

pub fn connect_to(url: &str, options: Options) -> pipeln::Result<Cluster> {
    futures::executor::block_on(options.connect(url))
}

/// Runs cases that mostly wait, each on a thread that is named after it.
pub fn side_by_side<C: Send>(
    cases: impl IntoIterator<Item = (&'static str, C)>,
    run: impl Fn(C) + Sync,
) {
    std::thread::scope(|scope| {
        for (name, case) in cases {
            let thread = std::thread::Builder::new().name(name.into());
            thread.spawn_scoped(scope, || run(case)).unwrap();
        }
    });
}

pub fn block_on<R>(future: impl Future<Output = R>) -> R {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

pub fn lease(seconds: u64) -> Options {
    Options::new().redeliver_after(Duration::from_secs(seconds))
}

/// Waits inside a blocking worker until the log has `line`, or its test is over.
pub fn await_line(log: &Log, line: &str) {
    while log.count(line) == 0 && !log.is_gone() {
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Server {
    pub fn try_connect(&self, options: Options) -> pipeln::Result<Cluster> {
        connect_to(&self.url(), options)
    }

    pub fn connect_with(&self, options: Options) -> Cluster {
        self.try_connect(options).unwrap()
    }

    pub fn connect(&self) -> Cluster {
        self.connect_with(Options::new())
    }

    pub fn probe(&self) -> Probe {
        Probe(block_on(async_nats::connect(self.url())).unwrap())
    }
}

/// A plain client, which sees what the broker holds.
pub struct Probe(pub async_nats::Client);

impl Probe {
    pub fn api(&self, subject: &str, request: Value) -> Value {
        let request = if request.is_null() { String::new() } else { request.to_string() };
        let ask = |_| {
            let request = Request::new()
                .payload(request.clone().into())
                .timeout(Some(Duration::from_secs(1)));
            block_on(self.0.send_request(format!("$JS.API.{subject}"), request)).ok()
        };
        // A cluster drops requests while it elects a leader.
        serde_json::from_slice(&(0..30).find_map(ask).expect("no answer").payload).unwrap()
    }

    pub fn stream(&self, name: &str) -> Value {
        self.api(&format!("STREAM.INFO.{name}"), Value::Null)
    }

    /// How many items of `job` are queued or in a worker's hands.
    pub fn queued(&self, job: &str) -> u64 {
        self.stream(&format!("pipeln-{job}"))["state"]["messages"].as_u64().unwrap_or(0)
    }

    /// Waits until this many workers are asking for items.
    pub fn await_workers(&self, job: &str, count: u64) {
        let subject = format!("CONSUMER.INFO.pipeln-{job}.workers");
        eventually("the workers ask", || self.api(&subject, Value::Null)["num_waiting"] == count);
    }

    /// Makes the job's stream as an operator would, with these settings changed.
    pub fn make_stream(&self, job: &str, settings: Value) {
        let subjects = [format!("pipeln.{job}.work.*")];
        self.make(
            &format!("pipeln-{job}"),
            json!({ "subjects": subjects, "retention": "workqueue" }),
            settings,
        );
    }

    /// The same for the stream of its object store.
    pub fn make_object_store(&self, job: &str, settings: Value) {
        let subjects = ["C", "M"].map(|sort| format!("$O.pipeln-{job}.{sort}.>"));
        self.make(
            &format!("OBJ_pipeln-{job}"),
            json!({ "subjects": subjects, "allow_rollup_hdrs": true }),
            settings,
        );
    }

    fn make(&self, name: &str, mut config: Value, settings: Value) {
        (config["name"], config["discard"]) = (name.into(), "new".into());
        config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        assert_eq!(self.api(&format!("STREAM.CREATE.{name}"), config)["error"], Value::Null);
    }

    pub fn subscribe(&self, subject: &'static str) -> Listener {
        let messages = block_on(self.0.subscribe(subject)).unwrap();
        // A round trip, after which the broker has the subscription.
        self.api("INFO", ().into());
        Listener(Some(messages))
    }

    pub fn publish(&self, subject: impl Into<String>, payload: Vec<u8>) {
        block_on(self.0.publish(subject.into(), payload.into())).unwrap();
    }

    /// The bytes that count against the limits of the account and the server.
    pub fn used(&self) -> u64 {
        self.api("INFO", Value::Null)["storage"].as_u64().unwrap()
    }

    /// The bytes in the object store of the job `bytes`.
    pub fn stored(&self) -> u64 {
        self.stream("OBJ_pipeln-bytes")["state"]["bytes"].as_u64().unwrap_or(0)
    }
}

/// A subscription, which must be read and dropped inside a runtime.
pub struct Listener(Option<async_nats::Subscriber>);

impl Listener {
    pub fn next(&mut self) -> Option<async_nats::Message> {
        block_on(self.0.as_mut()?.next())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        block_on(async { self.0 = None });
    }
}

/// A worker on a thread of its own. A drop cancels it.
pub struct Worker {
    abort: AbortHandle,
    pub drain: CancellationToken,
    thread: Option<JoinHandle<pipeln::Result<()>>>,
}

impl Worker {
    pub fn start(serve: Serve) -> Self {
        let drain = CancellationToken::new();
        let (serve, abort) = abortable(serve.stop_on(drain.clone().cancelled_owned()));
        let thread = std::thread::spawn(|| futures::executor::block_on(serve).unwrap_or(Ok(())));
        Self { abort, drain, thread: Some(thread) }
    }

    pub fn join(mut self) -> pipeln::Result<()> {
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

/// The calling test once more, in a process of its own, where it plays another part.
pub struct Program(pub Child);

impl Program {
    const MARKER: &str = "PIPELN_TEST_BROKER";

    pub fn start(server: &Server) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
        command.env(Self::MARKER, server.url()).stdin(Stdio::piped()).stdout(Stdio::null());
        Self(command.spawn().unwrap())
    }

    /// In such a process, runs `part` until the test has ended. Otherwise it does nothing.
    pub fn part(options: Options, part: impl FnOnce(Cluster)) {
        let Ok(url) = std::env::var(Self::MARKER) else { return };
        std::thread::spawn(|| {
            let _ = std::io::stdin().read(&mut [0]);
            std::process::exit(0);
        });
        part(futures::executor::block_on(options.connect(url)).unwrap());
        std::process::exit(0);
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// All that this process logs from the first call on, at the level of that call.
pub struct Logs;

static LOGS: Mutex<Vec<u8>> = Mutex::new(Vec::new());

impl Logs {
    pub fn record(level: tracing::Level) -> Self {
        static STARTED: Once = Once::new();
        STARTED.call_once(|| {
            let subscriber = tracing_subscriber::fmt().with_ansi(false).with_max_level(level);
            let subscriber = subscriber.with_writer(|| Logs);
            tracing::subscriber::set_global_default(subscriber.finish()).unwrap();
        });
        Self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&LOGS.lock().unwrap()).into_owned()
    }

    pub fn count(&self, job: &str, words: &str) -> usize {
        let job = format!("job=\"{job}\"");
        self.text().lines().filter(|line| line.contains(&job) && line.contains(words)).count()
    }
}

impl Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOGS.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[track_caller]
pub fn assert_error<T>(outcome: pipeln::Result<T>, kind: pipeln::ErrorKind, words: &str) {
    let Err(error) = outcome else { panic!("no error, where `{words}` was expected") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}
