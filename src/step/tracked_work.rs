//! A worker step inside another step.

use super::track::{Capacity, TrackOptions, Trackable, Tracker, tracked};
use super::work::WorkLink;
use crate::Result;
use crate::engine::{AnyPull, Scope, StepContext, Window};

/// A side without a bound must still not run away from the others.
const MAX_WORKERS: usize = 10_000;

impl<T: Send + 'static, U: Send + 'static> Trackable for WorkLink<T, U> {
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        _: &Scope,
        options: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        let mut link = self.clone();
        let rules = &mut link.options.rules;
        rules.skip |= options.skip_errors;
        rules.quiet |= options.skip_errors;
        rules.wanted.clone_from(&options.wanted);
        Ok(tracked(link.start(upstream.typed(), context, true)?, tracker))
    }

    fn capacity(&self) -> Option<Capacity> {
        let workers = self.options.workers.1.min(MAX_WORKERS);
        Some(match self.options.maxsize {
            _ if !self.work.is_concurrent() => Capacity { items: 1, exact: true },
            Some(n) if n < usize::MAX => Capacity { items: n.saturating_add(workers), exact: true },
            _ => Capacity { items: Window::floor_for(workers), exact: false },
        })
    }
}
