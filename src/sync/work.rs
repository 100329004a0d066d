//! Starts a `sync` step.

use crate::Result;
use crate::blocking::{Inline, RunnerCell};
use crate::engine::pool::StepOptions;
use crate::engine::{BoxOutlet, BoxPull, Profile, StepContext};
use crate::step::Work;

pub(super) struct SyncWork<H> {
    pub(super) verb: &'static str,
    pub(super) inline: Inline<H>,
}

impl<T: Send + 'static, U: Send + 'static, H: RunnerCell<T, U>> Work<T, U> for SyncWork<H> {
    fn profile(&self) -> Profile {
        Profile::work("sync", self.verb, self.inline.flat)
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        let inline = Inline { make_runner: self.inline.make_runner.clone(), ..self.inline };
        Ok(inline.launch(upstream, context, options))
    }

    fn is_concurrent(&self) -> bool {
        false
    }
}
