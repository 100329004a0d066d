//! The link of a `flow` step that has no options.

use std::sync::Arc;

use crate::engine::{AnyPull, BoxPull, Meter, Profile, Pull, Role, Scope, StepContext, Yield};
use crate::step::{Link, TrackOptions, Trackable, Tracker, counted};
use crate::{Error, Result, Step};

type Launch<U> = Box<dyn Fn(AnyPull, StepContext, &Scope) -> Result<BoxPull<U>> + Send + Sync>;

pub(super) struct Shape {
    pub(super) label: &'static str,
    pub(super) yields: Yield,
    /// Why the step cannot run as it is.
    pub(super) flaw: Option<&'static str>,
    pub(super) ends_upstream: bool,
}

impl Shape {
    pub(super) fn new(label: &'static str, yields: Yield) -> Self {
        Self { label, yields, flaw: None, ends_upstream: false }
    }

    pub(super) fn step<T: 'static, U: 'static, P: Pull<U> + 'static>(
        self,
        launch: impl Fn(BoxPull<T>, StepContext, &Scope) -> Result<P> + Send + Sync + 'static,
    ) -> Step<T, U> {
        let launch = move |upstream: AnyPull, context, scope: &Scope| {
            launch(upstream.typed(), context, scope).map(|pull| Box::new(pull) as BoxPull<U>)
        };
        Step::new(FlowLink(self, Box::new(launch)))
    }
}

struct FlowLink<U>(Shape, Launch<U>);

impl<U: 'static> Link for FlowLink<U> {
    fn profile(&self) -> Profile {
        Profile::new(self.0.label, Role::Flow, self.0.yields)
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, scope: &Scope) -> Result<AnyPull> {
        (self.1)(upstream, context, scope).map(AnyPull::from_box)
    }

    fn check(&self, _: &Arc<Meter>) -> Result<()> {
        self.0.flaw.map_or(Ok(()), |flaw| Err(Error::config(flaw)))
    }

    fn ends_upstream(&self) -> bool {
        self.0.ends_upstream
    }

    fn trackable(&self) -> Option<&dyn Trackable> {
        Some(self)
    }
}

impl<U: 'static> Trackable for FlowLink<U> {
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
        _: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        let meter = context.meter.clone();
        Ok(counted((self.1)(upstream, context, upstream_scope)?, meter, tracker))
    }
}
