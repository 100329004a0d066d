//! A real `nats-server` on loopback, which ends when its owner does, however that ends.
#![allow(dead_code, unreachable_pub)]

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Runs its arguments until its standard input is closed, which even `kill -9` of the owner does.
const UNTIL_INPUT_ENDS: &str = r#""$@" & server=$!; read -r _; kill -KILL "$server"; wait"#;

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
    let mut on_path = std::env::split_paths(&path).map(|folder| folder.join("nats-server"));
    on_path.find(|file| file.is_file()).map_or_else(install, Ok)
});

/// Installs the server under `target/`, once for all tests that run at the same time.
fn install() -> Result<PathBuf, String> {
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

pub struct Server {
    folder: TempDir,
    jetstream: bool,
    port: Option<u16>,
    shell: Option<Child>,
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

    fn launch(config: &str, jetstream: bool) -> Self {
        let mut server =
            Self { folder: tempfile::tempdir().unwrap(), jetstream, port: None, shell: None };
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
        format!("127.0.0.1:{}", self.port.unwrap())
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    /// Ends the server as `kill -9` does.
    pub fn kill(&mut self) {
        if let Some(mut shell) = self.shell.take() {
            drop(shell.stdin.take());
            let _ = shell.wait();
        }
    }

    /// Deletes all that a killed server had stored.
    pub fn wipe(&self) {
        fs::remove_dir_all(self.folder.path().join("jetstream")).unwrap();
    }

    /// Starts the server on the port that it had, or else on a free one.
    pub fn resume(&mut self) {
        let executable = EXECUTABLE.as_ref().unwrap_or_else(|why| panic!("{why}"));
        let (folder, port) = (self.folder.path(), self.port.map_or(-1, i32::from).to_string());
        let log = folder.join("log");
        let mut command = Command::new("sh");
        command.args(["-c", UNTIL_INPUT_ENDS, "sh"]).arg(executable).current_dir(folder);
        command.args(["-c", "server.conf", "-a", "127.0.0.1", "-p", &port]);
        command.args(self.jetstream.then_some(["-js", "-sd", "."]).into_iter().flatten());
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(File::create(&log).unwrap());
        self.shell = Some(command.spawn().unwrap());

        let until = Instant::now() + Duration::from_secs(30);
        loop {
            let said = fs::read_to_string(&log).unwrap();
            if said.contains("Server is ready") {
                let (_, rest) = said.split_once("client connections on 127.0.0.1:").unwrap();
                return self.port = Some(rest.lines().next().unwrap().parse().unwrap());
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
