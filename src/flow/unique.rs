use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;
use std::task::Context;

use super::link::Shape;
use crate::Step;
use crate::engine::{BoxPull, Chunk, Demand, Pull, Pulled, StepContext, Stopped, Yield, discard};

/// Keeps the first item of each key, in the order of arrival.
///
/// It remembers every key, so its memory grows with their number. For long keys, a hash of 128
/// bits may do. Like a `sync` function, `key` runs on whichever thread pulls.
///
/// ```
/// use pipeln::prelude::*;
///
/// let words = ["To", "be", "or", "not", "to", "be"] | flow::unique_by(|word: &&str| word.to_lowercase());
/// assert_eq!(words.wait()?, ["To", "be", "or", "not"]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn unique_by<T, K>(key: impl Fn(&T) -> K + Send + Sync + 'static) -> Step<T, T>
where
    T: Send + 'static,
    K: Hash + Eq + Send + 'static,
{
    let new_filter = Unique::by(key);
    Shape::new("flow::unique_by", Yield::One).step(move |upstream, context, _| {
        Ok(UniqueBy { upstream, context, items: Chunk::new(), filter: new_filter() })
    })
}

/// Lets each key through once.
pub(super) struct Unique<T>(Box<dyn FnMut(&T) -> bool + Send>);

/// Makes the filter of one run.
pub(super) type NewUnique<T> = Arc<dyn Fn() -> Unique<T> + Send + Sync>;

impl<T> Unique<T> {
    pub(super) fn by<K: Hash + Eq + Send + 'static>(
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> NewUnique<T> {
        let key = Arc::new(key);
        Arc::new(move || {
            let (key, mut seen) = (key.clone(), Seen(HashSet::new()));
            Self(Box::new(move |item| seen.insert(key(item))))
        })
    }

    /// Moves the items whose keys are new to `out`, drops the others, and says how many those were.
    pub(super) fn sift(
        &mut self,
        items: &mut Chunk<T>,
        out: &mut Chunk<T>,
        context: &StepContext,
    ) -> Result<usize, Stopped> {
        let all = items.len() + out.len();
        context.guard(|| {
            while let Some(is_new) = items.front().map(&mut self.0) {
                out.extend(items.pop_front().filter(|_| is_new));
            }
        })?;
        Ok(all - out.len())
    }
}

/// Keys, which are dropped one at a time as a chunk's items are.
struct Seen<K>(HashSet<K>);

impl<K: Hash + Eq> Seen<K> {
    fn insert(&mut self, key: K) -> bool {
        self.0.insert(key)
    }
}

impl<K> Drop for Seen<K> {
    fn drop(&mut self) {
        if std::mem::needs_drop::<K>() {
            self.0.drain().for_each(discard);
        }
    }
}

struct UniqueBy<T> {
    upstream: BoxPull<T>,
    context: StepContext,
    items: Chunk<T>,
    filter: Unique<T>,
}

impl<T: Send> Pull<T> for UniqueBy<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let flow = self.upstream.pull(cx, &mut self.items, demand)?;
        let count = self.items.len();
        let dropped = self.filter.sift(&mut self.items, out, &self.context)?;
        self.context.meter.count(count, count - dropped);
        Ok(flow)
    }
}
