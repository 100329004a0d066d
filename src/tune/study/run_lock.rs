//! Tells whether the program that took a trial is still alive.
//!
//! Each program that runs trials keeps a lock on an empty file beside the study's. The system lets
//! go of it however the program ends, so there is no heartbeat to wait for.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

pub(super) struct RunLock {
    path: PathBuf,
    _locked: File,
}

impl RunLock {
    pub(super) fn acquire(study: &Path, run: i64) -> io::Result<Self> {
        let path = path_of(study, run);
        // Windows cannot lock a file that is open only for appending.
        let file = File::options().write(true).create(true).truncate(false).open(&path)?;
        // Where locks do not work, others take this run for dead and at worst repeat a running
        // trial.
        let _ = file.try_lock();
        Ok(Self { path, _locked: file })
    }

    pub(super) fn is_held(study: &Path, run: i64) -> bool {
        let is_held = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        File::open(path_of(study, run)).is_ok_and(is_held)
    }

    /// Removes what a run that was killed has left behind.
    pub(super) fn remove(study: &Path, run: i64) {
        let _ = fs::remove_file(path_of(study, run));
    }
}

impl Drop for RunLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn path_of(study: &Path, run: i64) -> PathBuf {
    let mut path = study.as_os_str().to_owned();
    path.push(format!("-run{run}"));
    path.into()
}
