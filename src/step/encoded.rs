//! Steps in a row that hand items on as they were encoded, which spares decoding them in between.

use super::Node;
use crate::Result;
use crate::engine::{AnyPull, Scope, StepContext};

/// Which ends of a step carry encoded items. The item type of such a pull is the steps' own.
#[derive(Clone, Default)]
pub(crate) struct EncodedEnds {
    /// The step before, which is to blame for an item that does not decode.
    pub(crate) input: Option<StepContext>,
    pub(crate) output: bool,
}

type Launch<'a> = Box<dyn FnOnce(AnyPull, StepContext, EncodedEnds) -> Result<AnyPull> + 'a>;

/// How to start a step that can take encoded items.
pub(crate) struct EncodedLaunch<'a> {
    /// It can give them too.
    pub(crate) can_give: bool,
    pub(crate) launch: Launch<'a>,
}

/// Starts steps in their order, with encoded items between each two that can have them.
#[derive(Default)]
pub(crate) struct Launcher {
    /// The last step, if it gives encoded items.
    giver: Option<StepContext>,
}

impl Launcher {
    /// As [`Link::launch`](super::Link::launch). `next` must be the node of the next call.
    pub(crate) fn launch(
        &mut self,
        (node, next): (&Node, Option<&Node>),
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
    ) -> Result<AnyPull> {
        let own = node.link.encoded_launch().filter(|_| !context.env.serial);
        let output = own.as_ref().is_some_and(|own| own.can_give)
            && next.is_some_and(|next| next.link.encoded_launch().is_some());
        let input = std::mem::replace(&mut self.giver, output.then(|| context.clone()));
        match own.filter(|_| input.is_some() || output) {
            Some(own) => (own.launch)(upstream, context, EncodedEnds { input, output }),
            None => node.link.launch(upstream, context, upstream_scope),
        }
    }
}
