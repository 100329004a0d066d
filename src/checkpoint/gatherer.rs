//! Takes results from the step's own work, and puts each item's together for the writer.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Context;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::record::Record;
use super::shared::{Shared, Sleeper};
use super::state::{Job, State, Unstored};
use super::store::Identity;
use super::turns::{Done, Ticket};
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

pub(super) struct Gatherer<T, U> {
    shared: Arc<Shared<T>>,
    /// `None` after its end.
    work: Option<BoxOutlet<U>>,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    /// By their place in the work's input, which leaves out the hits.
    open: BTreeMap<u64, Open<T>>,
    opened: u64,
    /// An item has an identity here if it is whole.
    ended: Vec<(Option<Identity>, Ticket, Done)>,
}

impl<T: Send + 'static, U: Serialize + DeserializeOwned + 'static> Gatherer<T, U> {
    pub(super) fn new(shared: Arc<Shared<T>>, work: BoxOutlet<U>) -> Self {
        let (results, marks, open, ended) = Default::default();
        Self { shared, work: Some(work), results, marks, open, opened: 0, ended }
    }

    /// Gathers on the calling thread, so that results are stored while the reader is away.
    pub(super) fn run(mut self) {
        let stir = self.shared.waker(|state| state.work_stirred = true);
        loop {
            self.shared.wait(Sleeper::Gatherer, State::gatherer_is_due, None);
            let (room, closed) = self.shared.edit(|state| {
                state.work_stirred = false;
                (state.room_to_gather().max(1), state.closed)
            });
            let pulled = self.pull(&mut Context::from_waker(&stir), room);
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
                // Said again for as long as results come, as one cut may replace another.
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
        if self.shared.rules.item_timeout.is_some() {
            self.shared.edit(|state| state.places.as_mut()?.1.remove(&seq));
        }
        if let Err(error) = end {
            open.give_up(error);
        }
        let Open { mut job, record, made, error } = open;
        if error.is_some() {
            // Progress would wait for the next step to finish them.
            self.shared.context.meter.items_out.take_back(made);
        }
        let identity = error.is_none().then_some(job.identity);
        let done = Done { place: job.place, record, end: error.map_or(Ok(()), Err) };
        self.ended.push((identity, job.ticket, done));
        job.attempt.close(&self.shared.context)
    }

    fn publish(&mut self, pulled: Pulled) {
        self.shared.edit(|state| {
            state.window.pass(self.ended.len());
            state.window.adapt(Instant::now());
            state.work_stirred |= pulled == Ok(Flow::More);
            state.work_ended = pulled == Ok(Flow::End);
            state.gathering = matches!(pulled, Ok(Flow::More | Flow::Wait));
            state.unfinished -= self.ended.len();
            for (identity, ticket, done) in self.ended.drain(..) {
                match identity {
                    Some(identity) => {
                        state.unstored += 1;
                        state.unstored_bytes += done.record.bytes().len();
                        state.group.push(Unstored { identity, ticket, done });
                    }
                    None => {
                        state.progressed = true;
                        state.turns.fill(ticket, done);
                    }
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

impl<T, U> Drop for Gatherer<T, U> {
    fn drop(&mut self) {
        self.shared.edit(|state| state.gathering = false);
        discard(self.work.take());
    }
}
