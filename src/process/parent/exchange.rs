//! One batch in a worker process: sending it, following it, and blaming a death.
//!
//! The worker takes a ticket before each item and publishes each result at once. So at any
//! moment the parent knows what is finished and what is running, and can withdraw the rest.

use std::time::{Duration, Instant};

use super::message::Message;
use super::worker::{Event, WorkerProcess};
use crate::engine::pool::{Credit, WorkerHandle};
use crate::engine::{Chunk, RunTime, StepContext, Stopped, timed_out};
use crate::process::item::Item;
use crate::process::sys::Poller;
use crate::process::transport::{Corrupt, Frame, release_excess, reply, request};
use crate::{Error, ErrorKind, Result};

/// No item is added to a batch that has this many bytes.
const MAX_BATCH_BYTES: usize = 256 << 10;

/// However short the timeout, a worker may take this long between items on a loaded machine.
const MIN_STUCK: Duration = Duration::from_secs(2);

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

/// What a worker has reported, decoded and on its way to the batch.
enum Output<U> {
    /// One result of a `flat_map`.
    Result(U),
    /// An item's end, with its only result if it has one.
    End(Option<U>),
}

/// One worker's place in the pool, which outlasts batches and processes.
///
/// Items stay in the batch until the worker has ended them. The handle's attempt is the first's.
pub(super) struct Slot<T: Item, U: Item> {
    pub(super) handle: WorkerHandle<T, U>,
    pub(super) context: StepContext,
    pub(super) poller: Poller,
    // These two are empty between uses, and kept for their memory.
    message: Message,
    outputs: Chunk<Output<U>>,
}

impl<T: Item, U: Item> Slot<T, U> {
    pub(super) fn new(handle: WorkerHandle<T, U>, poller: Poller) -> Self {
        Self {
            context: handle.context().clone(),
            message: Message::new(handle.rules().copy.is_none() && handle.rules().label.is_none()),
            handle,
            poller,
            outputs: Chunk::new(),
        }
    }
}

pub(super) struct Exchange<'a, T: Item, U: Item> {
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

impl<'a, T: Item, U: Item> Exchange<'a, T, U> {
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
        message.clear();
        // The items leave the batch while they are encoded, which is the user's code.
        let items = std::mem::take(&mut handle.batch().input);
        let mut refused = None;
        for item in items.iter().take(most) {
            refused = message.push(item).err();
            self.sent += usize::from(refused.is_none());
            if refused.is_some() || message.size() >= MAX_BATCH_BYTES {
                break;
            }
        }
        let mut batch = handle.batch();
        debug_assert!(batch.input.is_empty(), "only this thread fills the batch");
        batch.input = items;
        self.worker.items().issue(self.sent);
        self.worker.credit().issue(batch.credit);
        drop(batch);
        // Any later item that does not encode has its turn in a later batch.
        if let Some(error) = refused.filter(|_| self.sent == 0) {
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

    /// What is left of the running item's time, if it has been seen to run.
    fn time_left(&self) -> Option<Duration> {
        let spent = self.slot.handle.attempt.spent + self.running_since.as_ref()?.elapsed();
        Some(self.slot.handle.timeout()?.saturating_sub(spent))
    }

    /// How long to wait before looking into the mailbox unasked.
    fn wait_limit(&mut self) -> Duration {
        let mut wait_limit =
            self.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        if self.slot.handle.rules().timeout.is_some() {
            // While the batch may move on unseen, the item that is running cannot be told.
            if self.worker.items().taken() > self.ended
                && (self.due.is_none() || self.slot.handle.attempt.gave)
            {
                self.running_since.get_or_insert_with(RunTime::start);
            }
            wait_limit = wait_limit
                .min(self.time_left().unwrap_or(self.slot.handle.pool.config.longest_delay));
        }
        wait_limit
    }

    /// The worker has been quiet for a while.
    fn look(&mut self) -> Result<(), Break> {
        let is_late = |exchange: &Self| exchange.time_left() == Some(Duration::ZERO);
        if self.due.is_some_and(|due| due <= Instant::now() || is_late(self)) {
            self.due = None;
            // Withdrawn first: whatever is published after the mailbox has been read is then
            // followed by the end of the turn, so no result can lie there unseen.
            let items = self.worker.items().withdraw(1);
            let credit = self.worker.credit().withdraw(0);
            self.absorb()?;
            let items =
                items.saturating_sub(self.ended).max(self.slot.handle.attempt.retried.min(1));
            self.slot.handle.stall(items, credit.saturating_sub(self.given));
        } else {
            self.absorb()?;
        }
        if is_late(self) {
            return Err(Break::TimedOut);
        }
        if self.is_stuck() { Err(Break::Gone) } else { Ok(()) }
    }

    /// Whether the worker hangs between items, where no item's timeout would ever free the step.
    /// If so it can begin no other, and its death costs none.
    fn is_stuck(&mut self) -> bool {
        let between = self.due.is_none() && self.worker.items().taken() == self.ended;
        let Some(timeout) = self.slot.handle.timeout().filter(|_| between) else {
            self.stuck_since = None;
            return false;
        };
        self.stuck_since.get_or_insert_with(RunTime::start).elapsed() > timeout.max(MIN_STUCK)
            && self.worker.items().withdraw(0) == self.ended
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

    /// Deals with every frame that the worker has published.
    fn absorb(&mut self) -> Result<(), Break> {
        self.worker.fetch()?;
        let mut inbox = std::mem::take(&mut self.worker.inbox);
        let mut rest = &inbox[..];
        let outcome = loop {
            match self.absorb_successes(&mut rest) {
                Ok(Some(error)) => {
                    self.ended += 1;
                    if let Err(stopped) = self.judge(Err(error)) {
                        break Err(stopped.into());
                    }
                }
                other => break other.map(drop),
            }
        };
        inbox.drain(..inbox.len() - rest.len());
        self.worker.inbox = inbox;
        self.worker.settle();
        outcome
    }

    /// Goes on until an item has failed, and gives its error.
    ///
    /// Decoding results and dropping items is the user's code, so the items leave the batch
    /// meanwhile. Each is dropped in its turn, which lets the next result have its memory.
    fn absorb_successes(&mut self, bytes: &mut &[u8]) -> Result<Option<Error>, Break> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let mut batch = self.slot.handle.batch();
        let (mut items, credit) = (std::mem::take(&mut batch.input), batch.credit);
        drop(batch);
        let outcome = self.decode_successes(bytes, &mut items, credit);

        let mut batch = self.slot.handle.batch();
        batch.input = items;
        for output in self.slot.outputs.drain(..) {
            match output {
                Output::Result(result) => _ = batch.give(result),
                Output::End(result) => batch.finish(result),
            }
        }
        outcome
    }

    fn decode_successes(
        &mut self,
        bytes: &mut &[u8],
        items: &mut Chunk<T>,
        mut credit: usize,
    ) -> Result<Option<Error>, Break> {
        let Slot { handle, context, outputs, .. } = &mut *self.slot;
        let (flat, rules) = (handle.pool.config.flat, &handle.pool.options.rules);
        let (attempt, last) = (&mut handle.attempt, self.sent.min(self.ended + items.len()));
        while let Some(frame) = Frame::take(bytes)? {
            // After a failure that is retried, a sound worker ends no other item.
            let running = self.ended < last && !self.retries;
            let end = match frame {
                Frame::Sample(time, weight) => {
                    context.meter.add_samples(std::iter::once((time, weight)));
                    continue;
                }
                Frame::Cpu(time) => {
                    context.meter.add_cpu(time);
                    continue;
                }
                Frame::Result(_) if running && self.late_error.is_some() => continue,
                Frame::Result(payload) if running && credit > 0 => {
                    match self.worker.decode(payload) {
                        Ok(result) => {
                            outputs.push_back(Output::Result(result));
                            (credit, self.given) = (credit - 1, self.given + 1);
                        }
                        Err(error) => self.late_error = Some(error),
                    }
                    attempt.gave = true;
                    continue;
                }
                Frame::Last(payload) if running && !flat => self.worker.decode(payload).map(Some),
                Frame::End if running => self.late_error.take().map_or(Ok(None), Err),
                Frame::Failed(error) if running => Err(self.late_error.take().unwrap_or(error)),
                _ => return Err(Break::Corrupt),
            };
            match end {
                Ok(result) => outputs.push_back(Output::End(result)),
                Err(error) => return Ok(Some(error)),
            }
            (self.ended, self.running_since) = (self.ended + 1, None);
            attempt.item = items.pop_front();
            attempt.succeed(rules, context)?;
        }
        Ok(None)
    }

    /// Ends the attempt of the item at the front of the batch, which has given no last result.
    #[cold]
    fn judge(&mut self, outcome: Result<()>) -> Result<(), Stopped> {
        let handle = &mut self.slot.handle;
        self.running_since = None;
        let item = handle.batch().input.pop_front();
        handle.attempt.item = item;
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
