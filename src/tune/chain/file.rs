//! The file of a fitted chain.
//!
//! ```text
//! pipeln chain 1\n      the format version
//! {...}\n               the header, as JSON
//! ...                   each part's model in turn, encoded as an item of a checkpoint is
//! ...                   32 bytes: the BLAKE3 hash of all before them
//! ```

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::BoxError;
use crate::tune::Sample;
use crate::{Error, ErrorKind, Result};

const MAGIC: &str = "pipeln chain ";
const VERSION: u32 = 1;

pub(super) struct Contents {
    pub(super) chain: String,
    pub(super) settings: Sample,
    /// Without those that run only in training.
    pub(super) parts: Vec<SavedPart>,
}

pub(super) struct SavedPart {
    pub(super) name: String,
    pub(super) format: String,
    pub(super) model: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    chain: String,
    settings: Sample,
    parts: Vec<PartHeader>,
}

#[derive(Serialize, Deserialize)]
struct PartHeader {
    name: String,
    format: String,
    bytes: usize,
}

pub(super) fn error(kind: ErrorKind, path: &Path, cause: impl Display) -> Error {
    Error::new(kind, format!("chain file `{}`: {cause}", path.display()))
}

pub(super) fn write(path: &Path, contents: Contents) -> Result<()> {
    replace(path, contents).map_err(|cause| error(ErrorKind::Storage, path, cause))
}

pub(super) fn read(path: &Path) -> Result<Contents> {
    parse(path).map_err(|cause| error(ErrorKind::Storage, path, cause))
}

/// Writes beside the file and renames, so that no reader and no kill ever sees half of it.
fn replace(path: &Path, contents: Contents) -> Result<(), BoxError> {
    // A link stays a link.
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|found| !found.is_file()) {
        return Err("it is not a regular file".into());
    }
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(format!(".{:08x}.tmp", fastrand::u32(..)));

    let file = File::create_new(&temporary).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => BoxError::from("its folder does not exist"),
        _ => error.into(),
    })?;
    let written = existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()));
    let written = written.and_then(|()| fill(file, contents));
    let renamed = written.and_then(|()| fs::rename(&temporary, path));
    Ok(renamed.inspect_err(|_| drop(fs::remove_file(&temporary)))?)
}

fn fill(mut file: File, Contents { chain, settings, parts }: Contents) -> io::Result<()> {
    let headers = parts.iter().map(|SavedPart { name, format, model }| PartHeader {
        name: name.clone(),
        format: format.clone(),
        bytes: model.len(),
    });
    let header = serde_json::to_string(&Header { chain, settings, parts: headers.collect() })?;
    let head = format!("{MAGIC}{VERSION}\n{header}\n");

    let mut hasher = blake3::Hasher::new();
    for bytes in [head.as_bytes()].into_iter().chain(parts.iter().map(|part| &*part.model)) {
        hasher.update(bytes);
        file.write_all(bytes)?;
    }
    file.write_all(hasher.finalize().as_bytes())?;
    file.sync_all()
}

fn parse(path: &Path) -> Result<Contents, BoxError> {
    match fs::metadata(path) {
        Ok(found) if found.is_file() => {}
        Ok(_) => return Err("it is not a regular file".into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Err("it does not exist".into());
        }
        Err(error) => return Err(error.into()),
    }
    // Only the start at first, since a foreign file may be huge.
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    (&mut file).take(32).read_to_end(&mut bytes)?;
    if bytes.is_empty() {
        return Err("it is empty".into());
    }
    let first_line = line(&bytes).and_then(|(first, _)| str::from_utf8(first).ok());
    match first_line.and_then(|first| first.strip_prefix(MAGIC)?.trim_end().parse().ok()) {
        Some(VERSION) => file.read_to_end(&mut bytes)?,
        Some(version @ VERSION..) => {
            let newer = format!("its format version {version} is newer than {VERSION}");
            return Err(format!("{newer}: upgrade pipeln").into());
        }
        _ => return Err("it is not a pipeln chain file".into()),
    };
    Ok(split(&bytes).ok_or("it is damaged, or cut short")?)
}

fn split(bytes: &[u8]) -> Option<Contents> {
    let (body, _) = bytes.split_last_chunk().filter(|(body, hash)| blake3::hash(body) == **hash)?;
    let (header, mut models) = line(line(body)?.1)?;
    let Header { chain, settings, parts } = serde_json::from_slice(header).ok()?;
    let parts = parts.into_iter().map(|PartHeader { name, format, bytes }| {
        Some(SavedPart { name, format, model: models.split_off(..bytes)?.to_vec() })
    });
    Some(Contents { chain, settings, parts: parts.collect::<Option<_>>()? })
}

/// The first line, and what follows it.
fn line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = bytes.iter().position(|&byte| byte == b'\n')?;
    Some((&bytes[..end], &bytes[end + 1..]))
}
