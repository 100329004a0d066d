//! A SQLite file that carries an application id and a format version.
//!
//! A commit survives `kill -9`. A power cut may lose the last commits, but leaves the file sound.
//! Any number of connections, in any number of programs, can create and share one file.

mod format;
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod locks;
mod probe;
mod read_only;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, MAIN_DB, OpenFlags, TransactionBehavior};

use crate::error::BoxError;
use crate::{Error, Result};
pub(crate) use format::Format;
use locks::Protection;
use read_only::Snapshot;

/// Elsewhere SQLite's own locks are used. Those of Windows already belong to a handle.
#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
mod locks {
    pub(super) struct Protection;

    impl Protection {
        pub(super) fn of(_: &std::path::Path) -> Self {
            Self
        }

        pub(super) fn holds(&self) -> bool {
            cfg!(windows)
        }
    }
}

/// How long to wait for another writer before giving up.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// What to do when the file is missing or empty.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Create,
    Existing,
}

/// A connection whose every error is a `Storage` error that names the path.
pub(crate) struct Database {
    connection: Connection,
    /// Set if the connection takes no locks.
    snapshot: Option<Snapshot>,
    _protection: Option<Protection>,
    format: &'static Format,
    /// As the user wrote it, for messages.
    path: PathBuf,
}

impl Database {
    pub(crate) fn open(path: &Path, format: &'static Format, mode: Mode) -> Result<Self> {
        let opening = || {
            let file = find(path, format, mode)?;
            let protection = Protection::of(&file);
            // A program that has lost its locks looks like none, and its log must not be deleted.
            let keep_log =
                mode == Mode::Existing && !protection.holds() && read_only::has_log(&file);
            let (connection, snapshot) = connect(&file, format, mode)?;
            if keep_log {
                connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            }
            Ok(Self {
                connection,
                snapshot,
                _protection: Some(protection),
                format,
                path: path.to_owned(),
            })
        };
        opening().map_err(|cause| format.error(path, explain(cause)))
    }

    /// The same tables with no file behind them.
    #[cfg(feature = "tune")]
    pub(crate) fn in_memory(format: &'static Format) -> Result<Self> {
        let path = PathBuf::from("(in memory)");
        let connection = Connection::open_in_memory()
            .and_then(|connection| connection.execute_batch(format.schema).map(|()| connection))
            .map_err(|cause| format.error(&path, cause))?;
        Ok(Self { connection, snapshot: None, _protection: None, format, path })
    }

    /// Runs statements that only read. Writers do not hold them up.
    pub(crate) fn read<T>(&self, f: impl FnOnce(&Connection) -> Result<T, BoxError>) -> Result<T> {
        let read = f(&self.connection);
        let unchanged = self.snapshot.as_ref().map_or(Ok(()), Snapshot::check);
        unchanged.and(read).map_err(|cause| self.error(explain(cause)))
    }

    /// Runs `f` in a transaction, which an error rolls back.
    pub(crate) fn write<T>(
        &mut self,
        f: impl FnOnce(&Connection) -> Result<T, BoxError>,
    ) -> Result<T> {
        transact(&mut self.connection, f).map_err(|cause| self.error(explain(cause)))
    }

    /// Reads every page, to find now the damage that a query would meet later.
    #[cfg(any(test, feature = "tune"))]
    pub(crate) fn check(&self) -> Result<()> {
        self.read(|connection| {
            let finding: String =
                connection.query_row("PRAGMA quick_check(1)", [], |r| r.get(0))?;
            let finding = finding.replace('\n', " ");
            if finding == "ok" { Ok(()) } else { Err(format!("it is damaged: {finding}").into()) }
        })
    }

    pub(crate) fn error(&self, cause: impl Display) -> Error {
        self.format.error(&self.path, cause)
    }
}

/// Says what SQLite's terser messages mean.
fn explain(cause: BoxError) -> String {
    match cause.downcast_ref().and_then(rusqlite::Error::sqlite_error_code) {
        Some(ErrorCode::DatabaseCorrupt) => format!("it is damaged: {cause}"),
        // Only some of the writes that find no room are reported as such.
        Some(ErrorCode::SystemIoFailure) => format!("{cause}: the disk may be full"),
        Some(ErrorCode::ReadOnly) => format!("it or its folder is read-only: {cause}"),
        Some(ErrorCode::DatabaseBusy) => {
            format!("{cause}: another writer has held it for too long")
        }
        _ => cause.to_string(),
    }
}

/// Gives the absolute path, unless what is there, or is not, rules the file out.
fn find(path: &Path, format: &Format, mode: Mode) -> Result<PathBuf, BoxError> {
    // SQLite takes no absolute path for a URI or for `:memory:`.
    let path = std::path::absolute(path)?;
    match std::fs::metadata(&path) {
        Ok(found) if !found.is_file() => return Err("it is not a regular file".into()),
        Ok(found) if found.len() > 0 => probe::identify(&path, format)?,
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
        Err(_) if !path.parent().is_some_and(Path::is_dir) => {
            return Err("its folder does not exist".into());
        }
        Err(_) if mode == Mode::Existing => return Err("it does not exist".into()),
        _ => {}
    }
    Ok(path)
}

fn connect(
    path: &Path,
    format: &Format,
    mode: Mode,
) -> Result<(Connection, Option<Snapshot>), BoxError> {
    let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, mode == Mode::Create);
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;

    // A read would leave side files that are read-only too, and that would stop every later writer.
    let set_up = match connection.is_readonly(MAIN_DB)? {
        true => None,
        false => Some(is_set_up(&connection, format)).filter(|read| !read_only::is_refusal(read)),
    };
    let Some(set_up) = set_up else {
        drop(connection);
        let (connection, snapshot) = read_only::open(path)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        return match is_set_up(&connection, format)? {
            true => Ok((connection, snapshot)),
            false => Err("it is empty, and it or its folder is read-only".into()),
        };
    };
    if !set_up? {
        if mode == Mode::Existing {
            return Err("it is empty".into());
        }
        // This comes before the switch to WAL, so that the id is in the main file, which is all
        // that `probe` reads.
        transact(&mut connection, |connection| {
            if !is_set_up(connection, format)? {
                connection.pragma_update(None, "application_id", format.application_id)?;
                connection.pragma_update(None, "user_version", format.version)?;
                connection.execute_batch(format.schema)?;
            }
            Ok(())
        })?;
    }
    use_wal(&connection)?;
    connection.pragma_update(None, "synchronous", "NORMAL")?;
    Ok((connection, None))
}

/// False for a blank file, and an error for one that is not of this format.
fn is_set_up(connection: &Connection, format: &Format) -> Result<bool, BoxError> {
    // One statement, so that all three come from the same side of another program's commit.
    let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                 FROM pragma_application_id, pragma_user_version";
    match connection.query_row(query, [], |row| <(i32, i32, i64)>::try_from(row))? {
        (0, 0, 0) => Ok(false),
        (application_id, version, _) => format.accept(application_id, version).map(|()| true),
    }
}

fn use_wal(connection: &Connection) -> rusqlite::Result<()> {
    // The switch upgrades a read lock, so SQLite fails it at once rather than risk a deadlock.
    let start = Instant::now();
    loop {
        let result = connection.pragma_update(None, "journal_mode", "WAL");
        let code = result.as_ref().err().and_then(rusqlite::Error::sqlite_error_code);
        if code != Some(ErrorCode::DatabaseBusy) || start.elapsed() > BUSY_TIMEOUT {
            return result;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn transact<T>(
    connection: &mut Connection,
    f: impl FnOnce(&Connection) -> Result<T, BoxError>,
) -> Result<T, BoxError> {
    // A deferred transaction that turns into a writer fails without waiting for its turn.
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let value = f(&transaction)?;
    transaction.commit()?;
    Ok(value)
}
