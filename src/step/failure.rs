//! The options for items that run too long or fail.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::{Step, kind};
use crate::Error;

impl<T: Send + 'static, U: Send + 'static, K: kind::Workers> Step<T, U, K> {
    /// Fails an attempt that runs for longer than `limit`, with `TimedOut`.
    ///
    /// Only running time counts, not time spent queued or held up by the reader. `task` cancels
    /// the future; `process` kills and replaces the worker; `thread` abandons the thread and
    /// replaces it, and the function can ask [`is_cancelled`](crate::is_cancelled); `sync` reports
    /// afterwards.
    ///
    /// ```
    /// use pipeln::{ErrorKind, prelude::*};
    /// use std::{future::pending, time::Duration};
    ///
    /// let hang = task::each(async |_: u32| pending().await).timeout(Duration::from_millis(10));
    /// assert_eq!(([1] | hang).wait().unwrap_err().kind(), ErrorKind::TimedOut);
    /// ```
    pub fn timeout(self, limit: Duration) -> Self {
        self.set(|options| options.rules.timeout = Some(limit))
    }

    /// A limit for each `on_start` and `on_done`. Past it the pipeline stops with `TimedOut`, which
    /// names the hook. A hook that runs on the reader's thread is reported when it returns.
    ///
    /// ```
    /// use pipeln::{ErrorKind, prelude::*};
    /// use std::{future::pending, time::Duration};
    ///
    /// let infer = task::on_start(async |_| pending::<()>().await).map(async |_, x: u32| x);
    /// let error = ([1] | infer.hook_timeout(Duration::from_millis(10))).wait().unwrap_err();
    /// assert_eq!(error.kind(), ErrorKind::TimedOut);
    /// assert!(error.to_string().contains("`on_start`"));
    /// ```
    pub fn hook_timeout(self, limit: Duration) -> Self {
        self.set(|options| options.rules.hook_timeout = Some(limit))
    }

    /// Names an item in its error's message and in logs, also after a crash or a timeout.
    ///
    /// The function consumes the item, so `name` may be called for every item beforehand. What it
    /// gives cannot borrow from the item.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::path::PathBuf;
    ///
    /// let read = thread::try_map(|path: PathBuf| std::fs::read(path))
    ///     .name("read")
    ///     .label(|path| path.display().to_string());
    /// let error = ([PathBuf::from("no.txt")] | read).wait().unwrap_err();
    /// assert!(error.to_string().starts_with("step `read` failed on no.txt: "));
    /// ```
    pub fn label<L: Display>(self, name: impl Fn(&T) -> L + Send + Sync + 'static) -> Self {
        self.set(|options| options.rules.label = Some(Arc::new(move |item| name(item).to_string())))
    }

    /// Gives an item that fails, panics, times out or crashes up to `n` more attempts, on the
    /// same worker or its replacement.
    ///
    /// A `flat_map` item that has given results is not retried, nor is a `Codec` error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let flaky = thread::with(0).try_map(|calls, x: u32| {
    ///     *calls += 1;
    ///     if *calls < 3 { Err("busy") } else { Ok(x) }
    /// });
    /// assert_eq!(([7] | flaky.retry(2)).wait()?, [7]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn retry(self, n: usize) -> Self
    where
        T: Clone,
    {
        self.set(|options| {
            options.rules.retries = n;
            options.rules.copy = Some(T::clone);
        })
    }

    /// Waits before each retry: `first`, then twice as long each time, with up to half as much
    /// again at random, and never more than `max`. Without it, a retry follows at once.
    ///
    /// The item keeps its worker meanwhile. A `first` above `max` is a `Config` error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let read = thread::try_map(|path: &str| std::fs::read(path))
    ///     .retry(5)
    ///     .backoff(Duration::from_millis(100), Duration::from_secs(5));
    /// ```
    pub fn backoff(self, first: Duration, max: Duration) -> Self {
        self.set(|options| options.rules.backoff = Some((first, max)))
    }

    /// Retries only the errors for which `wanted` is true.
    ///
    /// ```
    /// use pipeln::{ErrorKind, prelude::*};
    ///
    /// let read = thread::try_map(|path: &str| std::fs::read(path))
    ///     .retry(3)
    ///     .retry_if(|error| error.kind() == ErrorKind::TimedOut);
    /// ```
    pub fn retry_if(self, wanted: impl Fn(&Error) -> bool + Send + Sync + 'static) -> Self {
        self.set(|options| options.rules.retry_if = Some(Arc::new(wanted)))
    }

    /// Drops an item that fails for good, and goes on.
    ///
    /// This covers only this step's errors about an item: never those from upstream or from a
    /// hook, nor `Config` or `Storage`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let parse = thread::try_map(|s: &str| s.parse::<u8>()).skip_errors();
    /// assert_eq!((["1", "x", "3"] | parse).wait()?, [1, 3]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn skip_errors(self) -> Self {
        self.set(|options| options.rules.skip = true)
    }

    /// Like [`skip_errors`](Self::skip_errors), and tells `report` of each error.
    ///
    /// `report` runs in this process, on the worker's thread or task.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let parse = thread::try_map(|s: &str| s.parse::<u8>()).on_error(|error| eprintln!("{error}"));
    /// assert_eq!((["1", "x"] | parse).wait()?, [1]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn on_error(self, report: impl Fn(Error) + Send + Sync + 'static) -> Self {
        self.set(|options| options.rules.on_error = Some(Arc::new(report))).skip_errors()
    }

    /// Like [`on_error`](Self::on_error), with the item that is dropped.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let (bad, rejected) = std::sync::mpsc::channel();
    /// let parse = thread::try_map(|s: &str| s.parse::<u8>())
    ///     .dead_letter(move |item, _error| bad.send(item).unwrap());
    ///
    /// assert_eq!((["1", "x"] | parse).wait()?, [1]);
    /// assert_eq!(rejected.recv(), Ok("x"));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn dead_letter(self, send: impl Fn(T, Error) + Send + Sync + 'static) -> Self
    where
        T: Clone,
    {
        self.skip_errors().set(|options| {
            options.rules.dead_letter = Some(Arc::new(move |(item, error)| send(item, error)));
            options.rules.copy = Some(T::clone);
        })
    }

    /// Drops failed items, but stops the pipeline once more than `n` were dropped.
    ///
    /// The reader gets the last error. Callbacks see that one too.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let parse = thread::try_map(|s: &str| s.parse::<u8>()).skip_errors().max_errors(1);
    /// assert!((["1", "x"] | parse.clone()).wait().is_ok());
    /// assert!((["1", "x", "y"] | parse).wait().is_err());
    /// ```
    pub fn max_errors(self, n: usize) -> Self {
        self.set(|options| options.rules.max_errors = Some(n)).skip_errors()
    }
}
