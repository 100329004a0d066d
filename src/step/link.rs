//! A step as a plan sees it, with its item types hidden.

use std::any::Any;
use std::sync::Arc;

use super::encoded::EncodedLaunch;
use super::track::Trackable;
use crate::Result;
use crate::engine::{AnyPull, Meter, Profile, Scope, StepContext};

/// What a link does to the order of items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Keeps,
    /// Keeps it only when [`StepContext::ordered`] says so.
    Mixes,
    /// Tells everything before it to keep it.
    Asks,
}

pub(crate) trait Link: Any + Send + Sync {
    fn profile(&self) -> Profile;

    /// Starts the step. `upstream_scope` is the context's own unless the link
    /// [ends its upstream](Self::ends_upstream).
    fn launch(
        &self,
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
    ) -> Result<AnyPull>;

    /// The step's node in the pipeline's graph.
    fn meter(&self, name: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        Meter::new(Some(name), self.profile(), vec![input])
    }

    /// Finds `Config` errors before anything in the pipeline is started.
    fn check(&self, _meter: &Arc<Meter>) -> Result<()> {
        Ok(())
    }

    fn order(&self) -> Order {
        Order::Keeps
    }

    /// The step as one that can run inside another. Only `ordered()` can do so without this.
    fn trackable(&self) -> Option<&dyn Trackable> {
        None
    }

    /// The step as one that can take the items of a neighbour as they were encoded.
    fn encoded_launch(&self) -> Option<EncodedLaunch<'_>> {
        None
    }

    /// Whether the step may be done with its input before the input's end.
    fn ends_upstream(&self) -> bool {
        false
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) link: Arc<dyn Link>,
    pub(super) name: Option<String>,
    /// The names of the chains that the step is in, each followed by a slash.
    pub(super) chain: String,
}

impl Node {
    pub(crate) fn new(link: impl Link) -> Self {
        Self { link: Arc::new(link), name: None, chain: String::new() }
    }

    /// Tells a step that has no name from a twin, as if it were in a chain of this name.
    pub(crate) fn or_within(mut self, chain: &str) -> Self {
        if self.name.is_none() && self.chain.is_empty() {
            self.chain = format!("{chain}/");
        }
        self
    }

    pub(super) fn title(&self, position: Option<usize>) -> String {
        match (&self.name, position) {
            (Some(name), _) => format!("{}{name}", self.chain),
            (None, Some(position)) => {
                format!("{}{}#{position}", self.chain, self.link.profile().label)
            }
            (None, None) => format!("{}{}", self.chain, self.link.profile().label),
        }
    }

    /// Makes the step's node in the graph, after `input`.
    pub(crate) fn attach(&self, input: Arc<Meter>) -> Arc<Meter> {
        self.link.meter(self.title(Some(input.position + 1)).into(), input)
    }
}
