//! `batch`, and its options.

mod open;
mod options;
mod running;

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{AnyPull, Meter, Mutex, Profile, Role, Scope, StepContext, Yield};
use crate::step::{Link, TrackOptions, Trackable, Tracker, counted};
use crate::{Result, Step, kind};
use options::{Key, Options, Short};
use running::Batching;

/// How long a service's batch waits if the user has not said, as a lone call must get its answer.
const CALLS_WAIT: Duration = Duration::from_millis(50);

/// Gathers items into `Vec`s of `n`. The last may be shorter, and is never given after an error.
///
/// `usize::MAX` gathers all. 0 is a `Config` error. Its options are
/// [`max_wait`](Step::max_wait), [`max_weight`](Step::max_weight), `key_by`,
/// [`drop_incomplete`](Step::drop_incomplete) and [`pad_with`](Step::pad_with).
///
/// ```
/// use pipeln::prelude::*;
///
/// assert_eq!(((0..5) | flow::batch(2)).wait()?, [vec![0, 1], vec![2, 3], vec![4]]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn batch<T: Send + 'static>(n: usize) -> Step<T, Vec<T>, kind::Batch> {
    Step::new(Options::<T> {
        size: n,
        max_wait: None,
        short: Short::Give,
        weight: None,
        key: None,
        of_calls: false,
    })
}

impl<T: Send + 'static> Step<T, Vec<T>, kind::Batch> {
    /// Closes a batch once `wait` has passed since its first item, even if the source is quiet.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let (rows, stage) = pipeln::channel(100);
    /// let mut batches = (stage | flow::batch(100).max_wait(Duration::from_millis(5))).into_iter();
    /// rows.try_send("the only row").unwrap();
    /// assert_eq!(batches.next().transpose()?, Some(vec!["the only row"]));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn max_wait(self, wait: Duration) -> Self {
        self.edit(|batch: &mut Options<T>| batch.max_wait = Some(wait))
    }

    /// Also closes a batch before its weight would pass `max`: its tokens, or its bytes. A heavier
    /// item goes alone.
    ///
    /// A `max` of 0, or `pad_with` beside this, is a `Config` error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let batches = ["ab", "c", "de", "fghij"] | flow::batch(10).max_weight(4, |s: &&str| s.len());
    /// assert_eq!(batches.wait()?, [vec!["ab", "c"], vec!["de"], vec!["fghij"]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn max_weight(
        self,
        max: usize,
        weight: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.edit(|batch: &mut Options<T>| batch.weight = Some((max, Arc::new(weight))))
    }

    /// Gives each key batches of its own, with its items in order.
    ///
    /// Up to 4,096 batches are open at once. Past that the oldest closes, short as it is.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let batches = (1..=5) | flow::batch(2).key_by(|x: &u32| x % 2);
    /// assert_eq!(batches.wait()?, [vec![1, 3], vec![2, 4], vec![5]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn key_by<K>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
    {
        let key = Arc::new(move |item: &T| Key::new(key(item)));
        self.edit(|batch: &mut Options<T>| batch.key = Some(key))
    }

    /// Drops a batch that is short: one that has closed although it had room for the next item.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// assert_eq!(((0..3) | flow::batch(2).drop_incomplete()).wait()?, [[0, 1]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn drop_incomplete(self) -> Self {
        self.edit(|batch: &mut Options<T>| batch.short = Short::Drop)
    }

    /// Fills up a batch that is short with copies of `value`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// assert_eq!(((1..4) | flow::batch(2).pad_with(0)).wait()?, [[1, 2], [3, 0]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn pad_with(self, value: T) -> Self
    where
        T: Clone,
    {
        let value = Mutex::new(value);
        let pad = Arc::new(move || value.lock().clone());
        self.edit(|batch: &mut Options<T>| batch.short = Short::Pad(pad))
    }
}

/// An item of a service with its caller, which padding has none of.
type Called<T, C> = (T, Option<C>);
type BatchStep<T> = Step<T, Vec<T>>;

/// `batch` for the items of a service, and whether it pads.
pub(crate) fn batch_of_calls<T: Send + 'static, C: Send + 'static>(
    batch: Step<T, Vec<T>, kind::Batch>,
) -> (BatchStep<Called<T, C>>, bool) {
    let mut options = batch.link::<Options<T>>().clone().carrying::<C>();
    options.max_wait.get_or_insert(CALLS_WAIT);
    let (padded, mut nodes) = (matches!(options.short, Short::Pad(_)), batch.nodes);
    nodes[0].link = Arc::new(options);
    (Step::from_nodes(nodes), padded)
}

impl<T: Send + 'static> Link for Options<T> {
    fn profile(&self) -> Profile {
        Profile::new("flow::batch", Role::Flow, Yield::Many)
    }

    fn check(&self, _: &Arc<Meter>) -> Result<()> {
        self.check()
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        Ok(AnyPull::new(Batching::new(self.clone(), upstream.typed(), context, None)?))
    }

    fn trackable(&self) -> Option<&dyn Trackable> {
        Some(self)
    }
}

impl<T: Send + 'static> Trackable for Options<T> {
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        _: &Scope,
        options: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        let (meter, cycle) = (context.meter.clone(), options.cycle.clone());
        let batching = Batching::new(self.clone(), upstream.typed(), context, cycle)?;
        Ok(counted(Box::new(batching), meter, tracker))
    }
}
