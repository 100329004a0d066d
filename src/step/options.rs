//! The options that size a worker step and share out its items.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Step, kind};
use crate::Limit;

impl<T: Send + 'static, U: Send + 'static, K: kind::Workers> Step<T, U, K> {
    /// How many items run at once. The default is 1, and 0 is a `Config` error.
    ///
    /// A step may have up to 10,000 threads or 1,024 processes. `task` takes any number, even
    /// `usize::MAX`, and allocates only what it uses. `sync` runs one item at a time regardless.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = (0..100) | thread::map(|x: u32| x * 2).workers(4);
    /// assert_eq!(stage.wait()?.len(), 100);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn workers(self, n: usize) -> Self {
        self.set(|options| (options.workers, options.autoscale) = ((n, n), false))
    }

    /// In place of [`workers`](Self::workers): the step finds its own count within `range`.
    ///
    /// It starts with the fewest, grows while that raises its throughput, and shrinks when it
    /// does not or when workers are idle. Work that uses the CPU gets no more workers than there
    /// are cores. Every worker that comes and goes runs `on_start` and `on_done`. `sync` ignores
    /// this.
    ///
    /// # Errors
    ///
    /// `Config`, if the range is empty or begins at 0, or together with
    /// [`key_by`](Self::key_by).
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let fetch = task::map(async |_: u32| tokio::time::sleep(Duration::from_millis(5)).await);
    /// assert_eq!(((0..500) | fetch.autoscale(1..=200)).wait()?.len(), 500);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn autoscale(self, range: RangeInclusive<usize>) -> Self {
        self.set(|options| (options.workers, options.autoscale) = (range.into_inner(), true))
    }

    /// Lets the step hold at most `n + workers` items, whether they are waiting, running, or done
    /// and unread. A `flat_map` holds that many inputs and that many results.
    ///
    /// 0 means no queue, and `usize::MAX` no bound. The default adapts: the step holds a few
    /// milliseconds' worth of cheap items that flow fast, and about two a worker otherwise.
    /// `sync` holds nothing back, and ignores this.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// // However slow the reader, at most six of these exist beside the one that it has.
    /// let frames = (0..20) | thread::map(|_: u32| vec![0u8; 1 << 20]).workers(2).maxsize(4);
    /// assert_eq!(frames.into_iter().count(), 20);
    /// ```
    pub fn maxsize(self, n: usize) -> Self {
        self.set(|options| options.maxsize = Some(n))
    }

    /// Sends items with equal keys to the same worker, in order.
    ///
    /// An item then waits for its own worker even while others are idle.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::collections::HashMap;
    ///
    /// let visits = thread::with(HashMap::new())
    ///     .map(|seen, user: &str| *seen.entry(user).and_modify(|n| *n += 1).or_insert(1))
    ///     .workers(4)
    ///     .key_by(|user| *user);
    /// assert_eq!((["a", "b", "a"] | visits | sync::ordered()).wait()?, [1, 1, 2]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn key_by<Key: Hash>(self, key: impl Fn(&T) -> Key + Send + Sync + 'static) -> Self {
        let hash = move |item: &T| {
            let mut hasher = DefaultHasher::new();
            key(item).hash(&mut hasher);
            hasher.finish()
        };
        self.set(|options| options.key = Some(Arc::new(hash)))
    }

    /// Makes each attempt wait for `limit`. A step may have several.
    ///
    /// ```
    /// use pipeln::{Limit, prelude::*};
    ///
    /// let gpu = Limit::concurrent(1);
    /// let stage = (0..10)
    ///     | thread::map(|x: u32| x + 1).workers(4).limit(&gpu)
    ///     | thread::map(|x: u32| x * 2).workers(4).limit(&gpu);
    /// assert_eq!(stage.wait()?.len(), 10);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn limit(self, limit: &Limit) -> Self {
        self.set(|options| options.rules.limits.add(limit))
    }
}
