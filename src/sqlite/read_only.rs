//! Reading a file that cannot be written, or whose folder cannot.
//!
//! The readers and writers of a file in WAL mode meet in two side files. If those are there, SQLite
//! can use them read-only. If not, nobody has the file open, and it is read without locks.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::error::BoxError;

const WITHOUT_LOCKS: &str = if cfg!(windows) { "vfs=win32-none" } else { "vfs=unix-none" };

/// The sizes and times of the files that are read without locks, to notice a writer that has come.
pub(super) struct Snapshot(Vec<(PathBuf, Option<Stamp>)>);

type Stamp = (u64, SystemTime);

impl Snapshot {
    fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self(paths.into_iter().map(|path| (path.clone(), stamp(&path))).collect())
    }

    pub(super) fn check(&self) -> Result<(), BoxError> {
        match self.0.iter().all(|(path, before)| stamp(path) == *before) {
            true => Ok(()),
            false => Err("it has changed since it was opened read-only; open it again".into()),
        }
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    let found = path.metadata().ok()?;
    Some((found.len(), found.modified().ok()?))
}

/// Whether a read has failed because the side files cannot be made.
pub(super) fn is_refusal<T>(read: &Result<T, BoxError>) -> bool {
    let error = read.as_ref().err().and_then(|cause| cause.downcast_ref::<rusqlite::Error>());
    let code = error.and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen))
}

pub(super) fn has_log(path: &Path) -> bool {
    path.canonicalize().is_ok_and(|target| with_suffix(&target, "-wal").exists())
}

/// Makes no file, and changes none.
pub(super) fn open(path: &Path) -> Result<(Connection, Option<Snapshot>), BoxError> {
    // The side files lie beside the target of a link.
    let target = path.canonicalize()?;
    let [log, index] = ["-wal", "-shm"].map(|suffix| with_suffix(&target, suffix));
    if !log.exists() {
        let snapshot = Snapshot::of([target]);
        return Ok((with_options(path, "immutable=1")?, Some(snapshot)));
    }
    if index.exists() {
        return Ok((with_options(path, "mode=ro")?, None));
    }
    let (snapshot, connection) = (Snapshot::of([target, log]), with_options(path, WITHOUT_LOCKS)?);
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // This keeps the log's index in memory.
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    Ok((connection, Some(snapshot)))
}

/// A read-only connection with the `options` of a URI.
pub(super) fn with_options(path: &Path, options: &str) -> rusqlite::Result<Connection> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let escaped: String = bytes.iter().map(|byte| format!("%{byte:02X}")).collect();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    Connection::open_with_flags(format!("file:{escaped}?{options}"), flags)
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}
