//! A real `nats-server` on loopback, which ends with its owner: on Unix, however that ends.
#![allow(dead_code, unreachable_pub)]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Runs its arguments, and sends them each signal that a line of its standard input names. It
/// kills them when that is closed, which even `kill -9` of the owner does.
const SUPERVISOR: &str = r#"
    "$@" & server=$!
    while read -r signal; do kill "-$signal" "$server"; done
    kill -KILL "$server"; wait
"#;

/// Set under Wine, to the path of a server for Linux.
const LINUX_SERVER: &str = "PIPELN_TEST_LINUX_NATS_SERVER";

/// Unpacks Debian's package in the current folder. With package lists of its own, it needs neither
/// the system's nor root. An empty configuration of hooks keeps `update` out of the system's files.
const FROM_DEBIAN: &str = r#"
    mkdir -p lists/partial cache/archives/partial
    printf '#clear APT::Update::Post-Invoke;\n#clear APT::Update::Post-Invoke-Success;\n' > no-hooks
    set -- -c no-hooks -o "Dir::State::lists=$PWD/lists" -o "Dir::Cache=$PWD/cache"
    apt-get "$@" update || true
    apt-get "$@" download nats-server
    dpkg -x nats-server_*.deb .
    usr/sbin/nats-server --version
"#;

static EXECUTABLE: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut on_path = std::env::split_paths(&path)
        .map(|folder| folder.join("nats-server").with_extension(std::env::consts::EXE_EXTENSION));
    on_path.find(|file| file.is_file()).map_or_else(install, Ok)
});

/// Installs the server under `target/`, once for all tests that run at the same time.
fn install() -> Result<PathBuf, String> {
    if !cfg!(target_os = "linux") {
        return Err("put `nats-server` on PATH (https://nats.io/download)".into());
    }
    let home = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let installed = home.join("nats-server-debian");
    fs::create_dir_all(home).unwrap();
    let lock = File::create(home.join("nats-server.lock")).unwrap();
    lock.lock().unwrap();
    if installed.exists() {
        return Ok(installed);
    }

    let folder = tempfile::tempdir_in(home).unwrap();
    let output =
        Command::new("sh").args(["-ec", FROM_DEBIAN]).current_dir(&folder).output().unwrap();
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let why = said.lines().last().unwrap_or_default();
        return Err(format!(
            "put `nats-server` on PATH (https://nats.io/download); Debian's was not to be had: {why}"
        ));
    }
    fs::rename(folder.path().join("usr/sbin/nats-server"), &installed).unwrap();
    Ok(installed)
}

/// A free port below those that the system hands out, so that nobody gets it during a restart.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..30_000).into());
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub struct Server {
    folder: TempDir,
    jetstream: bool,
    port: u16,
    running: Option<Running>,
}

enum Running {
    /// The [`SUPERVISOR`].
    Shell(Child),
    /// The same. Wine starts a Linux program, but gives no handle or pipe for it.
    ShellOutsideWine(TcpStream),
    Bare(Child),
}

impl Running {
    fn start(arguments: &[&str], folder: &Path, log: File) -> Self {
        let command = |program: &Path| {
            let mut command = Command::new(program);
            command.current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::null());
            command.stderr(log.try_clone().unwrap());
            command
        };
        if let Some(server) = std::env::var_os(LINUX_SERVER).filter(|_| cfg!(windows)) {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let port = listener.local_addr().unwrap().port();
            let script = format!("exec <>/dev/tcp/127.0.0.1/{port} 2>>log || exit\n{SUPERVISOR}");
            let mut shell = command(Path::new(r"Z:\bin\bash"));
            drop(shell.args(["-c", &script, "bash"]).arg(server).args(arguments).spawn().unwrap());
            return Self::ShellOutsideWine(listener.accept().unwrap().0);
        }
        let server = EXECUTABLE.as_ref().unwrap_or_else(|why| panic!("{why}"));
        if cfg!(unix) {
            let mut shell = command(Path::new("sh"));
            Self::Shell(
                shell.args(["-c", SUPERVISOR, "sh"]).arg(server).args(arguments).spawn().unwrap(),
            )
        } else {
            Self::Bare(command(server).args(arguments).spawn().unwrap())
        }
    }

    fn kill(self) {
        match self {
            // A wait closes its input.
            Self::Shell(mut shell) => _ = shell.wait(),
            Self::ShellOutsideWine(mut link) => {
                let _ = link.shutdown(Shutdown::Write);
                let _ = link.read(&mut [0]);
            }
            Self::Bare(mut server) => _ = server.kill().and_then(|()| server.wait()),
        }
    }
}

impl Server {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `config` is the text of a configuration file.
    pub fn with(config: &str) -> Self {
        Self::launch(config, true)
    }

    pub fn without_jetstream() -> Self {
        Self::launch("", false)
    }

    pub fn launch(config: &str, jetstream: bool) -> Self {
        let mut server = Self {
            folder: tempfile::tempdir().unwrap(),
            jetstream,
            port: free_port(),
            running: None,
        };
        server.configure(config);
        server.resume();
        server
    }

    /// Takes effect at the next start.
    pub fn configure(&self, config: &str) {
        fs::write(self.folder.path().join("server.conf"), format!("debug: false\n{config}\n"))
            .unwrap();
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    /// Ends the server as `kill -9` does.
    pub fn kill(&mut self) {
        if let Some(running) = self.running.take() {
            running.kill();
        }
    }

    /// Stops the server with its connections open, as when its machine hangs or is cut off.
    #[cfg(unix)]
    pub fn freeze(&mut self) {
        let Some(Running::Shell(shell)) = &self.running else { panic!("it is not running") };
        writeln!(shell.stdin.as_ref().unwrap(), "STOP").unwrap();
    }

    /// A URL that leads to the server over a link with this round trip, for one connection.
    pub fn url_with_round_trip(&self, round_trip: Duration) -> String {
        self.url_of_link(round_trip, |_| ())
    }

    /// The same, and `edit` may change what the client sends.
    pub fn url_of_link(
        &self,
        round_trip: Duration,
        edit: impl FnMut(&mut [u8]) + Send + 'static,
    ) -> String {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.address());
        let url = format!("nats://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let (client, server) =
                (listener.accept().unwrap().0, TcpStream::connect(server).unwrap());
            forward(client.try_clone().unwrap(), server.try_clone().unwrap(), round_trip / 2, edit);
            forward(server, client, round_trip / 2, |_| ());
        });
        url
    }

    /// Deletes all that a killed server had stored.
    pub fn wipe(&self) {
        fs::remove_dir_all(self.folder.path().join("jetstream")).unwrap();
    }

    /// Starts the server on its port.
    pub fn resume(&mut self) {
        let (folder, port) = (self.folder.path(), self.port.to_string());
        let log = folder.join("log");
        let mut arguments = vec!["-c", "server.conf", "-a", "127.0.0.1", "-p", &port];
        arguments.extend(self.jetstream.then_some(["-js", "-sd", "."]).into_iter().flatten());
        self.running = Some(Running::start(&arguments, folder, File::create(&log).unwrap()));

        let until = Instant::now() + Duration::from_secs(30);
        loop {
            let said = fs::read_to_string(&log).unwrap();
            if said.contains("Server is ready") {
                return;
            }
            assert!(Instant::now() < until, "the server did not start:\n{said}");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Passes on bytes, each after `delay`, until either side closes.
fn forward(
    mut from: TcpStream,
    mut to: TcpStream,
    delay: Duration,
    mut edit: impl FnMut(&mut [u8]) + Send + 'static,
) {
    let (sender, on_the_way) = mpsc::channel();
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            edit(&mut buffer[..count]);
            let _ = sender.send((Instant::now() + delay, buffer[..count].to_vec()));
        }
    });
    std::thread::spawn(move || {
        let _ = on_the_way.into_iter().try_for_each(|(due, bytes)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// The servers of one cluster. Each is named by its index.
pub struct Nodes(pub Vec<Server>);

impl Nodes {
    pub fn three() -> Self {
        Self::with(&[true; 3], "")
    }

    /// `jetstream` says which of them have it, and `config` is added to the configuration of each.
    pub fn with(jetstream: &[bool], config: &str) -> Self {
        let ports = Vec::from_iter(jetstream.iter().map(|_| free_port()));
        let with_jetstream = ports.iter().zip(jetstream).filter(|(_, jetstream)| **jetstream);
        let routes =
            Vec::from_iter(with_jetstream.map(|(port, _)| format!("nats://127.0.0.1:{port}")));
        let node = |(index, port)| {
            let cluster =
                format!("name: c{}, listen: 127.0.0.1:{port}, routes: {routes:?}", ports[0]);
            let config = format!("server_name: \"{index}\"\ncluster {{ {cluster} }}\n{config}");
            Server::launch(&config, jetstream[index])
        };
        Self(ports.iter().enumerate().map(node).collect())
    }

    pub fn url(&self) -> String {
        Vec::from_iter(self.0.iter().map(Server::url)).join(",")
    }
}
