//! What the user's options make of a worker step.

use std::sync::Arc;

use crate::engine::rules::Rules;

/// Hashes an item's key.
pub(crate) type KeyFn<T> = Arc<dyn Fn(&T) -> u64 + Send + Sync>;

pub(crate) struct StepOptions<T> {
    /// The fewest and the most workers; they differ with `autoscale`.
    pub(crate) workers: (usize, usize),
    pub(crate) autoscale: bool,
    pub(crate) maxsize: Option<usize>,
    pub(crate) key: Option<KeyFn<T>>,
    pub(crate) recycle_after: Option<usize>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) max_memory: Option<usize>,
    pub(crate) rules: Rules<T>,
    /// Make [`Mark`](crate::engine::Mark)s.
    pub(crate) traced: bool,
    /// After a stop, keep the finished results until the consumer takes them or goes.
    pub(crate) salvaged: bool,
}

impl<T> StepOptions<T> {
    /// Whether any thread could pass the items to the function, with no queue in between.
    pub(crate) fn are_plain(&self) -> bool {
        let own_threads =
            self.autoscale || self.recycle_after.is_some() || self.stack_size.is_some();
        let own_queue =
            self.maxsize.is_some() || self.key.is_some() || self.traced || self.salvaged;
        self.rules.are_plain() && !own_threads && !own_queue
    }

    /// The same options for items of another type, unless one of them needs the items.
    pub(crate) fn retyped<V>(&self) -> Option<StepOptions<V>> {
        let Self {
            workers,
            autoscale,
            maxsize,
            ref key,
            recycle_after,
            stack_size,
            max_memory,
            ref rules,
            traced,
            salvaged,
        } = *self;
        let (key, rules) = (None, rules.retyped().filter(|_| key.is_none())?);
        Some(StepOptions {
            workers,
            autoscale,
            maxsize,
            key,
            recycle_after,
            stack_size,
            max_memory,
            rules,
            traced,
            salvaged,
        })
    }
}

impl<T> Default for StepOptions<T> {
    fn default() -> Self {
        Self {
            workers: (1, 1),
            autoscale: false,
            maxsize: None,
            key: None,
            recycle_after: None,
            stack_size: None,
            max_memory: None,
            rules: Rules::default(),
            traced: false,
            salvaged: false,
        }
    }
}

impl<T> Clone for StepOptions<T> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), rules: self.rules.clone(), ..*self }
    }
}
