//! Takes results from the step's own work, and puts each item's together for the writer.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Context;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::order::{Done, Slot};
use super::record::Record;
use super::shared::{Shared, Thread};
use super::state::{Job, State, Unstored};
use super::store::Identity;
use crate::engine::{BoxOutlet, Chunk, Demand, Flow, Mark, Pulled, Stopped, catch, discard};
use crate::{Error, Result};

/// A miss that has not ended.
struct Open<T> {
    job: Job<T>,
    record: Record,
    /// How many results the work has made and counted, whether or not they are in the record.
    made: usize,
    /// Set once the item is dropped, and so is not to be stored.
    error: Option<Error>,
}

pub(super) struct Collector<T, U> {
    shared: Arc<Shared<T>>,
    /// `None` after its end.
    work: Option<BoxOutlet<U>>,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    /// By their place in the work's input, which leaves out the hits.
    open: BTreeMap<u64, Open<T>>,
    opened: u64,
    /// Each with its place in the work's input. An item has an identity here if it is whole.
    ended: Vec<(u64, Option<Identity>, Slot, Done)>,
}

impl<T: Send + 'static, U: Serialize + DeserializeOwned + 'static> Collector<T, U> {
    pub(super) fn new(shared: Arc<Shared<T>>, work: BoxOutlet<U>) -> Self {
        let (results, marks, open, ended) = Default::default();
        Self { shared, work: Some(work), results, marks, open, opened: 0, ended }
    }

    /// Collects on the calling thread, so that results are stored while the reader is away.
    pub(super) fn run(mut self) {
        let waker = self.shared.waker(|state| state.work_ready = true);
        loop {
            self.shared.wait(Thread::Collector, State::collector_is_due, None);
            let (room, closed) = self.shared.edit(|state| {
                state.work_ready = false;
                (state.room_to_collect().max(1), state.closed)
            });
            let pulled = self.pull(&mut Context::from_waker(&waker), room);
            if closed || !matches!(pulled, Ok(Flow::More | Flow::Wait)) {
                return;
            }
        }
    }

    /// Pulls once, for up to `want` results.
    pub(super) fn pull(&mut self, cx: &mut Context<'_>, want: usize) -> Pulled {
        let Some(work) = &mut self.work else { return Ok(Flow::End) };
        let pulled = work.pull(cx, &mut self.results, Demand::exactly(want));
        if pulled.is_err() {
            // The items that ended before an error or a drop are stored too.
            work.salvage(&mut self.results);
        }
        work.take_marks(&mut self.marks);
        let pulled = self.follow_marks().and(pulled);
        if pulled == Ok(Flow::End) {
            self.shared.context.guard(|| self.work = None)?;
        }
        self.publish(pulled);
        pulled
    }

    fn follow_marks(&mut self) -> Result<(), Stopped> {
        while let Some(Mark { seq, results, end }) = self.marks.pop_front() {
            if seq >= self.opened {
                for job in self.shared.edit(|state| std::mem::take(&mut state.jobs)) {
                    let open = Open { job, record: Record::default(), made: 0, error: None };
                    self.open.insert(self.opened, open);
                    self.opened += 1;
                }
            }
            let open = self.open.get_mut(&seq).expect("a mark is of a miss that has not ended");
            open.made += results;
            for result in self.results.by_ref().take(results) {
                open.add(&self.shared, result)?;
            }
            match end {
                Some(end) => self.end(seq, end)?,
                None if open.error.is_some() => {
                    self.work.iter_mut().for_each(|work| work.cancel_item(seq))
                }
                None => {}
            }
        }
        Ok(())
    }

    fn end(&mut self, seq: u64, end: Result<()>) -> Result<(), Stopped> {
        let Some(mut open) = self.open.remove(&seq) else { return Ok(()) };
        if let Err(error) = end {
            open.give_up(error);
        }
        let Open { mut job, record, made, error } = open;
        if error.is_some() {
            // Progress would wait for the next step to finish them.
            self.shared.context.meter.items_out.take_back(made);
        }
        let identity = error.is_none().then_some(job.identity);
        let done = Done { place: job.place, record, end: self.shared.end(error) };
        self.ended.push((seq, identity, job.slot, done));
        job.attempt.succeed(&self.shared.rules, &self.shared.context)
    }

    fn publish(&mut self, pulled: Pulled) {
        self.shared.edit(|state| {
            state.pass(0, self.ended.len(), Instant::now());
            state.work_ready |= pulled == Ok(Flow::More);
            state.work_ended = pulled == Ok(Flow::End);
            state.collecting = matches!(pulled, Ok(Flow::More | Flow::Wait));
            state.unfinished -= self.ended.len();
            for (seq, identity, slot, done) in self.ended.drain(..) {
                state.places.remove(&seq);
                match identity {
                    Some(identity) => {
                        state.unstored += 1;
                        state.unstored_bytes += done.record.bytes().len();
                        state.group.push(Unstored { identity, slot, done });
                    }
                    None => state.fill(slot, done),
                }
            }
        });
    }
}

impl<T> Open<T> {
    fn add<U>(&mut self, shared: &Shared<T>, result: U) -> Result<(), Stopped>
    where
        U: Serialize + DeserializeOwned + 'static,
    {
        let wanted = self.error.is_none();
        let pushed = if wanted { catch(|| self.record.push(&result)).flatten() } else { Ok(()) };
        shared.context.guard(|| drop(result))?;
        if let Err(error) = pushed {
            let error = shared.reject(error, &mut self.job.attempt)?;
            self.give_up(error);
        }
        Ok(())
    }

    /// Forgets the results so far, because the reader may only see what is stored.
    fn give_up(&mut self, error: Error) {
        self.error.get_or_insert(error);
        self.record = Record::default();
    }
}

impl<T, U> Drop for Collector<T, U> {
    fn drop(&mut self) {
        self.shared.edit(|state| state.collecting = false);
        discard(self.work.take());
    }
}
