//! Prints what `sha256sum` would for every regular file in a folder, using all four kinds.
//!
//!     cargo run --release --example checksum -- DIR

mod sums;

use std::process::ExitCode;

use pipeln::prelude::*;

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    let [dir] = &args[..] else { return sums::fail("usage: checksum DIR".into()) };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);

    match sums::files(dir.as_ref()) {
        Ok(files) => sums::print_all(
            files | process::map(sums::hash).workers(cores).name("hash").label(sums::label),
        ),
        Err(complaint) => sums::fail(complaint),
    }
}
