//! Starts a `process` step.

use std::sync::Arc;
use std::time::Duration;

use super::driver;
use super::payload::{MaybeEncoded, Payload, converted};
use super::template::Template;
use crate::blocking::Inline;
use crate::engine::pool::{self, KindConfig, PoolOutlet, StepOptions};
use crate::engine::{AnyPull, BoxOutlet, BoxPull, Profile, StepContext, cpu};
use crate::process::child::{self, Parts, serve, start_runner};
use crate::process::item::Item;
use crate::process::sys::{self, Portable};
use crate::process::transport::Hello;
use crate::process::value::Value;
use crate::step::{EncodedEnds, EncodedLaunch, Work};
use crate::{Error, Result};

const MAX_PROCESSES: usize = 1024;

pub(crate) struct ProcessWork<S, T, U> {
    pub(crate) verb_name: &'static str,
    pub(crate) flat: bool,
    pub(crate) stateful: bool,
    /// The encoded value of `with`.
    pub(crate) value: Result<Value>,
    pub(crate) parts: Parts<S, T, U>,
}

impl<S: 'static, T: Item, U: Item> ProcessWork<S, T, U> {
    fn config<I>(&self, options: &StepOptions<I>) -> KindConfig {
        KindConfig {
            // A turn costs far more than a visit to the pool does.
            batch_time: Duration::from_millis(2),
            longest_delay: Duration::from_millis(5),
            reclaimable: false,
            // The worker runs a batch without asking, so all of it must be allowed beforehand.
            unbatched: !options.rules.limits.cover_batches() || options.rules.wanted.is_some(),
            ..KindConfig::threads(cpu::cores(), self.flat, self.parts.1.is_some())
        }
    }

    /// Starts the workers, and a pool that holds their items as `I` and their results as `R`.
    fn start<I: Payload<Value = T>, R: Payload<Value = U>>(
        &self,
        upstream: BoxPull<I>,
        context: StepContext,
        options: StepOptions<I>,
        ends: EncodedEnds,
    ) -> Result<PoolOutlet<I, R>> {
        let (value, hello, config) =
            (self.value.clone()?, self.hello(&options)?, self.config(&options));
        let template = Arc::new(Template::new(&context, hello, value, options.max_memory)?);
        let start = move |handles| driver::start(handles, template.clone(), ends.clone());
        pool::launch(context, options, config, upstream, start)
    }

    fn hello<I>(&self, options: &StepOptions<I>) -> Result<Hello> {
        if sys::worker::is_privileged() {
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
        if options.max_memory == Some(0) {
            return Err(Error::config("`max_memory` is 0, and a worker needs some memory"));
        }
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
        if context.env.serial {
            let (value, parts) = (self.value.clone()?, self.parts);
            let start = move |worker| start_runner(parts, value.clone(), worker);
            let inline = Inline::bound(start, self.config(&options), self.stateful);
            return Ok(inline.launch(upstream, context, options));
        }
        Ok(Box::new(self.start(upstream, context, options, EncodedEnds::default())?))
    }

    fn encoded_launch(&self, options: &StepOptions<T>) -> Option<EncodedLaunch<'_>> {
        let options = options.retyped::<MaybeEncoded<T>>()?;
        // By the time that a result is found not to decode, it is too late to skip its item.
        let can_give = !options.rules.skip;
        let launch = move |upstream: AnyPull, context, ends: EncodedEnds| {
            let upstream = match ends.input {
                Some(_) => upstream.typed(),
                None => converted(upstream.typed(), MaybeEncoded::Value),
            };
            let gives_encoded = ends.output;
            let results: BoxPull<MaybeEncoded<U>> =
                Box::new(self.start(upstream, context, options, ends)?);
            Ok(match gives_encoded {
                true => AnyPull::from_box(results),
                false => AnyPull::from_box(converted(results, MaybeEncoded::into_value)),
            })
        };
        Some(EncodedLaunch { can_give, launch: Box::new(launch) })
    }
}
