//! A worker's end of the transport.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use serde::Serialize;

use crate::process::buffer::{Borrower, Shared};
use crate::process::sys::worker::{self, die};
use crate::process::transport::{self, Mailbox, Notifier, release_excess, reply, request, tag};
use crate::{Result, codec};

pub(crate) struct Parent {
    pub(super) notifier: Arc<Notifier>,
    pub(super) borrower: &'static Borrower,
    /// How much of the mailbox this turn has filled.
    written: usize,
    frame: Vec<u8>,
    /// A message that has come in pieces.
    pieces: Vec<u8>,
}

/// What the parent has sent.
pub(super) struct Message<'a> {
    pub(super) request: u8,
    pub(super) bytes: &'a [u8],
    /// `None` for one that could not be mapped.
    pub(super) blocks: Vec<Option<Shared>>,
}

impl Parent {
    pub(super) fn connect() -> io::Result<Self> {
        let (channel, file) = worker::connect()?;
        let notifier = Arc::new(Notifier::new(Mailbox::map(&file)?, channel));
        let borrower = Borrower::start(notifier.clone());
        Ok(Self { notifier, borrower, written: 0, frame: Vec::new(), pieces: Vec::new() })
    }

    /// Arranges to die with the parent, and to leave word of a panic that aborts.
    pub(super) fn watch(&self) -> io::Result<()> {
        // Whether a panic aborts is up to the final link, and to where it happens.
        let (notifier, print) = (self.notifier.clone(), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            let words = &notifier.mailbox().header().panic_message;
            // A second panic is the runtime's complaint about the first.
            if words[0].load(Relaxed) == 0 {
                let message = crate::error::panic_message(panic.payload());
                let bytes = message.bytes().chain([0]);
                words.iter().zip(bytes).for_each(|(slot, byte)| slot.store(byte, Relaxed));
            }
            print(panic);
        }));
        worker::watch_parent(self.notifier.channel().clone())
    }

    /// Takes the ticket for an item or hook, which no earlier panic is to be held against.
    #[inline]
    pub(super) fn begin(&self) -> bool {
        let header = self.notifier.mailbox().header();
        header.panic_message[0].store(0, Relaxed);
        header.items.take()
    }

    fn await_turn(&mut self) -> u8 {
        let mut turn = [0];
        self.notifier.channel().receive(&mut turn).unwrap_or_else(|_| die());
        self.written = 0;
        turn[0]
    }

    fn pass_turn(&mut self, reply: u8) {
        self.borrower.set_turn(false);
        self.notifier.channel().send(reply).unwrap_or_else(|_| die());
    }

    /// Passes the turn in the middle of a request, and waits to have it again.
    fn ask(&mut self, reply: u8) -> u8 {
        self.pass_turn(reply);
        let request = self.await_turn();
        self.borrower.set_turn(true);
        request
    }

    /// Waits for a message, and gathers all but its last piece in `pieces`.
    fn await_last_piece(&mut self, pieces: &mut Vec<u8>) -> u8 {
        loop {
            let request = self.await_turn();
            if request != request::PIECE {
                return request;
            }
            self.notifier.mailbox().copy_sent(pieces);
            self.pass_turn(reply::FULL);
        }
    }

    /// Takes the loans off the front of a message.
    fn accept_loans(&self, bytes: &mut &[u8]) -> Vec<Option<Shared>> {
        let blocks = self.borrower.accept(take_value(bytes));
        self.borrower.set_turn(true);
        blocks.into_iter().map(|block| block.map(Shared::Borrowed)).collect()
    }

    /// Waits for the first message, and gives its bytes and blocks.
    pub(super) fn receive_owned(&mut self) -> (Vec<u8>, Vec<Option<Shared>>) {
        let mut bytes = Vec::new();
        self.await_last_piece(&mut bytes);
        self.notifier.mailbox().copy_sent(&mut bytes);
        let mut rest = &bytes[..];
        let blocks = self.accept_loans(&mut rest);
        bytes.drain(..bytes.len() - rest.len());
        (bytes, blocks)
    }

    /// Waits for a message, and has `handle` deal with it. [`done`](Self::done) must follow.
    #[allow(unsafe_code)]
    pub(super) fn receive<R>(&mut self, handle: impl FnOnce(&mut Self, Message<'_>) -> R) -> R {
        let (notifier, mut pieces) = (self.notifier.clone(), std::mem::take(&mut self.pieces));
        let request = self.await_last_piece(&mut pieces);
        let mut bytes = if pieces.is_empty() {
            // SAFETY: it is the worker's turn, and `handle` cannot keep the slice.
            unsafe { notifier.mailbox().sent() }
        } else {
            notifier.mailbox().copy_sent(&mut pieces);
            &pieces
        };
        let blocks = self.accept_loans(&mut bytes);
        let handled = handle(self, Message { request, bytes, blocks });
        pieces.clear();
        release_excess(&mut pieces);
        self.pieces = pieces;
        handled
    }

    /// Publishes a frame. From then on the parent can read it, whatever becomes of this process.
    #[inline]
    pub(super) fn send<P: Serialize + 'static>(&mut self, tag: u8, payload: &P) -> Result<()> {
        self.frame.clear();
        self.frame.push(tag);
        transport::put(payload, &mut self.frame)?;
        let mut sent = 0;
        loop {
            let mailbox = self.notifier.mailbox();
            let piece = (self.frame.len() - sent).min(mailbox.frames().len() - self.written);
            mailbox.frames().write(self.written, &self.frame[sent..sent + piece]);
            (sent, self.written) = (sent + piece, self.written + piece);
            mailbox.header().written.store(self.written, Release);
            if sent == self.frame.len() {
                return Ok(());
            }
            self.ask(reply::FULL);
        }
    }

    /// Ends the running item or hook.
    pub(super) fn end(&mut self, outcome: Result<()>) {
        // Neither payload can fail to encode.
        let _ = match outcome {
            Ok(()) => self.send(tag::END, &()),
            Err(error) => self.send(tag::FAILED, &transport::failure(&error)),
        };
    }

    /// Waits for credit. `false` means that the item is to end here.
    pub(super) fn get_credit(&mut self) -> bool {
        while !self.notifier.mailbox().header().credit.take() {
            if self.ask(reply::CREDIT) == request::CANCEL_ITEM {
                return false;
            }
        }
        true
    }

    pub(super) fn done(&mut self) {
        // What the worker has printed must not die with it.
        let _ = io::stdout().flush();
        release_excess(&mut self.frame);
        self.pass_turn(reply::DONE);
    }

    /// Reports on a hook.
    pub(super) fn answer(&mut self, outcome: Result<()>) {
        self.end(outcome);
        self.done();
    }
}

/// Splits off one of the protocol's own values, which a sound parent always sends whole.
pub(super) fn take_value<T: serde::de::DeserializeOwned + 'static>(bytes: &mut &[u8]) -> T {
    let value = transport::take(bytes).ok().flatten().and_then(|value| codec::decode(value).ok());
    value.unwrap_or_else(|| die())
}
