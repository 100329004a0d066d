//! One batch in a worker process: sending it, following it, and blaming a death.
//!
//! The worker takes a ticket before each item and publishes each result at once. So at any
//! moment the parent knows what is finished and what is running, and can withdraw the rest.

mod deadlines;
mod results;

use std::time::{Duration, Instant};

use self::results::Output;
use super::message::Message;
use super::payload::Payload;
use super::worker::{Event, WorkerProcess};
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::{Chunk, RunTime, StepContext, Stopped, timed_out};
use crate::process::sys::Poller;
use crate::process::transport::{Corrupt, release_excess, reply, request};
use crate::step::EncodedEnds;
use crate::{Error, ErrorKind, Result};

#[derive(Default)]
pub(super) struct Report {
    /// How many items the worker began.
    pub(super) begun: usize,
    /// Set if the worker is dead, or no longer to be trusted.
    pub(super) death: Option<Error>,
}

/// Why a batch ends before the worker is done with it.
enum Break {
    Stopped,
    Gone,
    TimedOut,
    Corrupt,
}

impl From<Stopped> for Break {
    fn from(_: Stopped) -> Self {
        Self::Stopped
    }
}

impl From<Corrupt> for Break {
    fn from(_: Corrupt) -> Self {
        Self::Corrupt
    }
}

/// One worker's place in the pool, which outlasts batches and processes.
///
/// Items stay in the batch until the worker has ended them. The handle's attempt is the first's.
pub(super) struct Slot<T: Payload, U: Payload> {
    pub(super) handle: WorkerHandle<T, U>,
    pub(super) context: StepContext,
    pub(super) poller: Poller,
    ends: EncodedEnds,
    // These two are empty between uses, and kept for their memory.
    message: Message,
    outputs: Chunk<Output<U>>,
}

impl<T: Payload, U: Payload> Slot<T, U> {
    pub(super) fn new(handle: WorkerHandle<T, U>, poller: Poller, ends: EncodedEnds) -> Self {
        Self {
            context: handle.context().clone(),
            message: Message::new(handle.rules().copy.is_none() && handle.rules().label.is_none()),
            handle,
            poller,
            ends,
            outputs: Chunk::new(),
        }
    }
}

pub(super) struct Exchange<'a, T: Payload, U: Payload> {
    slot: &'a mut Slot<T, U>,
    worker: &'a mut WorkerProcess,
    report: Report,
    sent: usize,
    ended: usize,
    /// The item at the front of the batch has failed, and is to run again.
    retries: bool,
    /// Results of a `flat_map` since credit was last issued.
    given: usize,
    /// The running item has failed on this side, whatever the worker says: a result did not
    /// decode, or it could not have its permit again.
    late_error: Option<Error>,
    /// Since when the running item has been seen to run, if there is a timeout.
    running_since: Option<RunTime>,
    /// Since when the worker has had the turn and run no item, if there is a timeout.
    stuck_since: Option<RunTime>,
    /// When the batch is overdue; `None` once it has been cut down to the running item.
    due: Option<Instant>,
    /// The answer that the worker is waiting on, or `DONE`; `None` while it is the worker's turn.
    turn: Option<u8>,
}

impl<'a, T: Payload, U: Payload> Exchange<'a, T, U> {
    /// Runs up to `most` items from the front of the batch.
    pub(super) fn run(
        slot: &'a mut Slot<T, U>,
        worker: &'a mut WorkerProcess,
        most: usize,
    ) -> Report {
        let mut exchange = Self {
            slot,
            worker,
            retries: false,
            report: Report::default(),
            sent: 0,
            ended: 0,
            given: 0,
            late_error: None,
            running_since: None,
            stuck_since: None,
            due: None,
            turn: Some(reply::DONE),
        };
        let outcome = exchange.send(most).and_then(|()| exchange.follow());
        match outcome {
            Ok(()) => {}
            Err(Break::Stopped) => exchange.stop(),
            Err(cause) => exchange.reap(cause),
        }
        release_excess(&mut exchange.worker.inbox);
        Report {
            begun: exchange
                .worker
                .items()
                .taken()
                .clamp(exchange.ended, exchange.sent.max(exchange.ended)),
            ..exchange.report
        }
    }

    fn send(&mut self, most: usize) -> Result<(), Break> {
        let Slot { handle, message, poller, .. } = &mut *self.slot;
        self.worker.items().issue(0);
        if !handle.rules().are_plain() {
            handle.prepare_front()?;
            if let Some(outcome) = poller.block_on(|cx| handle.poll_ready(cx))? {
                return Ok(self.judge(outcome)?);
            }
        }
        // The items leave the batch while they are encoded, which is the user's code.
        let items = std::mem::take(&mut handle.batch().input);
        let encoded;
        (self.sent, encoded) = message.fill(items.iter().take(most));
        let mut batch = handle.batch();
        debug_assert!(batch.input.is_empty(), "only this thread fills the batch");
        batch.input = items;
        self.worker.items().issue(self.sent);
        self.worker.credit().issue(batch.credit);
        drop(batch);
        // Any later item that does not encode has its turn in a later batch.
        if let Some(error) = encoded.err().filter(|_| self.sent == 0) {
            return Ok(self.judge(Err(error))?);
        }

        let Slot { context, message, poller, .. } = &mut *self.slot;
        if !self.worker.send_batch(message, context.meter.is_watched(), poller, &context.scope) {
            return Err(Break::Gone);
        }
        self.turn = None;
        self.due = Some(Instant::now() + self.slot.handle.pool.config.longest_delay);
        Ok(())
    }

    fn follow(&mut self) -> Result<(), Break> {
        while self.turn != Some(reply::DONE) {
            if self.slot.context.scope.is_finishing() {
                self.worker.items().withdraw(0);
            } else {
                self.slot.context.scope.check()?;
            }
            let wait_limit = self.wait_limit();
            match self.worker.wait(&self.slot.poller, Some(wait_limit)) {
                Event::Gone => return Err(Break::Gone),
                Event::Quiet => self.look()?,
                Event::Turn(turn) => {
                    (self.turn, self.stuck_since) = (Some(turn), None);
                    // From here until the worker has the turn again, its item is not running.
                    let ran = self.running_since.take().map(|since| since.elapsed());
                    self.slot.handle.attempt.spent += ran.unwrap_or_default();
                    self.absorb()?;
                    self.reply(turn)?;
                    // A worker whose results have turned large passes the turn too often to be
                    // found quiet, and would fill memory with the rest of its batch.
                    if self.turn.is_none() && self.due.is_some_and(|due| due <= Instant::now()) {
                        self.look()?;
                    }
                }
            }
        }
        if self.slot.context.scope.is_stopped() {
            return Ok(());
        }
        let whole = self.worker.inbox.is_empty() && self.worker.items().taken() == self.ended;
        if whole && (self.ended > 0 || self.sent == 0) { Ok(()) } else { Err(Break::Corrupt) }
    }

    fn reply(&mut self, turn: u8) -> Result<(), Break> {
        let request = match turn {
            reply::DONE => return Ok(()),
            reply::FULL => {
                // The item has finished, and only its result is still on the way.
                if !self.slot.handle.pool.config.flat {
                    self.slot.handle.attempt.spent = Duration::ZERO;
                }
                request::CONTINUE
            }
            reply::CREDIT if self.slot.handle.pool.config.flat && self.ended < self.sent => {
                self.renew_credit()?
            }
            _ => return Err(Break::Corrupt),
        };
        self.turn = None;
        self.worker.pass_turn(request);
        Ok(())
    }

    fn renew_credit(&mut self) -> Result<u8, Stopped> {
        if self.late_error.is_some() {
            return Ok(request::CANCEL_ITEM);
        }
        let Slot { handle, poller, .. } = &mut *self.slot;
        let answer = poller.block_on(|cx| handle.poll_credit(cx))?.unwrap_or_else(|error| {
            self.late_error = Some(error);
            Credit::Cancelled
        });
        // The pool may have taken back the items that have not begun.
        let batch = handle.batch();
        self.worker.items().withdraw(self.ended + batch.input.len());
        self.worker.credit().issue(batch.credit);
        drop(batch);
        (self.given, self.due) =
            (0, Some(Instant::now() + self.slot.handle.pool.config.longest_delay));
        Ok(if answer == Credit::Cancelled { request::CANCEL_ITEM } else { request::CONTINUE })
    }

    /// Ends the attempt of the item at the front of the batch, which has given no last result.
    #[cold]
    fn judge(&mut self, outcome: Result<()>) -> Result<(), Stopped> {
        let Slot { handle, ends, .. } = &mut *self.slot;
        self.running_since = None;
        let item = handle.batch().input.pop_front();
        handle.attempt.item = item;
        if let Some((item, before)) = handle.attempt.item.as_ref().zip(ends.input.as_ref()) {
            item.check(before)?;
        }
        self.retries = !handle.judge(outcome.map(|()| None))?;
        if let Some(item) = handle.attempt.item.take() {
            handle.batch().input.push_front(item);
        }
        Ok(())
    }

    /// Makes sure that the worker is dead, keeps what it finished, and blames what it was running.
    #[cold]
    fn reap(&mut self, cause: Break) {
        let (died, before) = (self.worker.cause_of_death(), self.ended);
        self.slot.handle.attempt.release_permit();
        let corrupt =
            matches!(cause, Break::Corrupt) || matches!(self.absorb(), Err(Break::Corrupt));
        let error = match cause {
            _ if corrupt => {
                Error::new(ErrorKind::Crashed, "the worker process corrupted its memory")
            }
            // Unless the item finished at the last moment; no other can have begun.
            Break::TimedOut if self.ended == before => timed_out(self.slot.handle.timeout()),
            _ => died,
        };
        self.report.death = Some(error.clone());
        let running = corrupt || self.worker.items().taken() > self.ended;
        let blameable =
            self.ended < self.sent && !self.retries && !self.slot.handle.batch().input.is_empty();
        if running && blameable {
            if error.kind() == ErrorKind::TimedOut && self.slot.context.meter.is_watched() {
                let timeout = self.slot.handle.timeout().map(|timeout| (timeout, 1));
                self.slot.context.meter.add_samples(timeout.into_iter());
            }
            self.ended += 1;
            let error = self.late_error.take().unwrap_or(error);
            let _ = self.judge(Err(error));
        }
    }

    /// After a stop, lets the running item end within the grace period, so that `on_done` can run.
    #[cold]
    fn stop(&mut self) {
        self.worker.items().withdraw(0);
        self.worker.credit().withdraw(0);
        match self.turn {
            Some(reply::DONE) => return,
            Some(reply::CREDIT) => self.worker.pass_turn(request::CANCEL_ITEM),
            Some(_) => self.worker.pass_turn(request::CONTINUE),
            None => {}
        }
        if !self.worker.await_done(&self.slot.poller, &self.slot.context.scope) {
            self.report.death = Some(self.worker.cause_of_death());
        }
    }
}
