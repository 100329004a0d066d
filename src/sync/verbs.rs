//! The public verbs, and how one becomes a `sync` step.

use std::sync::Arc;

use super::work::SyncWork;
use crate::blocking::{Hooks, Inline, Runner, Started};
use crate::verbs::{blocking_verbs, closure};
use crate::{Step, kind};

blocking_verbs!(sync);

fn step<S: 'static, T, U, F, R>(
    hooks: Hooks<S>,
    verb: &'static str,
    flat: bool,
    f: F,
    runner: impl Fn(Arc<F>, Started<S>) -> Box<R> + Send + Sync + 'static,
) -> Step<T, U, kind::Sync>
where
    T: Send + 'static,
    U: Send + 'static,
    F: Send + Sync + 'static,
    R: Runner<T, U> + Send + 'static,
{
    let (stateful, has_on_done, f) = (hooks.stateful, hooks.done.is_some(), Arc::new(f));
    let make_runner = Arc::new(move |worker| Ok(runner(f.clone(), hooks.start(worker)?)));
    Step::from_work(SyncWork {
        verb,
        inline: Inline { make_runner, flat, stateful, has_on_done, cancellable: false },
    })
}
