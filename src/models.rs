//! What the loom models outside the engine share. They are run by `.ci/loom`.
//!
//! A lost wake-up leaves every thread asleep, which loom reports as a deadlock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Waker};

use loom::sync::{Condvar, Mutex};

use crate::engine::{
    Chunk, Demand, Env, Flow, Meter, Profile, Pull, Pulled, Scope, StepContext, wake_fn,
};

/// Runs `model` under every interleaving that has at most so many preemptions.
pub(crate) fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let (mut builder, model) = (loom::model::Builder::new(), Arc::new(model));
    builder.preemption_bound = builder.preemption_bound.max(Some(preemptions));
    builder.max_branches = 100_000;
    builder.check(move || {
        let model = model.clone();
        spawn(move || model());
    });
}

/// Loom's own stacks leave a debug build little room.
pub(crate) fn spawn<R: Send + 'static>(
    f: impl FnOnce() -> R + Send + 'static,
) -> loom::thread::JoinHandle<R> {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(f).unwrap()
}

pub(crate) fn context(ordered: bool) -> StepContext {
    let meter = Meter::new(None, Profile::work("model", "map", false), Vec::new());
    StepContext { env: Env::new(None), scope: Scope::default(), meter, ordered }
}

/// Pulls as a reader does, until it has `most` items. Says whether it got to the end.
pub(crate) fn read<T>(pull: &mut dyn Pull<T>, scope: &Scope, most: usize) -> (Vec<T>, bool) {
    let (woken, mut items) = (Arc::new((Mutex::new(false), Condvar::new())), Chunk::new());
    let theirs = woken.clone();
    let waker = wake_fn(move || {
        *theirs.0.lock().unwrap() = true;
        theirs.1.notify_one();
    });
    scope.on_stop(waker.clone());
    while items.len() < most {
        let demand = Demand { spare: 1, ..Demand::exactly(1) };
        match pull.pull(&mut Context::from_waker(&waker), &mut items, demand) {
            Ok(Flow::More) => {}
            Ok(Flow::Wait) if items.len() >= most => {}
            Ok(Flow::Wait) => {
                let mut is_woken = woken.0.lock().unwrap();
                while !std::mem::take(&mut *is_woken) {
                    is_woken = woken.1.wait(is_woken).unwrap();
                }
            }
            ended => return (items.into_vec(), ended.is_ok()),
        }
    }
    (items.into_vec(), false)
}

/// A source: its items so far, whether those are all, and who waits for more.
#[derive(Clone, Default)]
pub(crate) struct Source(Arc<Mutex<(VecDeque<u64>, bool, Option<Waker>)>>);

impl Source {
    pub(crate) fn send(&self, items: impl IntoIterator<Item = u64>, last: bool) {
        let mut state = self.0.lock().unwrap();
        state.0.extend(items);
        state.1 = last;
        let waker = state.2.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Pull<u64> for Source {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<u64>, demand: Demand) -> Pulled {
        let (items, ended, waker) = &mut *self.0.lock().unwrap();
        out.extend(items.drain(..demand.want.min(items.len())));
        Ok(match (items.is_empty(), *ended) {
            (false, _) => Flow::More,
            (true, true) => Flow::End,
            (true, false) => {
                *waker = Some(cx.waker().clone());
                Flow::Wait
            }
        })
    }
}
