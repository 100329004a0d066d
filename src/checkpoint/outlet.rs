//! The consumer's side of a checkpointed step.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::collector::Collector;
use super::lookup::Intake;
use super::order::Done;
use super::shared::Shared;
use crate::codec;
use crate::engine::{Chunk, Demand, Flow, MAX_CHUNK, Mark, Outlet, Pull, Pulled, Stopped};

/// How many bytes one pull decodes, beyond its last result.
const PULL_BYTES: usize = 1 << 20;

/// The parts that run the user's code, for a step that may only do so when it is pulled.
pub(super) struct OnDemand<T, U> {
    pub(super) intake: Intake<T>,
    pub(super) collector: Collector<T, U>,
    pub(super) flat: bool,
}

pub(super) struct StoredOutlet<T, U> {
    shared: Arc<Shared<T>>,
    on_demand: Option<OnDemand<T, U>>,
    /// Taken from the state, to be decoded outside its lock.
    taken: VecDeque<Done>,
    marks: Option<VecDeque<Mark>>,
}

impl<T: Send + 'static, U: Serialize + DeserializeOwned + Send + 'static> StoredOutlet<T, U> {
    pub(super) fn new(
        shared: Arc<Shared<T>>,
        on_demand: Option<OnDemand<T, U>>,
        traced: bool,
    ) -> Self {
        Self { shared, on_demand, taken: VecDeque::new(), marks: traced.then(VecDeque::new) }
    }

    /// Takes what is ready, and says how many results may be given.
    fn take(&mut self, demand: Demand) -> usize {
        let most = if self.marks.is_some() { demand.most() } else { demand.with_spare() };
        self.shared.edit(|state| {
            let most = state.most_to_give(demand.want, most - demand.want);
            if self.taken.is_empty() {
                let (mut results, mut bytes) = (0, 0);
                while results < most
                    && bytes < PULL_BYTES
                    && let Some(done) = state.order.pop()
                {
                    results += done.record.results().max(1);
                    bytes += done.record.bytes().len();
                    self.taken.push_back(done);
                }
            }
            (state.read_ahead, state.progressed) = (self.taken.len(), false);
            most
        })
    }

    /// Decodes up to `most` results, and says how many items that ended.
    fn give(&mut self, out: &mut Chunk<U>, most: usize) -> Result<usize, Stopped> {
        let Shared { context, location, .. } = &*self.shared;
        let (mut room, mut bytes, mut ended) = (most, 0, 0);
        while room > 0
            && bytes < PULL_BYTES
            && let Some(done) = self.taken.front_mut()
        {
            let before = room;
            while room > 0
                && bytes < PULL_BYTES
                && let Some(value) = done.record.pop()
            {
                let decoded = context.guard(|| codec::decode(value))?;
                out.push_back(decoded.map_err(|cause| context.fail(location.outdated(cause)))?);
                (room, bytes) = (room - 1, bytes + value.len());
            }
            let mut mark = Mark { seq: done.place, results: before - room, end: None };
            if done.record.results() == 0 {
                mark.end = self.taken.pop_front().map(|done| done.end);
                ended += 1;
            }
            if let Some(marks) = &mut self.marks {
                marks.push_back(mark);
            }
        }
        Ok(ended)
    }
}

impl<T: Send + 'static, U: Serialize + DeserializeOwned + 'static> OnDemand<T, U> {
    /// Pulls and runs no more than `demand` allows. Says whether to be called again at once.
    fn drive(
        &mut self,
        shared: &Shared<T>,
        cx: &mut Context<'_>,
        demand: Demand,
    ) -> Result<bool, Stopped> {
        let reads_ahead = demand.greedy && !shared.context.env.serial;
        let (intake, run) = shared.edit(|state| {
            let (room, finished) = (state.room(), state.unstored + state.order.ready());
            let intake = if room == 0 || state.input_ended {
                None
            } else if reads_ahead {
                Some(Demand { greedy: true, ..Demand::exactly(room) })
            } else {
                // With nothing inside, upstream cannot block on a result that is held here.
                let want = demand.want.min(room);
                let asked = Demand { want, spare: demand.spare.min(room - want), ..demand };
                (state.is_quiet() && finished == 0).then_some(asked)
            };
            let has_work = state.unfinished > 0 || state.is_all_checked();
            let run = demand.most().saturating_sub(finished).min(state.room_to_collect());
            // The consumer asks for no more until it has had what is finished.
            state.flush |= run == 0 && !state.group.is_empty();
            (intake, if has_work && !state.work_ended { run } else { 0 })
        });

        let mut again = false;
        if let Some(demand) = intake {
            again |= self.intake.pull(shared, cx, demand)? != Flow::Wait;
        }
        if run > 0 {
            // A `flat_map` takes one item a pull, and none of its results leaves before its last.
            let want = if self.flat { MAX_CHUNK } else { run };
            again |= self.collector.pull(cx, want)? != Flow::Wait;
        }
        Ok(again)
    }
}

impl<T, U> Pull<U> for StoredOutlet<T, U>
where
    T: Send + 'static,
    U: Serialize + DeserializeOwned + Send + 'static,
{
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        self.shared.context.scope.check()?;
        let (before, most) = (out.len(), self.take(demand));
        let idle = self.taken.is_empty();
        let ended = self.give(out, most)?;
        let ahead = (out.len() - before).saturating_sub(demand.want).min(ended);
        let again = match &mut self.on_demand {
            Some(parts) if idle => parts.drive(&self.shared, cx, demand)?,
            Some(_) => true,
            None => !self.taken.is_empty(),
        };

        self.shared.edit(|state| {
            // Whoever fails stops the scope before leaving, so a failure cannot pass for an end.
            self.shared.context.scope.check()?;
            state.read_ahead = self.taken.len() + ahead;
            if again || state.order.ready() > 0 {
                Ok(Flow::More)
            } else if state.is_complete() {
                Ok(Flow::End)
            } else if ahead > 0 {
                Ok(Flow::More)
            } else {
                state.consumer = Some(cx.waker().clone());
                Ok(Flow::Wait)
            }
        })
    }
}

impl<T, U> Outlet<U> for StoredOutlet<T, U>
where
    T: Send + 'static,
    U: Serialize + DeserializeOwned + Send + 'static,
{
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.marks.iter_mut().for_each(|own| marks.append(own));
    }

    /// An item is cancelled only after some of its results have been given, so it is whole and taken.
    fn cancel_item(&mut self, seq: u64) {
        if let Some(done) = self.taken.front_mut().filter(|done| done.place == seq) {
            done.record.skip();
        }
    }
}

impl<T, U> Drop for StoredOutlet<T, U> {
    fn drop(&mut self) {
        self.shared.edit(|state| state.closed = true);
    }
}
