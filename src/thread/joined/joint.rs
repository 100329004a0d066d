//! Which steps can be joined, and how one finds the next.

use std::sync::{Arc, OnceLock};

use super::step::{JoinedStep, Step};
use crate::engine::pool::{Pool, StepOptions};
use crate::engine::{Pull, StepContext};
use crate::thread::hand_off::MakeRunner;
use crate::thread::work::ThreadWork;

/// Makes a step's function ready to run on the calling thread, unless the step has ended.
type MakeStep<T> = Box<dyn Fn() -> Option<Box<dyn JoinedStep<T>>> + Send + Sync>;

/// The output of a step whose workers could go on into the next.
pub(in crate::thread) struct Joint<U> {
    workers: usize,
    /// No step is joined to one that may drop items in order: the places of later items in the
    /// next step's input would be unknown until all earlier ones had ended.
    is_last: bool,
    ordered: bool,
    next: OnceLock<MakeStep<U>>,
}

impl<U: Send + 'static> Joint<U> {
    /// `None` for a step that needs threads of its own, or whose workers would leave cores idle if
    /// they were the only ones.
    pub(in crate::thread) fn new<T>(
        work: &ThreadWork<T, U>,
        context: &StepContext,
        options: &StepOptions<T>,
    ) -> Option<Arc<Self>> {
        let (workers, ordered) = (options.workers.0, context.ordered);
        let may_drop = options.rules.skip || !matches!(work.verb, "map" | "try_map");
        let can_join = options.are_plain() && !work.stateful && !work.config.flat;
        // A lone worker sees its items in order, which only its own queue can keep.
        let fills_cores = workers >= work.config.cores.max(2);
        let joint = Self { workers, is_last: ordered && may_drop, ordered, next: OnceLock::new() };
        (can_join && fills_cores).then(|| Arc::new(joint))
    }

    /// The joint before this one's step, if the two steps fit.
    pub(in crate::thread) fn before<T: 'static>(
        &self,
        upstream: &dyn Pull<T>,
    ) -> Option<Arc<Joint<T>>> {
        let before = upstream.joint()?.downcast_ref::<Arc<Joint<T>>>()?;
        let fits = before.workers <= self.workers && before.ordered == self.ordered;
        (fits && !before.is_last).then(|| before.clone())
    }

    /// Makes the step of `pool`, whose own joint is `after`, the next.
    pub(in crate::thread) fn attach<V: Send + 'static>(
        &self,
        pool: &Arc<Pool<U, V>>,
        make_runner: &MakeRunner<U, V>,
        after: Arc<Joint<V>>,
    ) {
        // The next step owns this one, as its upstream.
        let (pool, make_runner) = (Arc::downgrade(pool), Arc::downgrade(make_runner));
        let _ = self.next.set(Box::new(move || {
            Some(Box::new(Step::new(pool.upgrade()?, &make_runner.upgrade()?, after.clone())?))
        }));
    }

    pub(super) fn has_next(&self) -> bool {
        self.next.get().is_some()
    }

    pub(super) fn make_next(&self) -> Option<Box<dyn JoinedStep<U>>> {
        self.next.get()?()
    }
}
