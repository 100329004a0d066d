//! What any thread of a worker can tell the parent, whoever has the turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::frame::{Corrupt, put, take};
use super::mailbox::Mailbox;
use super::protocol::reply;
use crate::codec;
use crate::engine::Mutex;
use crate::process::sys::{ParentChannel, worker};

#[derive(Serialize, Deserialize)]
pub(crate) enum Notice {
    /// Lend me a block of this many bytes. The answer comes on the channel.
    Allocate(usize),
    /// I am done with this block, which one of my results may have named.
    Release {
        loan: u64,
        is_returned: bool,
    },
    Event(Event),
}

/// A `tracing` event.
#[derive(Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) origin: Origin,
    /// In the order of the origin's fields.
    pub(crate) values: Vec<Option<FieldValue>>,
}

/// The place in the code that an event comes from.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) name: String,
    pub(crate) target: String,
    pub(crate) level: String,
    pub(crate) module: Option<String>,
    pub(crate) file: Option<String>,
    pub(crate) line: Option<u32>,
    pub(crate) fields: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum FieldValue {
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    Text(String),
    /// What the value's `Debug` or `Display` wrote.
    Formatted(String),
}

/// The worker's end.
pub(crate) struct Notifier {
    mailbox: Mailbox,
    channel: Arc<ParentChannel>,
    /// How many bytes have been written to the ring, ever.
    posted: Mutex<usize>,
}

impl Notifier {
    pub(crate) fn new(mailbox: Mailbox, channel: ParentChannel) -> Self {
        Self { mailbox, channel: Arc::new(channel), posted: Mutex::new(0) }
    }

    #[inline]
    pub(crate) fn mailbox(&self) -> &Mailbox {
        &self.mailbox
    }

    pub(crate) fn channel(&self) -> &Arc<ParentChannel> {
        &self.channel
    }

    /// Waits if the ring is full. From then on the parent can read the notice, whatever becomes
    /// of this process.
    pub(crate) fn post(&self, notice: &Notice) {
        let mut bytes = Vec::new();
        if put(notice, &mut bytes).is_err() {
            return;
        }
        let (header, ring) = (self.mailbox.header(), self.mailbox.notices());
        let (mut posted, mut rest) = (self.posted.lock(), &bytes[..]);
        while !rest.is_empty() {
            let unread = posted.wrapping_sub(header.notices_read.load(Acquire));
            let at = *posted % ring.len();
            let room = ring.len().saturating_sub(unread).min(ring.len() - at);
            if room == 0 {
                self.wake_parent();
                std::thread::sleep(Duration::from_micros(100));
                continue;
            }
            let piece;
            (piece, rest) = rest.split_at(room.min(rest.len()));
            ring.write(at, piece);
            *posted = posted.wrapping_add(piece.len());
            header.notices_posted.store(*posted, Release);
        }
        // A release can wait for the parent's next look.
        if !matches!(notice, Notice::Release { .. }) {
            self.wake_parent();
        }
    }

    fn wake_parent(&self) {
        let is_awake = self.mailbox.header().has_notices.swap(1, AcqRel) != 0;
        if !is_awake && self.channel.send(reply::NOTICES).is_err() {
            worker::die();
        }
    }
}

/// The parent's end.
#[derive(Default)]
pub(crate) struct NoticeReader {
    /// How many bytes have been read from the ring, ever.
    read: usize,
    /// The start of a notice whose end has yet to come.
    partial: Vec<u8>,
}

impl NoticeReader {
    /// Every notice that is whole.
    pub(crate) fn read(&mut self, mailbox: &Mailbox) -> Result<Vec<Notice>, Corrupt> {
        let (header, ring) = (mailbox.header(), mailbox.notices());
        header.has_notices.swap(0, AcqRel);
        let unread = header.notices_posted.load(Acquire).wrapping_sub(self.read);
        if unread == 0 {
            return Ok(Vec::new());
        } else if unread > ring.len() {
            return Err(Corrupt);
        }
        let at = self.read % ring.len();
        let first = unread.min(ring.len() - at);
        ring.read(at, first, &mut self.partial);
        ring.read(0, unread - first, &mut self.partial);
        self.read = self.read.wrapping_add(unread);
        header.notices_read.store(self.read, Release);

        let (mut notices, mut rest) = (Vec::new(), &self.partial[..]);
        while let Some(notice) = take(&mut rest)? {
            notices.push(codec::decode(notice).map_err(|_| Corrupt)?);
        }
        self.partial.drain(..self.partial.len() - rest.len());
        Ok(notices)
    }
}
