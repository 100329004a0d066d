//! Starts a `thread` step.

use super::hand_off::{HandOff, MakeRunner};
use super::{turns, worker};
use crate::blocking::Inline;
use crate::engine::pool::{self, KindConfig, StepOptions, WorkerHandle};
use crate::engine::shared_threads::SharedThreads;
use crate::engine::{BoxOutlet, BoxPull, Profile, StepContext};
use crate::step::Work;
use crate::{Error, Result};

const MAX_THREADS: usize = 10_000;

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
            return Ok(Inline { cancellable: true, ..inline }.launch(upstream, context, options));
        }
        let shared = self
            .may_share_threads(&options)
            .then(|| SharedThreads::join(upstream.shared_threads(), options.workers.1))
            .transpose()?;
        let shared_threads = shared.as_ref().map(|(threads, _)| threads.clone());
        let spawn = move |handles: Vec<_>| {
            let (make_runner, shared) = (make_runner.clone(), shared.clone());
            WorkerHandle::start_threads(handles.into_iter(), move |handle| match shared {
                Some((threads, step)) => {
                    threads.serve(step, turns::worker(handle, make_runner, step))
                }
                None => worker::serve(Box::new(HandOff { handle, make_runner }), None),
            });
        };
        let mut outlet = pool::launch(context, options, self.config, upstream, spawn)?;
        outlet.shared_threads = shared_threads;
        Ok(Box::new(outlet))
    }
}

impl<T, U> ThreadWork<T, U> {
    /// Whether nothing ties a worker to one thread, and its batches can be large enough to carry.
    fn may_share_threads(&self, options: &StepOptions<T>) -> bool {
        let tied = self.stateful
            || options.key.is_some()
            || options.stack_size.is_some()
            || options.rules.timeout.is_some();
        let fixed = !options.autoscale && options.workers.1 < SharedThreads::MAX_WORKERS;
        !tied && fixed && options.maxsize.is_none()
    }
}
