//! Starts a `process` step.

use std::sync::Arc;
use std::time::Duration;

use super::serve::{Parts, hire, serve};
use super::sys::Portable;
use super::wire::Hello;
use super::{Item, child, proxy};
use crate::blocking::Inline;
use crate::engine::pool::{KindConfig, Pool, StepOptions};
use crate::engine::{BoxOutlet, BoxPull, Profile, StepContext};
use crate::step::Work;
use crate::{Error, Result};

const MAX_PROCESSES: usize = 1024;

pub(super) struct ProcessWork<S, T, U> {
    pub(super) verb_name: &'static str,
    pub(super) flat: bool,
    pub(super) stateful: bool,
    /// The encoded value of `with`.
    pub(super) value: Result<Arc<[u8]>>,
    pub(super) parts: Parts<S, T, U>,
}

impl<S: 'static, T: Item, U: Item> ProcessWork<S, T, U> {
    fn hello(&self, options: &StepOptions<T>) -> Result<Hello> {
        if child::is_privileged() {
            return Err(Error::config(
                "a set-uid or set-gid program cannot start worker processes",
            ));
        }
        if child::missed_init() {
            return Err(Error::config(
                "`process::init()` must be the first thing that `main` does",
            ));
        }
        let (start, done, verb) = &self.parts;
        let hello = || {
            Some(Hello {
                serve: Portable::new(serve::<S, T, U>).offsets()?,
                start: start.offsets()?,
                done: done.map_or(Some(None), |done| done.offsets().map(Some))?,
                verb: verb.offsets()?,
                index: 0,
                count: options.workers.1,
                flat: self.flat,
                timeout: options.rules.timeout,
                halt: options.rules.retries > 0 || !options.rules.skip,
            })
        };
        let cause = "its function is in a shared library; a worker process can only run the executable's own";
        hello().ok_or_else(|| Error::config(cause))
    }
}

impl<S: 'static, T: Item, U: Item> Work<T, U> for ProcessWork<S, T, U> {
    fn profile(&self) -> Profile {
        Profile::work("process", self.verb_name, self.flat)
    }

    fn check(&self, options: &StepOptions<T>) -> Result<()> {
        match options.workers.1 {
            ..=MAX_PROCESSES => self.value.clone().map(drop),
            n => Err(Error::config(format!(
                "{n} workers are too many: a step may have {MAX_PROCESSES} processes"
            ))),
        }
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        let (value, parts) = (self.value.clone()?, self.parts);
        let config = KindConfig {
            // A turn costs far more than a visit to the pool does.
            batch_time: Duration::from_millis(2),
            longest_delay: Duration::from_millis(5),
            reclaimable: false,
            ..KindConfig::local(self.flat, parts.1.is_some())
        };
        if context.env.serial {
            let hire = move |worker| hire(parts, value.to_vec(), worker);
            return Ok(
                Inline::bound(hire, config, self.stateful).launch(upstream, context, options)
            );
        }
        let welcome = Arc::new((self.hello(&options)?, value));
        let hire = move |handles| proxy::start(handles, welcome.clone());
        Ok(Box::new(Pool::launch(context, options, config, upstream, hire)?))
    }
}
