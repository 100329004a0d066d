//! What the test binaries share.
#![allow(unreachable_pub, dead_code, unused_imports, unused_macros)]

pub mod processes;
#[cfg(target_os = "linux")]
pub mod terminal;
mod warnings;

pub use warnings::Warnings;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// Long enough for a loaded machine. Only a hang should reach it. Wine is many times slower.
pub const PATIENCE: Duration = Duration::from_secs(if cfg!(windows) { 240 } else { 60 });

/// Runs `test` on a thread of its own, and fails if it hangs.
pub fn watchdog<R: Send + 'static>(test: impl FnOnce() -> R + Send + 'static) -> R {
    let (running, ended) = std::sync::mpsc::channel::<()>();
    let name = std::thread::current().name().unwrap_or("test").to_owned();
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        let _running = running;
        test()
    });
    assert_ne!(ended.recv_timeout(PATIENCE), Err(RecvTimeoutError::Timeout), "the test hangs");
    thread.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs `stage` on a runtime of two threads.
pub fn on_two_threads<T: Send + 'static>(stage: pipeln::Stage<T>) -> pipeln::Result<Vec<T>> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().build().unwrap().block_on(stage.into_future())
}

/// Waits until `holds`, which other threads or processes bring about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let until = Instant::now() + PATIENCE / 2;
    while !holds() {
        assert!(Instant::now() < until, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// How many of a test's `all` seeds to run, if each starts processes: Windows is slow at that.
pub fn seeds(all: u64) -> u64 {
    if cfg!(windows) { all.div_ceil(5) } else { all }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// An endless source, and how many items it has given.
pub fn counted() -> (pipeln::Stage<u64>, impl Fn() -> u64) {
    let given = Arc::new(AtomicU64::new(0));
    let theirs = given.clone();
    let source = std::iter::repeat_with(move || theirs.fetch_add(1, SeqCst));
    (pipeln::from_iter(source), move || given.load(SeqCst))
}

/// A file of lines, through which the test and workers of any kind see each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Log(PathBuf);

impl Log {
    /// The log, and the folder whose drop removes it.
    pub fn new() -> (Self, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        (Self(folder.path().join("log")), folder)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn add(&self, line: impl std::fmt::Display) {
        // Wine does not append in one step.
        #[cfg(windows)]
        let _lock = std::fs::File::create(self.0.with_extension("lock"))
            .inspect(|file| file.lock().unwrap());
        // A worker that outlives its test finds the folder gone.
        if let Ok(mut file) = std::fs::File::options().append(true).create(true).open(&self.0) {
            file.write_all(format!("{line}\n").as_bytes()).unwrap();
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let text = std::fs::read_to_string(&self.0).unwrap_or_default();
        text.split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(Into::into)
            .collect()
    }

    pub fn count(&self, line: &str) -> usize {
        self.lines().iter().filter(|written| *written == line).count()
    }

    pub fn is_gone(&self) -> bool {
        !self.0.parent().is_some_and(Path::exists)
    }
}

/// The path of an example's executable, which `cargo test` has built.
pub fn example(name: &str) -> PathBuf {
    let exe = std::env::current_exe().unwrap();
    let path = exe
        .ancestors()
        .nth(2)
        .unwrap()
        .join("examples")
        .join(name)
        .with_extension(std::env::consts::EXE_EXTENSION);
    assert!(path.exists(), "build the example `{name}` first, as a plain `cargo test` does");
    path
}

/// The library that cargo has just built, for a test that runs the compiler.
pub fn library() -> PathBuf {
    let exe = std::env::current_exe().unwrap();
    let libraries = std::fs::read_dir(exe.parent().unwrap()).unwrap().flatten().filter(|file| {
        let name = file.file_name().to_string_lossy().into_owned();
        name.starts_with("libpipeln-") && name.ends_with(".rlib")
    });
    libraries.max_by_key(|file| file.metadata().unwrap().modified().unwrap()).unwrap().path()
}

/// `#[test]` functions under the [`watchdog`].
macro_rules! watched {
    ($($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {$(
        #[test]
        $(#[$attribute])*
        fn $name() {
            $crate::common::watchdog(|| $body);
        }
    )*};
}

/// How a suite writes its closures for `process`, `thread` and `sync`.
pub mod blocking {
    macro_rules! f {
        ($($closure:tt)*) => { $($closure)* };
    }
    macro_rules! nap {
        ($millis:expr) => {
            std::thread::sleep($crate::common::ms($millis))
        };
    }
    macro_rules! many {
        ($items:expr) => {
            $items
        };
    }
    macro_rules! try_many {
        ($items:expr) => {
            Ok::<_, String>($items)
        };
    }
    pub(crate) use {f, many, nap, try_many};
}

/// How a suite writes its closures for `task`.
pub mod awaiting {
    macro_rules! f {
        ($($closure:tt)*) => { async $($closure)* };
    }
    macro_rules! nap {
        ($millis:expr) => {
            tokio::time::sleep($crate::common::ms($millis)).await
        };
    }
    macro_rules! many {
        ($items:expr) => {
            futures::stream::iter($items)
        };
    }
    pub(crate) use {f, many, many as try_many, nap};
}

/// Inside a worker of any kind: waits until the log has `count` such lines, or its test is over.
macro_rules! until {
    ($log:expr, $line:expr, $count:expr) => {
        while $log.count($line) < $count && !$log.is_gone() {
            nap!(1);
        }
    };
}

/// Includes the file `$path` as a module once for each kind that is named. In it, `use super::*`
/// gives the kind as `k`, its name as `KIND`, and the macros `f`, `nap`, `many` and `try_many`.
macro_rules! suite {
    ($name:ident, $path:literal, [$($kind:ident: $style:ident),*]) => {
        #[path = "."]
        mod $name {$(
            #[path = "."]
            #[allow(unused_imports, dead_code)]
            mod $kind {
                use pipeln::$kind as k;
                use $crate::common::$style::*;

                const KIND: &str = stringify!($kind);

                #[path = $path]
                #[allow(clippy::duplicate_mod)]
                mod suite;
            }
        )*}
    };
}

macro_rules! all_kinds {
    ($name:ident, $path:literal) => {
        suite!($name, $path, [process: blocking, thread: blocking, task: awaiting, sync: blocking]);
    };
}

/// Every kind but `sync`.
macro_rules! worker_kinds {
    ($name:ident, $path:literal) => {
        suite!($name, $path, [process: blocking, thread: blocking, task: awaiting]);
    };
}

pub(crate) use {all_kinds, suite, until, watched, worker_kinds};
