//! The plan that branches share, and a branch as the origin of its own plan.

use std::sync::Arc;
use std::task::Context;

use tokio::runtime::RuntimeFlavor;

use super::feed::Distribute;
use super::splitter::{QueueReader, Splitter};
use crate::engine::{
    AnyPull, Chunk, Demand, Meter, Mutex, Profile, Pull, Pulled, Role, Scope, StepContext, Stopped,
    Yield, discard, wake_fn,
};
use crate::stage::{Origin, Plan};
use crate::{Error, Result, Stage};

struct Fork<T> {
    splitter: Arc<Splitter<T>>,
    /// That of what is upstream, which goes on while any branch does.
    scope: Scope,
    /// Names an error in distributing the items.
    meter: Arc<Meter>,
    state: Mutex<State>,
}

/// The answers are kept, because in nested diamonds a question arrives by very many paths.
struct State {
    /// `None` once the first branch has started.
    plan: Option<Plan>,
    checked: Option<Result<()>>,
    in_order: bool,
    /// For each branch that is still there, whether it is serial.
    serial: Vec<Option<bool>>,
    started_serial: bool,
}

pub(super) fn fork<T: Send + 'static>(
    stage: Stage<T>,
    count: usize,
    label: &str,
    role: Role,
    distribute: Distribute<T>,
) -> Vec<Stage<T>> {
    let plan = stage.into_plan();
    let (input, profile) = (plan.meter().clone(), Profile::new(label, role, Yield::One));
    let meter = Meter::new(None, profile.clone(), vec![input.clone()]);
    let names: Vec<Arc<str>> =
        (0..count).map(|index| format!("{}[{index}]", meter.name).into()).collect();

    let branch =
        |name: &Arc<str>| Meter::new(Some(name.clone()), profile.clone(), vec![input.clone()]);
    let branches: Vec<_> = names.iter().map(branch).collect();

    let distribute = counted(distribute, input, branches.clone());
    let splitter = Splitter::new(names, distribute);
    let (in_order, serial) = (plan.is_in_order(), vec![Some(false); count]);
    let state = Mutex::new(State {
        plan: Some(plan),
        checked: None,
        in_order,
        serial,
        started_serial: false,
    });
    let fork = Arc::new(Fork { splitter, scope: Scope::default(), meter, state });
    let stage = |(index, meter)| {
        let branch = Branch { fork: fork.clone(), index, queue: fork.splitter.reader(index) };
        Stage::from_plan(Plan::new(branch, meter))
    };
    branches.into_iter().enumerate().map(stage).collect()
}

/// An item is a branch's from the time when it is put in its queue.
fn counted<T: 'static>(
    mut distribute: Distribute<T>,
    input: Arc<Meter>,
    branches: Vec<Arc<Meter>>,
) -> Distribute<T> {
    Box::new(move |items, queues| {
        let count = items.len();
        distribute(items, queues)?;
        for (branch, queue) in branches.iter().zip(queues) {
            branch.items_in.add(queue.as_ref().map_or(0, |queue| queue.len()));
        }
        input.distributed.add(count);
        Ok(())
    })
}

impl<T: Send + 'static> Fork<T> {
    /// Leaves a branch out. If it was the last and none has started, this gives the plan back.
    #[must_use]
    fn leave(&self, index: usize) -> Option<Plan> {
        let mut state = self.state.lock();
        state.serial[index] = None;
        let last = state.serial.iter().all(Option::is_none);
        let plan = state.plan.take_if(|_| last);
        drop(state);
        if last {
            self.scope.cancel();
        }
        self.splitter.leave_out(index);
        plan
    }

    /// Starts what is upstream, unless another branch has.
    fn start(&self, branch: &StepContext) -> Result<()> {
        let mut state = self.state.lock();
        let all_serial = state.serial.iter().flatten().all(|serial| *serial);
        if branch.env.serial && !(all_serial && (state.plan.is_some() || state.started_serial)) {
            return Err(Error::config(
                "`serial()` is on one branch alone; put it on every branch, or after they are joined",
            ));
        }
        let Some(plan) = state.plan.take() else { return Ok(()) };
        state.started_serial = branch.env.serial;
        drop(state);

        let mut env = branch.env.clone();
        // A branch that starts later may have a `stop_on`.
        env.may_drain = true;
        if env.caller.as_ref().is_some_and(|rt| rt.runtime_flavor() == RuntimeFlavor::CurrentThread)
        {
            self.scope.runs_on(std::thread::current().id());
        }
        if let Ok(upstream) = plan.launch(&env, &self.scope) {
            let context = StepContext {
                env,
                scope: self.scope.clone(),
                meter: self.meter.clone(),
                ordered: false,
            };
            self.splitter.connect(upstream.typed(), context);
        }
        Ok(())
    }
}

struct Branch<T: Send + 'static> {
    fork: Arc<Fork<T>>,
    index: usize,
    queue: QueueReader<T>,
}

impl<T: Send + 'static> Origin for Branch<T> {
    fn launch(self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped> {
        context.scope.adopt(&self.fork.scope, false);
        self.fork.start(&context).map_err(|error| context.fail(error))?;
        self.fork.splitter.start(self.index, context.scope.clone());
        // At once, as the steps of this branch may be stuck and not let go of it.
        let (fork, index) = (Arc::downgrade(&self.fork), self.index);
        let leave = move || {
            let plan = fork.upgrade().and_then(|fork| fork.leave(index));
            debug_assert!(plan.is_none(), "a waker drops nothing of the user's");
        };
        context.scope.on_stop(wake_fn(leave));
        Ok(AnyPull::new(Reading { branch: *self, context }))
    }

    fn check(&self) -> Result<()> {
        let State { plan, checked, .. } = &mut *self.fork.state.lock();
        checked.get_or_insert_with(|| plan.as_ref().map_or(Ok(()), Plan::check)).clone()
    }

    fn order(&mut self) -> Result<()> {
        let mut state = self.fork.state.lock();
        if !state.in_order {
            let cause = "another branch has already started out of order; attach `ordered()` before any is read";
            state.plan.as_mut().map_or(Err(Error::config(cause)), Plan::order)?;
            state.in_order = true;
        }
        Ok(())
    }

    fn is_in_order(&self) -> bool {
        self.fork.state.lock().in_order
    }

    fn serial(&mut self) -> Result<()> {
        let mut state = self.fork.state.lock();
        let changed = state.serial[self.index].replace(true) != Some(true);
        if changed && state.serial.iter().flatten().all(|serial| *serial) {
            state.plan.iter_mut().for_each(Plan::serial);
            state.checked = None;
        }
        Ok(())
    }
}

impl<T: Send + 'static> Drop for Branch<T> {
    fn drop(&mut self) {
        discard(self.fork.leave(self.index));
    }
}

struct Reading<T: Send + 'static> {
    branch: Branch<T>,
    context: StepContext,
}

impl<T: Send + 'static> Pull<T> for Reading<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.branch.queue.pull(cx, out, demand);
        self.context.meter.items_out.add(out.len() - before);
        self.context.meter.finished.add(out.len() - before);
        flow
    }
}
