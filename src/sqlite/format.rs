//! Which kind of file a database is, and which version of it.

use std::fmt::Display;
use std::path::Path;

use crate::error::BoxError;
use crate::{Error, ErrorKind, Result};

/// A kind of file.
pub(crate) struct Format {
    /// What messages call it, as in "not a pipeln study file".
    pub(crate) name: &'static str,
    pub(crate) application_id: i32,
    pub(crate) version: i32,
    /// The statements that set up a new file.
    pub(crate) schema: &'static str,
}

impl Format {
    pub(super) fn accept(&self, application_id: i32, version: i32) -> Result<(), BoxError> {
        let Self { name, version: ours, .. } = self;
        if application_id != self.application_id {
            Err(format!("it is not a pipeln {name} file").into())
        } else if version > *ours {
            Err(format!("its format version {version} is newer than {ours}: upgrade pipeln").into())
        } else if version < *ours {
            Err(format!("it is damaged: there is no format version {version}").into())
        } else {
            Ok(())
        }
    }

    pub(super) fn error(&self, path: &Path, cause: impl Display) -> Error {
        Error::new(ErrorKind::Storage, format!("{} file `{}`: {cause}", self.name, path.display()))
    }
}
