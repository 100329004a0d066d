//! The public verbs, and how one becomes a `thread` step.

use std::sync::Arc;

use super::work::ThreadWork;
use crate::blocking::{Hooks, Runner, Started};
use crate::engine::cpu;
use crate::engine::pool::KindConfig;
use crate::verbs::{blocking_verbs, closure};
use crate::{Step, kind};

blocking_verbs!(thread);

fn step<S: 'static, T: Send + 'static, U: Send + 'static, F: Send + Sync + 'static>(
    hooks: Hooks<S>,
    verb: &'static str,
    flat: bool,
    f: F,
    runner: impl Fn(Arc<F>, Started<S>) -> Box<dyn Runner<T, U>> + Send + Sync + 'static,
) -> Step<T, U, kind::Thread> {
    let (config, stateful) =
        (KindConfig::threads(cpu::cores(), flat, hooks.done.is_some()), hooks.stateful);
    let f = Arc::new(f);
    let make_runner = Arc::new(move |worker| Ok(runner(f.clone(), hooks.start(worker)?)));
    Step::from_work(ThreadWork { verb, config, stateful, make_runner })
}
