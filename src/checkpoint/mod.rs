//! Resuming a job after a crash, and looking after the files that make it possible.
//!
//! [`Step::checkpoint`](crate::Step::checkpoint) stores a step's results in a file. [`keys`] says
//! what a file holds, and [`remove`] forgets a key. Both block, and both may be called while
//! pipelines use the file.
//!
//! ```
//! use pipeln::{checkpoint, prelude::*};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("job.db");
//! ((0..100) | thread::map(|x: u64| x * x).checkpoint(&path, "square-v1")).wait()?;
//!
//! for key in checkpoint::keys(&path)? {
//!     println!("{}: {} items", key.name(), key.items());
//! }
//! assert_eq!(checkpoint::remove(&path, "square-v1")?, 100);
//! # Ok::<(), pipeln::Error>(())
//! ```

// An item's way through a checkpointed step:
//
//   upstream -> lookup -+- miss -> the step's own work -> collector -> writer -+-> order -> outlet
//                       +- hit ------------------------------------------------+
//
// The lookup and the writer are threads with a connection each, so a slow commit holds up no
// look-up. They share one `State`. Results wait there as bytes, which makes their size known.

mod collector;
mod index;
mod lookup;
#[cfg(all(test, pipeln_loom))]
mod model;
mod order;
mod outlet;
mod record;
mod shared;
mod state;
mod store;
mod work;
mod writer;

use std::path::Path;

use crate::Result;

/// One key of a checkpoint file, as [`keys`] found it.
///
/// ```
/// use pipeln::{checkpoint, prelude::*};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("job.db");
/// ((0..3) | sync::map(|x: u8| x).checkpoint(&path, "copy")).wait()?;
/// let key: checkpoint::Key = checkpoint::keys(&path)?.remove(0);
/// assert_eq!((key.name(), key.items()), ("copy", 3));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Key {
    name: String,
    items: u64,
}

impl Key {
    /// The string that was given to [`Step::checkpoint`](crate::Step::checkpoint).
    ///
    /// ```no_run
    /// for key in pipeln::checkpoint::keys("job.db")? {
    ///     if key.name().ends_with("-v1") {
    ///         pipeln::checkpoint::remove("job.db", key.name())?;
    ///     }
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many items are stored, however many results each has. Equal items count one each.
    ///
    /// ```no_run
    /// let stored: u64 = pipeln::checkpoint::keys("job.db")?.iter().map(|key| key.items()).sum();
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn items(&self) -> u64 {
        self.items
    }
}

/// The keys under which the file holds items, sorted by name.
///
/// # Errors
///
/// [`Storage`](crate::ErrorKind::Storage) if the file is missing, foreign, damaged or newer than
/// this library.
///
/// ```
/// use pipeln::{checkpoint, prelude::*};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("job.db");
/// let even = thread::filter(|x: &u32| x % 2 == 0).checkpoint(&path, "even");
/// let half = thread::map(|x: u32| x / 2).checkpoint(&path, "half");
/// ((0..10) | even | half).wait()?;
///
/// let keys = checkpoint::keys(&path)?;
/// let counts: Vec<_> = keys.iter().map(|key| (key.name(), key.items())).collect();
/// assert_eq!(counts, [("even", 10), ("half", 5)]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn keys(path: impl AsRef<Path>) -> Result<Vec<Key>> {
    let counts = store::count_by_key(path.as_ref())?;
    Ok(counts.into_iter().map(|(name, items)| Key { name, items }).collect())
}

/// Forgets all that is stored under `key`, and says how many items that was: 0 for an unknown key.
///
/// The file keeps its size, and uses the room for later results.
///
/// # Errors
///
/// [`Storage`](crate::ErrorKind::Storage) if the file is missing, foreign, damaged, newer than
/// this library, or cannot be written.
///
/// ```
/// use pipeln::{checkpoint, prelude::*};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("job.db");
/// ((0..3) | sync::map(|x: u8| x).checkpoint(&path, "copy")).wait()?;
/// assert_eq!(checkpoint::remove(&path, "copy")?, 3);
/// assert_eq!(checkpoint::keys(&path)?, []);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn remove(path: impl AsRef<Path>, key: &str) -> Result<u64> {
    store::remove(path.as_ref(), key)
}
