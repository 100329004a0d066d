//! The options that size a worker step and share out its items.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Step, kind};
use crate::Limit;
use crate::engine::pool::KeyFn;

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
        self.set(|options| options.key = Some(hashed(key)))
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

    /// Gives each key a limit like `limit`, shared by the steps that name it.
    ///
    /// A key's items begin in order. One that waits for its key takes no worker, so other keys
    /// pass it, as far as `maxsize` allows. By default 10,000 items may wait, or fewer if they are
    /// large. A key that is idle costs no memory.
    ///
    /// An item waits on its worker where it cannot be passed: in a `sync` step, with
    /// [`key_by`](Self::key_by), in a `flat_map` before `ordered()`, and for a retry.
    ///
    /// ```
    /// use pipeln::{Limit, prelude::*};
    ///
    /// let urls = ["a.org/1", "a.org/2", "a.org/3", "b.org/1"];
    /// let fetch = task::map(async |url: &str| url.len())
    ///     .workers(64)
    ///     .limit_by(&Limit::concurrent(2), |url| url.split('/').next());
    /// assert_eq!((urls | fetch).wait()?.len(), 4);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn limit_by<Key: Hash>(
        self,
        limit: &Limit,
        key: impl Fn(&T) -> Key + Send + Sync + 'static,
    ) -> Self {
        self.set(|options| options.rules.limits.add_by_key(limit, hashed(key)))
    }

    /// Makes each attempt take as many permits of `limit` as its item weighs: tokens a minute, or
    /// bytes at once. An item that could never fit is `Failed`, and is not retried.
    ///
    /// ```
    /// use pipeln::{Limit, prelude::*};
    /// use std::time::Duration;
    ///
    /// let tokens = Limit::burst(90_000, Duration::from_secs(60));
    /// let ask = task::map(async |prompt: &str| prompt.to_uppercase())
    ///     .workers(16)
    ///     .limit_weighted(&tokens, |prompt| prompt.len() / 4);
    /// assert_eq!((["why is the sky blue?"] | ask).wait()?.len(), 1);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn limit_weighted(
        self,
        limit: &Limit,
        weight: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.set(|options| options.rules.limits.add_weighted(limit, Arc::new(weight)))
    }
}

impl<T: Send + 'static, U: Send + 'static> Step<T, U, kind::Thread> {
    /// The size of each worker's stack. The default is 8 MiB, as a main thread has, unless the
    /// environment has a `RUST_MIN_STACK`. Only the part that is used takes memory.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// fn depth(n: u64) -> u64 {
    ///     if n == 0 { 0 } else { 1 + std::hint::black_box(depth(n - 1)) }
    /// }
    /// assert_eq!(([500_000] | thread::map(depth).stack_size(256 << 20)).wait()?, [500_000]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn stack_size(self, bytes: usize) -> Self {
        self.set(|options| options.stack_size = Some(bytes))
    }
}

fn hashed<T, Key: Hash>(key: impl Fn(&T) -> Key + Send + Sync + 'static) -> KeyFn<T> {
    Arc::new(move |item: &T| {
        let mut hasher = DefaultHasher::new();
        key(item).hash(&mut hasher);
        hasher.finish()
    })
}
