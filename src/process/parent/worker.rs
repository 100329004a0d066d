//! A worker process as its parent sees it: starting it, taking turns with it, and ending it.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use super::message::Message;
use crate::engine::{GRACE, Scope, catch};
use crate::process::child::marker;
use crate::process::item::Item;
use crate::process::sys::{Child, Poller};
use crate::process::transport::{
    self, Corrupt, Frame, Hello, Mailbox, Tickets, Value, codec_error, reply, request,
};
use crate::{Error, ErrorKind, Result, Status, codec};

/// A process that the worker has forked can keep its socket open, so a long silence is looked into.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// What every worker of a step is started from.
pub(super) struct Template {
    pub(super) hello: Hello,
    pub(super) value: Value,
}

/// Dropping it kills the worker, and the processes that it has started.
pub(super) struct WorkerProcess {
    child: Child,
    mailbox: Mailbox,
    /// How much of the mailbox has been copied to `inbox` in this turn.
    read: usize,
    /// The worker's frames that have not been dealt with.
    pub(super) inbox: Vec<u8>,
}

/// Why a wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Turn(u8),
    /// The time is up, or the waker was called.
    Quiet,
    Gone,
}

impl WorkerProcess {
    pub(super) fn spawn() -> io::Result<Self> {
        let (mailbox, file) = Mailbox::create()?;
        Ok(Self { child: Child::spawn(marker(), &file)?, mailbox, read: 0, inbox: Vec::new() })
    }

    /// Has the worker run `on_start`. `None` if it gave no answer.
    pub(super) fn start(
        &mut self,
        template: &Template,
        index: usize,
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        let mut hello = Vec::new();
        if let Err(error) = transport::put(&Hello { index, ..template.hello.clone() }, &mut hello) {
            return Some(Err(error));
        }
        self.run_hook(request::START, [&hello, template.value.bytes()], poller, scope)
    }

    /// Has the worker run `on_done` and exit. `None` if it gave no answer.
    pub(super) fn finish(
        &mut self,
        status: Status,
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        let mut message = Vec::new();
        let _ = codec::encode(&(status.active, status.done), &mut message);
        let outcome = self.run_hook(request::FINISH, [&message, &[]], poller, scope)?;
        self.await_exit(poller);
        Some(outcome)
    }

    /// Sends a batch, and with it the turn. `false` if the worker is gone, or the grace is over.
    pub(super) fn send_batch(
        &mut self,
        batch: &mut Message,
        watched: bool,
        poller: &Poller,
        scope: &Scope,
    ) -> bool {
        let request = if watched { request::WATCHED_BATCH } else { request::BATCH };
        let sent = self.send(request, [batch.bytes(), &[]], poller, scope);
        batch.clear();
        sent
    }

    /// Runs the result's `Deserialize`. Even a panic is `Codec`, which is not retried: the worker
    /// has gone on to later items.
    #[inline]
    pub(super) fn decode<U: Item>(&self, payload: &[u8]) -> Result<U> {
        let decoded = catch(|| codec::decode(payload).map_err(codec_error));
        decoded.unwrap_or_else(|panic| Err(Error::new(ErrorKind::Codec, panic.cause_text())))
    }

    pub(super) fn items(&self) -> &Tickets {
        &self.mailbox.header().items
    }

    pub(super) fn credit(&self) -> &Tickets {
        &self.mailbox.header().credit
    }

    /// Passes the turn. If the worker is gone, the next wait says so.
    pub(super) fn pass_turn(&mut self, request: u8) {
        self.read = 0;
        self.mailbox.header().written.store(0, Release);
        self.child.send(request);
    }

    /// Sends `parts` as one message, and with it the turn.
    fn send(&mut self, request: u8, mut parts: [&[u8]; 2], poller: &Poller, scope: &Scope) -> bool {
        loop {
            let mut filled = 0;
            for part in &mut parts {
                let piece;
                (piece, *part) = part.split_at(part.len().min(Mailbox::CAPACITY - filled));
                self.mailbox.write(filled, piece);
                filled += piece.len();
            }
            self.mailbox.header().sent.store(filled, Release);
            if parts.iter().all(|part| part.is_empty()) {
                self.pass_turn(request);
                return true;
            }
            self.pass_turn(request::PIECE);
            if self.await_turn(poller, scope) != Some(reply::FULL) {
                return false;
            }
        }
    }

    /// Waits for the worker or the poller's waker. Without a `limit`, the worker must be idle.
    pub(super) fn wait(&mut self, poller: &Poller, limit: Option<Duration>) -> Event {
        let long = limit.is_some_and(|limit| limit >= LOOK_EVERY);
        match self.child.receive(poller, limit.map(|limit| limit.min(LOOK_EVERY))) {
            Ok(Some(turn)) => Event::Turn(turn),
            Ok(None) if long && self.child.has_exited() => Event::Gone,
            Ok(None) => Event::Quiet,
            Err(_) => Event::Gone,
        }
    }

    /// Waits however long it takes or, after a stop, until the grace is over.
    fn await_turn(&mut self, poller: &Poller, scope: &Scope) -> Option<u8> {
        loop {
            let left = scope.deadline().map(|at| at.saturating_duration_since(Instant::now()));
            match self.wait(poller, Some(left.unwrap_or(Duration::MAX))) {
                Event::Turn(turn) => return Some(turn),
                Event::Quiet if left != Some(Duration::ZERO) => {}
                Event::Quiet | Event::Gone => return None,
            }
        }
    }

    /// Waits for the worker to be done, ending any `flat_map` item. `false` as for `send_batch`.
    pub(super) fn await_done(&mut self, poller: &Poller, scope: &Scope) -> bool {
        loop {
            match self.await_turn(poller, scope).filter(|_| self.fetch().is_ok()) {
                Some(reply::DONE) => return true,
                Some(reply::FULL) => self.pass_turn(request::CONTINUE),
                Some(reply::CREDIT) => self.pass_turn(request::CANCEL_ITEM),
                _ => return false,
            }
        }
    }

    /// Has the worker run a hook. `None` if it gave no answer.
    fn run_hook(
        &mut self,
        request: u8,
        message: [&[u8]; 2],
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        self.inbox.clear();
        self.items().issue(1);
        let answered = self.send(request, message, poller, scope) && self.await_done(poller, scope);
        match Frame::take(&mut &std::mem::take(&mut self.inbox)[..]) {
            Ok(Some(Frame::End)) if answered => Some(Ok(())),
            Ok(Some(Frame::Failed(error))) => Some(Err(error)),
            _ => None,
        }
    }

    /// Copies what the worker has published to the inbox.
    pub(super) fn fetch(&mut self) -> Result<(), Corrupt> {
        let written = self.mailbox.header().written.load(Acquire);
        if !(self.read..=Mailbox::CAPACITY).contains(&written) {
            return Err(Corrupt);
        }
        self.mailbox.read(self.read, written - self.read, &mut self.inbox);
        self.read = written;
        Ok(())
    }

    /// Gives a worker that has run `on_done` the time to flush its buffers and exit.
    fn await_exit(&mut self, poller: &Poller) {
        let until = Instant::now() + GRACE;
        while let Some(left) = until.checked_duration_since(Instant::now())
            && self.wait(poller, Some(left)) != Event::Gone
        {}
    }

    /// Makes sure that the worker is dead, and says what it died of.
    pub(super) fn cause_of_death(&mut self) -> Error {
        let exit = self.child.kill();
        let words = self.mailbox.header().panic_message.iter().map(|byte| byte.load(Relaxed));
        let words: Vec<u8> = words.take_while(|&byte| byte != 0).collect();
        if exit.may_be_abort() && !words.is_empty() {
            return Error::new(ErrorKind::Panicked, String::from_utf8_lossy(&words).into_owned());
        }
        Error::new(ErrorKind::Crashed, format!("the worker process {exit}"))
    }
}
