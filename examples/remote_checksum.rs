//! `checksum`, with the hashing done by other machines that see the folder under the same path.
//!
//!     nats-server -js
//!     cargo run --release --features remote --example remote_checksum -- serve URL
//!     cargo run --release --features remote --example remote_checksum -- run URL DIR
//!
//! Whoever can submit work to the broker learns the hash of any file that a worker can read.

#[path = "checksum/sums.rs"]
mod sums;

use std::error::Error;
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use futures::executor::block_on;
use pipeln::prelude::*;
use pipeln::remote::{self, Job};
use sums::{Found, Hashed};

/// A path, and the pipeline's working directory, which a worker does not share.
const HASH: Job<(OsString, Found), Hashed> = Job::new("checksum");

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    let outcome = match &args[..] {
        [verb, url] if verb == "serve" => serve(&url.to_string_lossy()),
        [verb, url, dir] if verb == "run" => run(&url.to_string_lossy(), dir.as_ref()),
        _ => Err("usage: remote_checksum serve URL | remote_checksum run URL DIR".into()),
    };
    outcome.unwrap_or_else(|error| sums::fail(error.to_string()))
}

/// Hashes until Ctrl-C, and then finishes the files that it has begun.
fn serve(url: &str) -> Result<ExitCode, Box<dyn Error>> {
    let cluster = block_on(remote::connect(url))?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // A worker process has a working directory of its own.
    let hash = process::map(|(base, found): (OsString, Found)| {
        if found.as_ref().is_ok_and(|path| Path::new(path).is_relative()) {
            std::env::set_current_dir(&base).map_err(|why| format!("{}: {why}", base.display()))?;
        }
        sums::hash(found)
    });
    cluster.serve(HASH, hash.workers(cores)).stop_on(tokio::signal::ctrl_c()).wait()?;
    Ok(ExitCode::SUCCESS)
}

fn run(url: &str, dir: &Path) -> Result<ExitCode, Box<dyn Error>> {
    let (files, base) = (sums::files(dir)?, std::env::current_dir()?.into_os_string());
    let cluster = block_on(remote::connect(url))?;
    Ok(sums::print_all(
        files
            | sync::map(move |found: Found| (base.clone(), found))
            | cluster
                .step(HASH)
                .workers(256)
                .maxsize(4096)
                .name("hash")
                .label(|(_, found)| sums::label(found)),
    ))
}
