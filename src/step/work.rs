//! A worker step: a kind and verb, with the options that were set on it.

use std::sync::Arc;

use super::{EncodedLaunch, Link, Order, Step, Trackable};
use crate::engine::pool::StepOptions;
use crate::engine::{AnyPull, BoxOutlet, BoxPull, Meter, Profile, Scope, StepContext, Yield};
use crate::{Error, Result};

/// A kind's way to run one verb and function.
pub(crate) trait Work<T, U>: Send + Sync {
    fn profile(&self) -> Profile;

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>>;

    /// Finds the `Config` errors that are the kind's own.
    fn check(&self, _setup: &StepOptions<T>) -> Result<()> {
        Ok(())
    }

    /// See [`Link::encoded_launch`].
    fn encoded_launch(&self, _options: &StepOptions<T>) -> Option<EncodedLaunch<'_>> {
        None
    }

    /// Whether the kind heeds `workers`.
    fn is_concurrent(&self) -> bool {
        true
    }
}

pub(crate) struct WorkLink<T, U> {
    pub(crate) work: Arc<dyn Work<T, U>>,
    pub(crate) options: StepOptions<T>,
}

impl<T: Send + 'static, U: Send + 'static, K> Step<T, U, K> {
    pub(crate) fn from_work(work: impl Work<T, U> + 'static) -> Self {
        Self::new(WorkLink { work: Arc::new(work), options: StepOptions::default() })
    }

    pub(crate) fn set(self, change: impl FnOnce(&mut StepOptions<T>)) -> Self {
        self.edit(|link: &mut WorkLink<T, U>| change(&mut link.options))
    }
}

impl<T, U> WorkLink<T, U> {
    /// Starts the step; if `traced`, it marks what stems from which item.
    pub(crate) fn start(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        traced: bool,
    ) -> Result<BoxOutlet<U>> {
        if traced && self.options.rules.folds {
            return Err(Error::config(
                "a fold's result stems from no single item, and one is needed",
            ));
        }
        let mut options = StepOptions { traced, ..self.options.clone() };
        if context.env.serial {
            (options.workers, options.autoscale, options.maxsize) = ((1, 1), false, Some(0));
            context.meter.workers.set(1);
        }
        self.work.launch(upstream, context, options)
    }
}

impl<T: Send + 'static, U: Send + 'static> Link for WorkLink<T, U> {
    fn profile(&self) -> Profile {
        let workers = if self.work.is_concurrent() { self.options.workers } else { (1, 1) };
        let (keyed, limited) = (self.options.key.is_some(), !self.options.rules.limits.is_empty());
        let profile = self.work.profile();
        let yields = if self.options.rules.folds { Yield::Last } else { profile.yields };
        Profile { workers, keyed, limited, yields, ..profile }
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        Ok(AnyPull::from_box(self.start(upstream.typed(), context, false)?))
    }

    fn check(&self, _: &Arc<Meter>) -> Result<()> {
        let StepOptions { workers: (min, max), autoscale, .. } = self.options;
        let refuse = |cause: &str| Err(Error::config(cause));
        if min == 0 {
            return refuse("it has 0 workers, and needs at least 1");
        }
        if min > max {
            return refuse(&format!("the `autoscale` range {min}..={max} is empty"));
        }
        if autoscale && self.options.key.is_some() {
            return refuse("`autoscale` would move the keys of `key_by` between workers");
        }
        if self.options.recycle_after == Some(0) {
            return refuse("`recycle_after` is 0, and a worker must run at least 1 item");
        }
        if self.options.rules.folds
            && self.options.key.is_some()
            && self.options.recycle_after.is_some()
        {
            return refuse("`recycle_after` would spread a key of `key_by` over a fold's results");
        }
        self.options.rules.check()?;
        self.work.check(&self.options)
    }

    fn trackable(&self) -> Option<&dyn Trackable> {
        Some(self)
    }

    fn encoded_launch(&self) -> Option<EncodedLaunch<'_>> {
        self.work.encoded_launch(&self.options)
    }

    fn order(&self) -> Order {
        if self.work.is_concurrent() && self.options.workers.1 > 1 {
            Order::Mixes
        } else {
            Order::Keeps
        }
    }
}

impl<T, U> Clone for WorkLink<T, U> {
    fn clone(&self) -> Self {
        Self { work: self.work.clone(), options: self.options.clone() }
    }
}
