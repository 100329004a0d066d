//! Starts a `thread` step.

use std::sync::Arc;

use super::worker;
use crate::blocking::{Inline, Runner};
use crate::engine::pool::{KindConfig, Pool, StepOptions};
use crate::engine::{BoxOutlet, BoxPull, Profile, StepContext};
use crate::step::Work;
use crate::{Error, Result, Worker};

const MAX_THREADS: usize = 10_000;

/// Makes a worker's runner, on the worker's own thread.
pub(super) type MakeRunner<T, U> =
    Arc<dyn Fn(Worker) -> Result<Box<dyn Runner<T, U>>> + Send + Sync>;

pub(super) struct ThreadWork<T, U> {
    pub(super) verb: &'static str,
    pub(super) config: KindConfig,
    pub(super) stateful: bool,
    pub(super) make_runner: MakeRunner<T, U>,
}

impl<T: Send + 'static, U: Send + 'static> Work<T, U> for ThreadWork<T, U> {
    fn profile(&self) -> Profile {
        Profile::work("thread", self.verb, self.config.flat)
    }

    fn check(&self, options: &StepOptions<T>) -> Result<()> {
        match options.workers.1 {
            ..=MAX_THREADS => Ok(()),
            n => Err(Error::config(format!(
                "{n} workers are too many: a step may have {MAX_THREADS} threads; `task` has no limit"
            ))),
        }
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        let make_runner = self.make_runner.clone();
        if context.env.serial {
            let inline =
                Inline::bound(move |worker| make_runner(worker), self.config, self.stateful);
            return Ok(inline.launch(upstream, context, options));
        }
        let make_runner = move |handles: Vec<_>| worker::start(handles, make_runner.clone());
        Ok(Box::new(Pool::launch(context, options, self.config, upstream, make_runner)?))
    }
}
