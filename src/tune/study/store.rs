//! A study's database, and this program's run on it.

use std::path::{Path, PathBuf};

use super::run_lock::RunLock;
use super::tables::{FORMAT, Tables};
use crate::error::BoxError;
use crate::sqlite::{Database, Mode};
use crate::tune::Space;
use crate::tune::direction::Direction;
use crate::{Error, Result};

pub(super) struct Store {
    database: Database,
    /// The file's real path, on which all programs agree whatever links they came through.
    file: Option<PathBuf>,
    /// This opening of the study, from when it first asks for a trial.
    run: Option<(i64, Option<RunLock>)>,
}

impl Store {
    /// Opens the study, and makes it if it is not there.
    pub(super) fn create(path: Option<&Path>, space: &Space, direction: Direction) -> Result<Self> {
        let json = space.to_json()?;
        let mut store = Self::open(path, Mode::Create)?;
        store.write(|tables| tables.describe_if_new(direction, &json))?;

        let (stored_space, stored_direction) = store.read(|tables| tables.description())?;
        let change = match space.change_from(&stored_space) {
            Some(change) => format!("the space has changed: {change}"),
            None if direction == stored_direction => return Ok(store),
            None => format!("it was made to {} the score", stored_direction.name()),
        };
        let change = store.database.error(change);
        Err(Error::config(format!("{change}; undo the change, or use a new file")))
    }

    pub(super) fn load(path: &Path) -> Result<(Self, Space, Direction)> {
        let store = Self::open(Some(path), Mode::Existing)?;
        let (space, direction) = store.read(|tables| tables.description())?;
        Ok((store, space, direction))
    }

    fn open(path: Option<&Path>, mode: Mode) -> Result<Self> {
        let Some(path) = path else {
            return Ok(Self { database: Database::in_memory(&FORMAT)?, file: None, run: None });
        };
        let database = Database::open(path, &FORMAT, mode)?;
        database.check()?;
        let file = path.canonicalize().map_err(|error| database.error(error))?;
        Ok(Self { database, file: Some(file), run: None })
    }

    pub(super) fn read<T>(&self, f: impl FnOnce(Tables) -> Result<T, BoxError>) -> Result<T> {
        self.database.read(|connection| f(Tables(connection)))
    }

    /// Runs `f` in a transaction, while no other program can change the study.
    pub(super) fn write<T>(&mut self, f: impl FnOnce(Tables) -> Result<T, BoxError>) -> Result<T> {
        self.database.write(|connection| f(Tables(connection)))
    }

    /// Like `write`, for taking trials: `f` gets the id of this run, and all the other runs in the
    /// tables are alive.
    pub(super) fn write_as_run<T>(
        &mut self,
        f: impl FnOnce(Tables, i64) -> Result<T, BoxError>,
    ) -> Result<T> {
        let (own, file) = (self.register()?, self.file.as_deref());
        self.database.write(|connection| {
            let tables = Tables(connection);
            if let Some(file) = file {
                for run in tables.runs()? {
                    if run != own && !RunLock::is_held(file, run) {
                        RunLock::remove(file, run);
                        tables.remove_run(run)?;
                    }
                }
            }
            f(tables, own)
        })
    }

    /// Whether `run` is that of another opening of the study, which has not ended.
    pub(super) fn is_other_live_run(&self, run: i64) -> bool {
        let is_own = self.run.as_ref().is_some_and(|(own, _)| *own == run);
        !is_own && self.file.as_deref().is_some_and(|file| RunLock::is_held(file, run))
    }

    fn register(&mut self) -> Result<i64> {
        if let Some((run, _)) = self.run {
            return Ok(run);
        }
        // The lock is taken before the commit, so nobody sees the run without it.
        let registered = self.database.write(|connection| {
            let run = Tables(connection).add_run()?;
            Ok((run, self.file.as_deref().map(|file| RunLock::acquire(file, run)).transpose()?))
        })?;
        Ok(self.run.insert(registered).0)
    }
}
