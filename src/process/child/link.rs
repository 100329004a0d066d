//! A worker's end of the transport.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use serde::Serialize;

use crate::Result;
use crate::process::sys::{ParentChannel, die};
use crate::process::transport::{self, Mailbox, release_excess, reply, request, tag};

pub(crate) struct Parent {
    channel: ParentChannel,
    pub(super) mailbox: Arc<Mailbox>,
    /// How much of the mailbox this turn has filled.
    written: usize,
    frame: Vec<u8>,
}

impl Parent {
    pub(super) fn connect() -> io::Result<Self> {
        let (channel, file) = ParentChannel::connect()?;
        let mailbox = Mailbox::map(&file)?;
        Ok(Self { channel, mailbox: Arc::new(mailbox), written: 0, frame: Vec::new() })
    }

    /// Arranges to die with the parent, and to leave word of a panic that aborts.
    pub(super) fn watch(&self) -> io::Result<()> {
        // Whether a panic aborts is up to the final link, and to where it happens.
        let (mailbox, print) = (self.mailbox.clone(), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            let words = &mailbox.header().panic_message;
            // A second panic is the runtime's complaint about the first.
            if words[0].load(Relaxed) == 0 {
                let message = crate::error::panic_message(panic.payload());
                let bytes = message.bytes().chain([0]);
                words.iter().zip(bytes).for_each(|(slot, byte)| slot.store(byte, Relaxed));
            }
            print(panic);
        }));
        self.channel.watch_parent()
    }

    /// Takes the ticket for an item or hook, which no earlier panic is to be held against.
    #[inline]
    pub(super) fn begin(&self) -> bool {
        let header = self.mailbox.header();
        header.panic_message[0].store(0, Relaxed);
        header.items.take()
    }

    fn await_turn(&mut self) -> u8 {
        self.written = 0;
        self.channel.receive().unwrap_or_else(|_| die())
    }

    fn pass_turn(&mut self, turn: u8) {
        if self.channel.send(turn).is_err() {
            die();
        }
    }

    /// Waits for a message, and gives the request that it came with.
    pub(super) fn receive(&mut self, message: &mut Vec<u8>) -> u8 {
        message.clear();
        loop {
            let turn = self.await_turn();
            self.mailbox.read(0, self.mailbox.header().sent.load(Acquire), message);
            if turn != request::PIECE {
                return turn;
            }
            self.pass_turn(reply::FULL);
        }
    }

    /// Publishes a frame. From then on the parent can read it, whatever becomes of this process.
    #[inline]
    pub(super) fn send<P: Serialize + 'static>(&mut self, tag: u8, payload: &P) -> Result<()> {
        self.frame.clear();
        self.frame.push(tag);
        transport::put(payload, &mut self.frame)?;
        let mut sent = 0;
        loop {
            let piece = (self.frame.len() - sent).min(Mailbox::CAPACITY - self.written);
            self.mailbox.write(self.written, &self.frame[sent..sent + piece]);
            (sent, self.written) = (sent + piece, self.written + piece);
            self.mailbox.header().written.store(self.written, Release);
            if sent == self.frame.len() {
                return Ok(());
            }
            self.pass_turn(reply::FULL);
            self.await_turn();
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
        while !self.mailbox.header().credit.take() {
            self.pass_turn(reply::CREDIT);
            if self.await_turn() == request::CANCEL_ITEM {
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
