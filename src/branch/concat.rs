//! Several stages as the origin of one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Waker};

use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, Meter, Mutex, Profile, Pull, Pulled, Role, StepContext,
    Stopped, Yield, wake_fn,
};
use crate::stage::{Origin, Plan};
use crate::{Result, Stage};

/// Runs the stages at once, and merges their items as they come.
///
/// It is fair: an endless input does not starve another. `ordered()` after it keeps each input's
/// own order. An error in any of them stops them all.
///
/// ```
/// use pipeln::prelude::*;
///
/// let small = (0..2) | thread::map(|x: u32| x + 1);
/// let large = (0..2) | task::map(async |x: u32| x + 100);
///
/// let mut all = pipeln::concat([small, large]).wait()?;
/// all.sort();
/// assert_eq!(all, [1, 2, 100, 101]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn concat<T: Send + 'static>(stages: impl IntoIterator<Item = Stage<T>>) -> Stage<T> {
    let plans: Vec<Plan> = stages.into_iter().map(Stage::into_plan).collect();
    let inputs = plans.iter().map(|plan| plan.meter().clone()).collect();
    let meter = Meter::new(None, Profile::new("concat", Role::Concat, Yield::One), inputs);
    Stage::from_plan(Plan::new(Concat { plans, merge: merge::<T> }, meter))
}

struct Concat {
    plans: Vec<Plan>,
    merge: fn(Vec<AnyPull>, StepContext) -> AnyPull,
}

impl Origin for Concat {
    fn launch(self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped> {
        let inputs =
            self.plans.into_iter().map(|plan| plan.launch(&context.env, &context.scope.child()));
        Ok((self.merge)(inputs.collect::<Result<_, _>>()?, context))
    }

    fn check(&self) -> Result<()> {
        self.plans.iter().try_for_each(Plan::check)
    }

    fn order(&mut self) -> Result<()> {
        self.plans.iter_mut().try_for_each(Plan::order)
    }

    fn is_in_order(&self) -> bool {
        self.plans.iter().all(Plan::is_in_order)
    }

    fn serial(&mut self) -> Result<()> {
        self.plans.iter_mut().for_each(Plan::serial);
        Ok(())
    }
}

/// The inputs that are worth a pull, in the order of their turns.
struct ReadyQueue {
    queue: VecDeque<usize>,
    queued: Vec<bool>,
    consumer: Option<Waker>,
}

impl ReadyQueue {
    fn push(&mut self, index: usize) {
        if !std::mem::replace(&mut self.queued[index], true) {
            self.queue.push_back(index);
        }
    }

    fn pop(&mut self) -> Option<usize> {
        self.queue.pop_front().inspect(|&index| self.queued[index] = false)
    }
}

struct Merge<T> {
    /// `None` after an input's end.
    inputs: Vec<Option<(BoxPull<T>, Waker)>>,
    open: usize,
    ready: Arc<Mutex<ReadyQueue>>,
    context: StepContext,
}

fn merge<T: Send + 'static>(inputs: Vec<AnyPull>, context: StepContext) -> AnyPull {
    let open = inputs.len();
    let ready = Arc::new(Mutex::new(ReadyQueue {
        queue: (0..open).collect(),
        queued: vec![true; open],
        consumer: None,
    }));
    let inputs = inputs.into_iter().enumerate().map(|(index, input)| {
        let ready = ready.clone();
        let waker = wake_fn(move || {
            let mut ready = ready.lock();
            ready.push(index);
            let consumer = ready.consumer.take();
            drop(ready);
            consumer.into_iter().for_each(Waker::wake);
        });
        Some((input.typed::<T>(), waker))
    });
    AnyPull::new(Merge { inputs: inputs.collect(), open, ready: ready.clone(), context })
}

impl<T: Send> Pull<T> for Merge<T> {
    /// Pulls from one input, which then goes to the back of the queue.
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let next = self.ready.lock().pop();
        let (mut again, before) = (None, out.len());
        if let Some((index, (input, waker))) =
            next.and_then(|index| Some((index, self.inputs[index].as_mut()?)))
        {
            // An input that reads ahead keeps the room that it was offered, so the room is shared.
            let (want, spare) = ((demand.want / self.open).max(1), demand.spare / self.open);
            let demand =
                Demand { want, spare, may_block: demand.may_block && self.open == 1, ..demand };
            let flow = input.pull(&mut Context::from_waker(waker), out, demand)?;
            let given = out.len() - before;
            self.context.meter.count(given, given);
            match flow {
                Flow::End => {
                    self.inputs[index] = None;
                    self.open -= 1;
                }
                Flow::Wait => {}
                Flow::More => again = Some(index),
            }
        }

        let mut ready = self.ready.lock();
        again.into_iter().for_each(|index| ready.push(index));
        if self.open == 0 {
            Ok(Flow::End)
        } else if ready.queue.is_empty() && out.len() - before <= demand.most() {
            ready.consumer = Some(cx.waker().clone());
            Ok(Flow::Wait)
        } else {
            Ok(Flow::More)
        }
    }
}
