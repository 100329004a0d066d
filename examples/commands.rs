//! Runs each line of standard input as a shell command, several at once. It prints each one's
//! output whole and in order, and then the failures.
//!
//! ```text
//! printf 'sleep 1; echo one\necho two\nsleep 99\nfalse\n' | cargo run --example commands -- 2
//! ```
//!
//! The argument is the timeout in seconds, 60 by default. Each command runs under a worker
//! process, so a timeout ends it together with all that it has started.

use std::error::Error;
use std::io::{self, Write};
#[cfg(windows)]
use std::os::windows::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::Duration;

use pipeln::prelude::*;

#[derive(serde::Serialize, serde::Deserialize)]
struct Ran {
    stdout: Vec<u8>,
    stderr: Vec<u8>,
    failure: Option<String>,
}

fn run(line: String) -> io::Result<Ran> {
    #[cfg(not(windows))]
    let output = Command::new("sh").args(["-c", &line]).output()?;
    // `cmd` does not understand the escapes that `arg` would add to quotes.
    #[cfg(windows)]
    let output = Command::new("cmd").raw_arg(format!("/S /C \"{line}\"")).output()?;
    let failure = (!output.status.success()).then(|| format!("{line}: {}", output.status));
    Ok(Ran { stdout: output.stdout, stderr: output.stderr, failure })
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let seconds = std::env::args().nth(1).map_or(Ok(60.0), |seconds| seconds.parse());
    let timeout = seconds.ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let timeout = timeout.ok_or("usage: commands [SECONDS] < COMMANDS")?;

    let commands = pipeln::lines(io::stdin())
        | sync::filter(|line: &String| !line.trim().is_empty())
        | process::try_map(run).workers(8).timeout(timeout).name("run").results()
        | sync::ordered();

    let mut failures = Vec::new();
    for command in commands {
        match command? {
            Ok(ran) => {
                io::stdout().write_all(&ran.stdout).and_then(|()| io::stdout().flush())?;
                io::stderr().write_all(&ran.stderr)?;
                failures.extend(ran.failure);
            }
            Err(rejected) => failures.push(format!("{}: {rejected}", rejected.item())),
        }
    }
    failures.iter().for_each(|failure| eprintln!("{failure}"));
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
