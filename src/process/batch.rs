//! One batch in a worker process: sending it, following it, and blaming a death.
//!
//! The worker takes a ticket before each item and publishes each result at once. So at any
//! moment the parent knows what is finished and what is running, and can withdraw the rest.

use std::time::{Duration, Instant};

use super::Item;
use super::handle::{Event, Handle};
use super::proxy::Proxy;
use super::wire::{self, Corrupt, Frame, answer, codec_error, order};
use crate::engine::pool::Credit;
use crate::engine::{Decision, Permit, Stopped, catch, timed_out};
use crate::{Error, ErrorKind, Result, codec};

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
    /// The wait before the item at the front of the desk is retried.
    pub(super) backoff: Option<Duration>,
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

pub(super) struct Batch<'a, T: Item, U: Item> {
    proxy: &'a mut Proxy<T, U>,
    worker: &'a mut Handle,
    permit: Option<Permit>,
    report: Report,
    sent: usize,
    ended: usize,
    /// Results of a `flat_map` since credit was last issued.
    given: usize,
    /// A result of the running item did not decode, so the item has failed whatever follows.
    doomed: Option<Error>,
    /// Since when the running item has been seen to run, if there is a timeout.
    running_since: Option<Instant>,
    /// Since when the worker has had the turn and run no item, if there is a timeout.
    stuck_since: Option<Instant>,
    /// When the batch is overdue; `None` once it has been cut down to the running item.
    due: Option<Instant>,
    /// The answer that the worker is waiting on, or `DONE`; `None` while it is the worker's turn.
    turn: Option<u8>,
}

impl<'a, T: Item, U: Item> Batch<'a, T, U> {
    /// Runs up to `most` items from the front of the desk.
    pub(super) fn run(proxy: &'a mut Proxy<T, U>, worker: &'a mut Handle, most: usize) -> Report {
        let mut batch = Self {
            proxy,
            worker,
            permit: None,
            report: Report::default(),
            sent: 0,
            ended: 0,
            given: 0,
            doomed: None,
            running_since: None,
            stuck_since: None,
            due: None,
            turn: Some(answer::DONE),
        };
        let outcome = batch.send(most).and_then(|()| batch.follow());
        match outcome {
            Ok(()) => {}
            Err(Break::Stopped) => batch.wind_down(),
            Err(cause) => batch.bury(cause),
        }
        super::release_excess(&mut batch.worker.inbox);
        Report {
            begun: batch.worker.items().taken().clamp(batch.ended, batch.sent.max(batch.ended)),
            ..batch.report
        }
    }

    fn send(&mut self, most: usize) -> Result<(), Break> {
        let Proxy { handle, message, .. } = &mut *self.proxy;
        message.clear();
        let desk = handle.desk();
        let mut refused = None;
        for item in desk.input.iter().take(most) {
            refused = wire::put(item, message).err();
            self.sent += usize::from(refused.is_none());
            if refused.is_some() || message.len() >= MAX_BATCH_BYTES {
                break;
            }
        }
        self.worker.items().issue(self.sent);
        self.worker.credit().issue(desk.credit);
        drop(desk);
        // Any later item that does not encode has its turn in a later batch.
        if let Some(error) = refused.filter(|_| self.sent == 0) {
            return Ok(self.failed(error)?);
        }

        self.get_permit(true)?;
        let Proxy { context, message, bell, .. } = &mut *self.proxy;
        let order = if context.meter.is_watched() { order::WATCHED_BATCH } else { order::BATCH };
        if !self.worker.send(order, message, bell, &context.scope) {
            return Err(Break::Gone);
        }
        super::release_excess(message);
        self.turn = None;
        self.due = Some(Instant::now() + self.proxy.handle.pool.config.longest_delay);
        Ok(())
    }

    fn get_permit(&mut self, fresh: bool) -> Result<(), Stopped> {
        if self.permit.is_none() && !self.proxy.handle.rules().limits.is_empty() {
            let mut permit = std::pin::pin!(self.proxy.handle.permit(fresh));
            self.permit = Some(self.proxy.bell.block_on(|cx| permit.as_mut().poll(cx))?);
        }
        Ok(())
    }

    fn follow(&mut self) -> Result<(), Break> {
        while self.turn != Some(answer::DONE) {
            self.proxy.context.scope.check()?;
            let patience = self.patience();
            match self.worker.wait(&self.proxy.bell, Some(patience)) {
                Event::Gone => return Err(Break::Gone),
                Event::Quiet => self.look()?,
                Event::Turn(turn) => {
                    (self.turn, self.stuck_since) = (Some(turn), None);
                    // From here until the worker has the turn again, its item is not running.
                    let ran = self.running_since.take().map(|since| since.elapsed());
                    self.proxy.attempt.spent += ran.unwrap_or_default();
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
        let whole = self.worker.inbox.is_empty() && self.worker.items().taken() == self.ended;
        if whole && (self.ended > 0 || self.sent == 0) { Ok(()) } else { Err(Break::Corrupt) }
    }

    /// What is left of the running item's time, if it has been seen to run.
    fn time_left(&self) -> Option<Duration> {
        let spent = self.proxy.attempt.spent + self.running_since?.elapsed();
        Some(self.proxy.handle.timeout()?.saturating_sub(spent))
    }

    /// How long to wait before looking into the mailbox unasked.
    fn patience(&mut self) -> Duration {
        let mut patience =
            self.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        if self.proxy.handle.rules().timeout.is_some() {
            // While the batch may move on unseen, the item that is running cannot be told.
            if self.worker.items().taken() > self.ended
                && (self.due.is_none() || self.proxy.attempt.gave)
            {
                self.running_since.get_or_insert_with(Instant::now);
            }
            patience = patience
                .min(self.time_left().unwrap_or(self.proxy.handle.pool.config.longest_delay));
        }
        patience
    }

    /// The worker has been quiet for a while.
    fn look(&mut self) -> Result<(), Break> {
        let is_late = |batch: &Self| batch.time_left() == Some(Duration::ZERO);
        if self.due.is_some_and(|due| due <= Instant::now() || is_late(self)) {
            self.due = None;
            // Withdrawn first: whatever is published after the mailbox has been read is then
            // followed by the end of the turn, so no result can lie there unseen.
            let items = self.worker.items().withdraw(1);
            let credit = self.worker.credit().withdraw(0);
            self.absorb()?;
            let items = items.saturating_sub(self.ended).max(self.proxy.attempt.retried.min(1));
            self.proxy.handle.stall(items, credit.saturating_sub(self.given));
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
        let Some(timeout) = self.proxy.handle.timeout().filter(|_| between) else {
            self.stuck_since = None;
            return false;
        };
        self.stuck_since.get_or_insert_with(Instant::now).elapsed() > timeout.max(MIN_STUCK)
            && self.worker.items().withdraw(0) == self.ended
    }

    fn reply(&mut self, turn: u8) -> Result<(), Break> {
        let order = match turn {
            answer::DONE => return Ok(()),
            answer::FULL => {
                // The item has finished, and only its result is still on the way.
                if !self.proxy.handle.pool.config.flat {
                    self.proxy.attempt.spent = Duration::ZERO;
                }
                order::GO
            }
            answer::CREDIT if self.proxy.handle.pool.config.flat && self.ended < self.sent => {
                self.renew_credit()?
            }
            _ => return Err(Break::Corrupt),
        };
        self.turn = None;
        self.worker.pass_turn(order);
        Ok(())
    }

    fn renew_credit(&mut self) -> Result<u8, Stopped> {
        if self.doomed.is_some() {
            return Ok(order::CUT);
        }
        let Proxy { handle, bell, .. } = &mut *self.proxy;
        let answer = bell.block_on(|cx| {
            let polled = handle.poll_credit(cx);
            self.permit.take_if(|_| polled.is_pending());
            polled
        })?;
        // The pool may have taken back the items that have not begun.
        let desk = handle.desk();
        self.worker.items().withdraw(self.ended + desk.input.len());
        self.worker.credit().issue(desk.credit);
        drop(desk);
        self.get_permit(false)?;
        (self.given, self.due) =
            (0, Some(Instant::now() + self.proxy.handle.pool.config.longest_delay));
        Ok(if answer == Credit::Cancelled { order::CUT } else { order::GO })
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
                    if let Err(stopped) = self.failed(error) {
                        break Err(stopped.into());
                    }
                }
                other => break other.map(drop),
            }
        };
        inbox.drain(..inbox.len() - rest.len());
        self.worker.inbox = inbox;
        outcome
    }

    /// Goes on under one lock until an item has failed, and gives its error.
    fn absorb_successes(&mut self, bytes: &mut &[u8]) -> Result<Option<Error>, Break> {
        let Proxy { handle, context, attempt, .. } = &mut *self.proxy;
        // Even a panic here is `Codec`, which is not retried: the worker has gone on to later items.
        let decode = |bytes| {
            let decoded = catch(|| codec::decode::<U>(bytes).map_err(codec_error));
            decoded.unwrap_or_else(|panic| Err(Error::new(ErrorKind::Codec, panic.cause_text())))
        };
        let (flat, mut desk) = (handle.pool.config.flat, handle.desk());
        while let Some(frame) = Frame::take(bytes)? {
            // After a failure that is retried, a sound worker ends no other item.
            let running =
                self.ended < self.sent && !desk.input.is_empty() && self.report.backoff.is_none();
            let end = match frame {
                Frame::Sample(time, weight) => {
                    context.meter.add_samples(std::iter::once((time, weight)));
                    continue;
                }
                Frame::Cpu(time) => {
                    context.meter.add_cpu(time);
                    continue;
                }
                Frame::Result(_) if running && self.doomed.is_some() => continue,
                Frame::Result(payload) if running && desk.credit > 0 => {
                    match decode(payload) {
                        Ok(result) => _ = desk.give(result),
                        Err(error) => self.doomed = Some(error),
                    }
                    self.given += usize::from(self.doomed.is_none());
                    attempt.gave = true;
                    continue;
                }
                Frame::Last(payload) if running && !flat => decode(payload).map(Some),
                Frame::End if running => self.doomed.take().map_or(Ok(None), Err),
                Frame::Failed(error) if running => Err(self.doomed.take().unwrap_or(error)),
                _ => return Err(Break::Corrupt),
            };
            match end {
                Ok(result) => desk.finish(result),
                Err(error) => return Ok(Some(error)),
            }
            (self.ended, self.running_since) = (self.ended + 1, None);
            attempt.kept = desk.input.pop_front();
            attempt.close(context)?;
        }
        Ok(None)
    }

    /// Deals with the failure of the item at the front of the desk.
    #[cold]
    fn failed(&mut self, error: Error) -> Result<(), Stopped> {
        let Proxy { handle, context, attempt, .. } = &mut *self.proxy;
        self.running_since = None;
        attempt.kept = handle.desk().input.pop_front();
        match handle.rules().judge(context, error, attempt)? {
            Decision::Drop(error) => handle.desk().abandon(error),
            Decision::Retry(item, wait) => {
                handle.desk().input.push_front(item);
                self.report.backoff = Some(wait);
            }
        }
        Ok(())
    }

    /// Makes sure that the worker is dead, keeps what it finished, and blames what it was running.
    #[cold]
    fn bury(&mut self, cause: Break) {
        let (died, before) = (self.worker.cause_of_death(), self.ended);
        self.permit = None;
        let corrupt =
            matches!(cause, Break::Corrupt) || matches!(self.absorb(), Err(Break::Corrupt));
        let error = match cause {
            _ if corrupt => {
                Error::new(ErrorKind::Crashed, "the worker process corrupted its memory")
            }
            // Unless the item finished at the last moment; no other can have begun.
            Break::TimedOut if self.ended == before => timed_out(self.proxy.handle.timeout()),
            _ => died,
        };
        self.report.death = Some(error.clone());
        let running = corrupt || self.worker.items().taken() > self.ended;
        let blameable = self.ended < self.sent
            && self.report.backoff.is_none()
            && !self.proxy.handle.desk().input.is_empty();
        if running && blameable {
            if error.kind() == ErrorKind::TimedOut && self.proxy.context.meter.is_watched() {
                let timeout = self.proxy.handle.timeout().map(|timeout| (timeout, 1));
                self.proxy.context.meter.add_samples(timeout.into_iter());
            }
            self.ended += 1;
            let error = self.doomed.take().unwrap_or(error);
            let _ = self.failed(error);
        }
    }

    /// After a stop, lets the running item end within the grace period, so that `on_done` can run.
    #[cold]
    fn wind_down(&mut self) {
        self.worker.items().withdraw(0);
        self.worker.credit().withdraw(0);
        match self.turn {
            Some(answer::DONE) => return,
            Some(answer::CREDIT) => self.worker.pass_turn(order::CUT),
            Some(_) => self.worker.pass_turn(order::GO),
            None => {}
        }
        if !self.worker.await_done(&self.proxy.bell, &self.proxy.context.scope) {
            self.report.death = Some(self.worker.cause_of_death());
        }
    }
}
