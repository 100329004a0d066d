//! A worker process as its parent sees it: starting it, taking turns with it, and ending it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use super::events;
use super::message::Message;
use super::output::Output;
use super::template::Template;
use crate::engine::{GRACE, Scope, catch};
use crate::process::buffer::{Block, Lender};
use crate::process::item::Item;
use crate::process::sys::{Child, Exit, Poller};
use crate::process::transport::{
    self, Corrupt, Frame, Hello, Mailbox, Notice, NoticeReader, Tickets, reply, request,
};
use crate::{Error, ErrorKind, Result, Status, codec};

/// A process that the worker has forked can keep its channel open, so a long silence is looked into.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Dropping it kills the worker, and the processes that it has started.
pub(super) struct WorkerProcess {
    // First, so that the worker is dead before the blocks that it had are used again.
    child: Child,
    template: Arc<Template>,
    mailbox: Mailbox,
    lender: Lender,
    notices: NoticeReader,
    output: Output,
    /// The reply with which the worker passed the turn, while this side has it.
    turn: Option<u8>,
    /// When the worker was last known to be alive.
    heard: Instant,
    is_corrupt: bool,
    /// How much of the mailbox has been copied to `inbox` in this turn.
    read: usize,
    /// The worker's frames that have not been dealt with.
    pub(super) inbox: Vec<u8>,
}

/// Why a wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Turn(u8),
    /// The time is up, the waker was called, or the worker has only printed or asked for memory.
    Quiet,
    Gone,
}

impl WorkerProcess {
    pub(super) fn spawn(template: &Arc<Template>) -> io::Result<Self> {
        let (mailbox, file) = Mailbox::create()?;
        let mut command = template.command()?;
        let output = Output::attach(&mut command, template.hello.count);
        let child = Child::spawn(command, &file)?;
        // The file may have been replaced since the command was made.
        template.executable.check()?;
        Ok(Self {
            child,
            template: template.clone(),
            mailbox,
            lender: Lender::new(),
            notices: NoticeReader::default(),
            output,
            turn: Some(reply::DONE),
            heard: Instant::now(),
            is_corrupt: false,
            read: 0,
            inbox: Vec::new(),
        })
    }

    /// Has the worker run `on_start`. `None` if it gave no answer.
    pub(super) fn start(
        &mut self,
        index: usize,
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        let (template, mut head) = (self.template.clone(), Vec::new());
        let hello = (Hello { index, ..template.hello.clone() }, template.settings.clone());
        transport::put(&hello, &mut head).ok()?;
        let blocks = template.value.blocks().map(|block| (block, false));
        self.run_hook(request::START, [&head, template.value.bytes()], blocks, poller, scope)
    }

    /// Has the worker of a fold give its result. `None` if it gave no answer.
    pub(super) fn flush<U: Item>(&mut self, poller: &Poller, scope: &Scope) -> Option<Result<U>> {
        self.inbox.clear();
        self.items().issue(1);
        let answered = self.send(request::FLUSH, [&[], &[]], std::iter::empty(), poller, scope)
            && self.await_done(poller, scope);
        let result = match Frame::take(&mut &std::mem::take(&mut self.inbox)[..]) {
            Ok(Some(Frame::Last(payload))) if answered => self.decode(payload),
            Ok(Some(Frame::Failed(error))) => Err(error),
            _ => return None,
        };
        self.settle();
        Some(result)
    }

    /// Has the worker run `on_done` and exit. `None` if it gave no answer.
    pub(super) fn finish(
        &mut self,
        status: Status,
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        let mut message = Vec::new();
        transport::put(&(status.active, status.done, status.failed), &mut message).ok()?;
        let outcome =
            self.run_hook(request::FINISH, [&message, &[]], std::iter::empty(), poller, scope)?;
        // It has that long to flush its buffers.
        let until = Instant::now() + GRACE;
        while let Some(left) = until.checked_duration_since(Instant::now())
            && self.wait(poller, Some(left)) != Event::Gone
        {}
        self.child.finish(self.mailbox.header().is_childless.load(Acquire) == 0);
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
        let sent = self.send(request, [&batch.bytes, &[]], batch.blocks.drain(), poller, scope);
        batch.clear();
        sent
    }

    /// Decodes a result, with the blocks that it names.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn decode<U: Item>(&mut self, payload: &[u8]) -> Result<U> {
        transport::decode_result(|| self.lender.resolve(|| codec::decode(payload)))
    }

    /// Whether a result may name a block, and so must be decoded while the worker has that.
    pub(super) fn has_blocks(&self) -> bool {
        self.lender.has_loans()
    }

    /// For when all that was fetched is decoded: takes back the blocks that the worker is done with.
    pub(super) fn settle(&mut self) {
        if matches!(self.turn, Some(reply::DONE | reply::CREDIT)) {
            self.lender.settle();
        }
    }

    pub(super) fn items(&self) -> &Tickets {
        &self.mailbox.header().items
    }

    pub(super) fn credit(&self) -> &Tickets {
        &self.mailbox.header().credit
    }

    /// Passes the turn. If the worker is gone, the next wait says so.
    pub(super) fn pass_turn(&mut self, request: u8) {
        (self.read, self.turn) = (0, None);
        self.mailbox.header().written.store(0, Release);
        let _ = self.child.send(&[request]);
    }

    /// Sends `parts` as one message, and with it `blocks` and the turn.
    fn send(
        &mut self,
        request: u8,
        parts: [&[u8]; 2],
        blocks: impl Iterator<Item = (Arc<Block>, bool)>,
        poller: &Poller,
        scope: &Scope,
    ) -> bool {
        let mut loans = Vec::new();
        if transport::put(&self.lender.lend(blocks), &mut loans).is_err() {
            return false;
        }
        let mut parts = [&loans, parts[0], parts[1]];
        loop {
            let (region, mut filled) = (self.mailbox.message(), 0);
            for part in &mut parts {
                let piece;
                (piece, *part) = part.split_at(part.len().min(region.len() - filled));
                region.write(filled, piece);
                filled += piece.len();
            }
            self.mailbox.header().sent.store(filled, Release);
            if parts.iter().all(|part| part.is_empty()) {
                self.pass_turn(request);
                return self.lender.send_segments(&mut self.child).is_ok();
            }
            self.pass_turn(request::PIECE);
            if self.await_turn(poller, scope) != Some(reply::FULL) {
                return false;
            }
        }
    }

    /// Waits for the worker or the poller's waker. Without a `limit`, the worker must be idle.
    pub(super) fn wait(&mut self, poller: &Poller, limit: Option<Duration>) -> Event {
        let longest = limit.map(|limit| limit.min(LOOK_EVERY)).or(self.output.longest_wait());
        let [out, err] = self.output.pipes();
        let [has_sent, out, err] = poller.wait([Some(self.child.channel()), out, err], longest);

        let mut received = Vec::new();
        let mut is_alive = !has_sent || self.child.receive(&mut received);
        let turn = received.iter().copied().find(|&byte| byte != reply::NOTICES);
        if received.contains(&reply::NOTICES) {
            is_alive &= self.read_notices();
        }
        // A turn that came after the wait had ended says nothing of what was printed before it.
        let may_be_late = received.len() > 1;
        self.pass_on_output([out || may_be_late, err || may_be_late], turn == Some(reply::DONE));

        if let Some(turn) = turn {
            self.turn = Some(turn);
            return Event::Turn(turn);
        }
        if limit.is_some() && self.heard.elapsed() >= LOOK_EVERY {
            self.heard = Instant::now();
            is_alive &= !self.child.has_exited();
        }
        if is_alive { Event::Quiet } else { Event::Gone }
    }

    /// Says whether the worker can go on.
    fn read_notices(&mut self) -> bool {
        let notices = self.notices.read(&self.mailbox);
        self.is_corrupt |= notices.is_err();
        let mut is_answered = true;
        for notice in notices.unwrap_or_default() {
            match notice {
                Notice::Allocate(len) => {
                    is_answered &= self.lender.allocate(len, &mut self.child).is_ok()
                }
                Notice::Release { loan, is_returned } => self.lender.release(loan, is_returned),
                Notice::Event(event) => events::emit(event, self.template.context.name()),
            }
        }
        if !is_answered {
            self.child.kill();
        }
        is_answered && !self.is_corrupt
    }

    fn pass_on_output(&mut self, ready: [bool; 2], all: bool) {
        self.output.pass_on(ready, all);
        if let Some(cause) = self.output.failure.take() {
            self.template.context.fail(Error::refused("write a worker's standard output", cause));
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
        blocks: impl Iterator<Item = (Arc<Block>, bool)>,
        poller: &Poller,
        scope: &Scope,
    ) -> Option<Result<()>> {
        self.inbox.clear();
        self.items().issue(1);
        let answered =
            self.send(request, message, blocks, poller, scope) && self.await_done(poller, scope);
        match Frame::take(&mut &std::mem::take(&mut self.inbox)[..]) {
            Ok(Some(Frame::End)) if answered => Some(Ok(())),
            Ok(Some(Frame::Failed(error))) => Some(Err(error)),
            _ => None,
        }
    }

    /// Copies what the worker has published to the inbox, and passes on what it printed and
    /// logged before that.
    pub(super) fn fetch(&mut self) -> Result<(), Corrupt> {
        let written = self.mailbox.header().written.load(Acquire);
        self.read_notices();
        if self.is_corrupt || !(self.read..=self.mailbox.frames().len()).contains(&written) {
            return Err(Corrupt);
        }
        if self.turn.is_none() && written > self.read {
            self.pass_on_output([true; 2], false);
        }
        self.mailbox.frames().read(self.read, written - self.read, &mut self.inbox);
        self.read = written;
        Ok(())
    }

    /// Makes sure that the worker is dead, and passes on the last that it printed and logged.
    fn kill(&mut self) -> Exit {
        let exit = self.child.kill();
        self.pass_on_output([true; 2], true);
        self.read_notices();
        exit
    }

    /// Makes sure that the worker is dead, and says what it died of.
    pub(super) fn cause_of_death(&mut self) -> Error {
        let exit = self.kill();
        let header = self.mailbox.header();
        let peak = header.excess_memory.load(Acquire);
        if let Some(limit) = self.template.settings.max_memory.filter(|&limit| peak > limit) {
            let [peak, limit] = [peak, limit].map(|bytes| bytes as f64 / f64::from(1 << 20));
            let cause = format!(
                "the worker process was killed for using {peak:.1} MiB of memory, past its `max_memory` of {limit:.1} MiB"
            );
            return Error::new(ErrorKind::Crashed, cause);
        }
        let words = header.panic_message.iter().map(|byte| byte.load(Relaxed));
        let words: Vec<u8> = words.take_while(|&byte| byte != 0).collect();
        if exit.may_be_abort() && !words.is_empty() {
            return Error::new(ErrorKind::Panicked, String::from_utf8_lossy(&words).into_owned());
        }
        Error::new(ErrorKind::Crashed, format!("the worker process {exit}"))
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        // The program's subscriber runs in there.
        let _ = catch(|| self.kill());
    }
}
