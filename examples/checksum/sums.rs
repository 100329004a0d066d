//! Finding, hashing and printing: all of `checksum` but the choice of who hashes.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use futures::FutureExt;
use pipeln::prelude::*;
#[cfg(feature = "progress")]
use pipeln::suspend_bars;
use sha2::{Digest, Sha256};
use tokio::signal::ctrl_c;
use walkdir::WalkDir;

#[cfg(not(feature = "progress"))]
fn suspend_bars<R>(print: impl FnOnce() -> R) -> R {
    print()
}

/// A file's path, or what to tell the user. `OsString`, unlike `PathBuf`, crosses a process even
/// if it is not UTF-8.
pub(crate) type Found = Result<OsString, String>;
pub(crate) type Hashed = Result<(OsString, [u8; 32]), String>;

fn complaint(path: &OsStr, error: &dyn std::error::Error) -> String {
    format!("{}: {error}", path.as_encoded_bytes().escape_ascii())
}

/// Names a file in the error of a worker that crashes on it.
pub(crate) fn label(found: &Found) -> String {
    found.as_ref().map_or_else(String::clone, |path| path.display().to_string())
}

/// The regular files under `dir`, found lazily and in the same order on every run.
pub(crate) fn files(dir: &Path) -> Result<Stage<Found>, String> {
    std::fs::read_dir(dir).map_err(|error| complaint(dir.as_os_str(), &error))?;
    let walk = WalkDir::new(dir).sort_by_file_name().into_iter().map(|entry| match entry {
        Ok(entry) => Ok((entry.file_type().is_dir(), entry.into_path().into_os_string())),
        Err(error) => Err(error.to_string()),
    });

    Ok(pipeln::from_iter(walk)
        | sync::flat_map(|entry: Result<(bool, OsString), String>| {
            entry.map(|(is_dir, path)| (!is_dir).then_some(path)).transpose()
        })
        .name("skip folders")
        // On a network disk each look is a round trip, so many are in flight at once.
        | task::filter(async |found: &Found| match found {
            Ok(path) => !tokio::fs::symlink_metadata(path).await.is_ok_and(|file| !file.is_file()),
            Err(_) => true,
        })
        .workers(4)
        .name("keep files"))
}

pub(crate) fn hash(found: Found) -> Hashed {
    let path = found?;
    let digest = || -> io::Result<[u8; 32]> {
        let (mut file, mut hasher) = (std::fs::File::open(&path)?, Sha256::new());
        let mut block = [0; 64 << 10];
        loop {
            match file.read(&mut block) {
                Ok(0) => return Ok(hasher.finalize().into()),
                Ok(len) => hasher.update(&block[..len]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    };
    let digest = digest().map_err(|error| complaint(&path, &error))?;
    Ok((path, digest))
}

/// The line of `sha256sum`, which begins with a backslash if the name has an escape.
fn line((path, digest): (OsString, [u8; 32])) -> Vec<u8> {
    let mut name = Vec::new();
    for byte in path.as_encoded_bytes() {
        match byte {
            b'\\' => name.extend(br"\\"),
            b'\n' => name.extend(br"\n"),
            b'\r' => name.extend(br"\r"),
            _ => name.push(*byte),
        }
    }
    let mark = if name.len() > path.len() { "\\" } else { "" };
    let hex: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    [mark.as_bytes(), hex.as_bytes(), b"  ", &name, b"\n"].concat()
}

/// Prints a line for each file, in the order in which they were found. Ctrl-C finishes the files
/// that have been found, and a second one begins no more.
pub(crate) fn print_all(hashed: Stage<Hashed>) -> ExitCode {
    let first = ctrl_c().map(drop).shared();
    let second = first.clone().then(|()| {
        fail("interrupted; press Ctrl-C again to stop now".into());
        ctrl_c()
    });
    let lines =
        hashed | thread::map(|hashed: Hashed| hashed.map(line)).name("format") | sync::ordered();
    let lines = lines.stop_on(first.clone()).cancel_on(second);
    #[cfg(feature = "progress")]
    let lines = lines.progress_bar();

    let (mut out, mut status) = (io::stdout().lock(), ExitCode::SUCCESS);
    for line in lines {
        let line = line.unwrap_or_else(|error| Err(error.to_string()));
        match line.map(|line| suspend_bars(|| out.write_all(&line))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => break,
            Ok(Err(error)) => return fail(format!("cannot write: {error}")),
            Err(complaint) => status = fail(complaint),
        }
    }
    // The list is not whole.
    if first.peek().is_some() { ExitCode::FAILURE } else { status }
}

pub(crate) fn fail(complaint: String) -> ExitCode {
    let line = format!("checksum: {complaint}\n");
    let _ = suspend_bars(|| io::stderr().write_all(line.as_bytes()));
    ExitCode::FAILURE
}
