//! Finds out whose a file is without touching it.
//!
//! An ordinary connection would roll back a stranger's journal, fold in its log, or leave side
//! files. Reading the header with `std::fs` is no better: on Unix, closing any descriptor of a file
//! drops the locks that this process's other connections hold on it. An immutable connection does
//! none of that.

use std::path::Path;

use rusqlite::ErrorCode;
use rusqlite::config::DbConfig;

use super::format::Format;
use super::read_only;
use crate::Result;
use crate::error::BoxError;

pub(super) fn identify(path: &Path, format: &Format) -> Result<(), BoxError> {
    match header(path) {
        Ok((application_id, version)) => format.accept(application_id, version),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            Err(format!("it is not a pipeln {} file, or it is damaged", format.name).into())
        }
        Err(error) => Err(error.into()),
    }
}

fn header(path: &Path) -> rusqlite::Result<(i32, i32)> {
    let connection = read_only::with_options(path, "immutable=1")?;
    // In the middle of another program's write, or after a kill there, the header counts pages that
    // the main file lacks. With this setting SQLite does not call that damage.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
    let read = |name| connection.pragma_query_value(None, name, |row| row.get(0));
    Ok((read("application_id")?, read("user_version")?))
}
