//! Starts a `thread` step.

use super::hand_off::{HandOff, MakeRunner};
use super::joined::Joint;
use super::worker;
use crate::blocking::Inline;
use crate::engine::pool::{self, KindConfig, StepOptions, WorkerHandle};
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
        let joint = Joint::new(self, &context, &options);
        let before = joint.as_ref().and_then(|joint| joint.before(&*upstream));
        let theirs = joint.clone();
        let spawn = move |handles: Vec<_>| {
            let (make_runner, joint) = (make_runner.clone(), theirs.clone());
            WorkerHandle::start_threads(handles.into_iter(), move |handle| {
                worker::serve(Box::new(HandOff { handle, make_runner, joint }), None);
            });
        };
        let mut outlet = pool::launch(context, options, self.config, upstream, spawn)?;
        if let Some(joint) = joint {
            before.inspect(|before| before.attach(&outlet.pool, &self.make_runner, joint.clone()));
            outlet.joint = Some(Box::new(joint));
        }
        Ok(Box::new(outlet))
    }
}
