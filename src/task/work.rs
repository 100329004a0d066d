//! Starts a `task` step.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use futures::future::BoxFuture;
use futures::{FutureExt, future};

use super::hooks::{Copies, Hooks};
use super::multiplex;
use super::verb::Verb;
use super::worker::serve;
use crate::engine::clock::Clock;
use crate::engine::pool::{self, KindConfig, PoolOutlet, StepOptions, WorkerHandle};
use crate::engine::scheduler::tuning;
use crate::engine::{
    BoxOutlet, BoxPull, Chunk, Demand, InlineTask, Mark, Mutex, Outlet, Profile, Pull, Pulled,
    StepContext,
};
use crate::step::Work;
use crate::{Result, Step};

type Serve<T, U> = Arc<dyn Fn(WorkerHandle<T, U>) -> BoxFuture<'static, ()> + Send + Sync>;

struct TaskWork<T: Send + 'static, U: Send + 'static> {
    profile: Profile,
    config: KindConfig,
    serve: Serve<T, U>,
}

pub(super) fn step<S, T, U, K, V>(
    kind: &'static str,
    name: &str,
    hooks: Hooks<S>,
    verb: V,
) -> Step<T, U, K>
where
    S: Send + 'static,
    T: Send + 'static,
    U: Send + 'static,
    V: Verb<S, T, U>,
{
    let config = KindConfig {
        lazy: !hooks.stateful,
        // A future that has not had to wait has been computing, however long it took.
        computing_below: tuning::SLOW,
        batch_time: tuning::TASK_BATCH_TIME,
        ..KindConfig::threads(1, V::FLAT, hooks.has_on_done())
    };
    let verb = Copies::new(verb);
    let serve: Serve<T, U> = Arc::new(move |handle| {
        let (hooks, verb) = (hooks.clone(), verb.clone());
        match hooks.no_state.filter(|_| !V::FLAT && handle.pool.config.multiplexed) {
            Some(no_state) => multiplex::serve(handle, multiplex::cells(verb, no_state)),
            None => future::lazy(move |_| serve(handle, hooks, verb.get())).flatten().boxed(),
        }
    });
    Step::from_work(TaskWork { profile: Profile::work(kind, name, V::FLAT), config, serve })
}

/// The work of a `try_flat_map` whose errors keep their kind, for a kind that builds on tasks.
#[cfg(feature = "remote")]
pub(crate) fn expanding<T: Send + 'static, U: Send + 'static, St>(
    f: impl FnOnce(T) -> St + Clone + Send + 'static,
) -> Arc<dyn Work<T, U>>
where
    St: futures::Stream<Item = Result<U>> + Send,
{
    let verb = super::verb::Expand(move |(): &mut (), item| f(item));
    let step: Step<T, U> = step("task", "flat_map", Hooks::none(), verb);
    step.link::<crate::step::WorkLink<T, U>>().work.clone()
}

impl<T: Send + 'static, U: Send + 'static> Work<T, U> for TaskWork<T, U> {
    fn profile(&self) -> Profile {
        self.profile.clone()
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        mut options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        options.rules.clock = Clock::Runtime;
        let (serve, runtime) = (self.serve.clone(), context.env.runtime()?.clone());
        // The timer thread reclaims a batch by the real time, and a paused clock jumps meanwhile.
        let config = KindConfig { unbatched: is_paused(&runtime), ..self.config };
        if context.env.serial {
            let worker = Arc::new(Mutex::new(None));
            let slot = worker.clone();
            let spawn = move |mut handles: Vec<_>| *slot.lock() = handles.pop().map(|s| serve(s));
            let inline_tasks =
                (!options.rules.limits.is_empty()).then(|| context.env.inline_tasks.clone());
            let outlet = pool::launch(
                context,
                options,
                KindConfig { lazy: false, ..config },
                upstream,
                spawn,
            )?;
            let worker = InlineTask::new(worker.lock().take(), runtime);
            inline_tasks.iter().for_each(|inline_tasks| inline_tasks.add(&worker));
            return Ok(Box::new(Serial { worker, outlet }));
        }
        let cores = runtime.metrics().num_workers();
        let alike = config.lazy && !config.flat && options.key.is_none();
        let multiplexed = alike && options.workers.1 > cores;
        let spawn = move |handles: Vec<WorkerHandle<T, U>>| {
            for handle in handles {
                let _ = handle.context().clone().spawn(serve(handle));
            }
        };
        Ok(Box::new(pool::launch(
            context,
            options,
            KindConfig { cores, multiplexed, ..config },
            upstream,
            spawn,
        )?))
    }
}

fn is_paused(runtime: &tokio::runtime::Handle) -> bool {
    let _entered = runtime.enter();
    Clock::Runtime.is_paused()
}

/// Under `serial()`, the one worker is polled by whoever pulls.
struct Serial<T: Send + 'static, U: Send + 'static> {
    worker: Arc<InlineTask>,
    outlet: PoolOutlet<T, U>,
}

impl<T: Send + 'static, U: Send + 'static> Pull<U> for Serial<T, U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        self.worker.poll(cx);
        self.outlet.pull(cx, out, demand)
    }
}

impl<T: Send + 'static, U: Send + 'static> Outlet<U> for Serial<T, U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.outlet.take_marks(marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        self.outlet.cancel_item(seq);
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Serial<T, U> {
    /// Nobody will poll the worker again, and it may have an `on_done` to run.
    fn drop(&mut self) {
        if let Some(worker) = self.worker.take() {
            let _ = self.outlet.pool.context.spawn(worker);
        }
    }
}
