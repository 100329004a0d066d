//! Finding, hashing and printing: all of `checksum` but the choice of who hashes.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use pipeln::prelude::*;
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

/// A file's path, or what to tell the user. `OsString`, unlike `PathBuf`, crosses a process even
/// if it is not UTF-8.
pub(crate) type Found = Result<OsString, String>;
pub(crate) type Hashed = Result<(OsString, [u8; 32]), String>;

fn complaint(path: &OsStr, error: &dyn std::error::Error) -> String {
    format!("{}: {error}", path.as_encoded_bytes().escape_ascii())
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

/// Prints a line for each file, in the order in which they were found.
pub(crate) fn print_all(hashed: Stage<Hashed>) -> ExitCode {
    let lines =
        hashed | thread::map(|hashed: Hashed| hashed.map(line)).name("format") | sync::ordered();
    #[cfg(feature = "progress")]
    let lines = lines.progress_bar();

    let (mut out, mut status) = (io::stdout().lock(), ExitCode::SUCCESS);
    let start = over_bar(&out).as_bytes();
    for line in lines {
        let line = line.unwrap_or_else(|error| Err(error.to_string()));
        match line.map(|line| out.write_all(&[start, &line].concat())) {
            Ok(Ok(())) => {}
            Ok(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => break,
            Ok(Err(error)) => return fail(format!("cannot write: {error}")),
            Err(complaint) => status = fail(complaint),
        }
    }
    status
}

/// What to begin a line with, so that on a terminal it takes the place of the progress bar.
fn over_bar(out: &impl IsTerminal) -> &'static str {
    if out.is_terminal() && io::stderr().is_terminal() { "\r\x1b[K" } else { "" }
}

pub(crate) fn fail(complaint: String) -> ExitCode {
    let line = format!("{}checksum: {complaint}\n", over_bar(&io::stderr()));
    let _ = io::stderr().write_all(line.as_bytes());
    ExitCode::FAILURE
}
