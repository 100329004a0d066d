//! The way from the connection's thread to an item's stream, and how much waits in it unread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::Result;
use crate::remote::wire::{self, Decision, WINDOW};

/// Workers are held back only once a run has this much unread, because an item that is held
/// back for long may have to run again.
const MAX_BACKLOG: u64 = 16 << 20;

/// What an item's stream is told.
pub(super) enum ItemEvent {
    Result(Bytes),
    /// No more will come until the stream, having got this far, asks for it.
    Parked,
    End(Result<()>),
}

/// What the items of one run share.
#[derive(Default)]
pub(super) struct Backlog {
    unread: AtomicU64,
    /// The step's consumer has found no result, and waits for one.
    pub(super) awaited: AtomicBool,
}

/// The weights of one item's results that went in, and that came out.
struct Channel {
    sent: AtomicU64,
    read: AtomicU64,
    backlog: Arc<Backlog>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.backlog.unread.fetch_sub(*self.sent.get_mut() - *self.read.get_mut(), Relaxed);
    }
}

pub(super) struct ResultSender(mpsc::UnboundedSender<ItemEvent>, Arc<Channel>);
pub(super) struct ResultReceiver(mpsc::UnboundedReceiver<ItemEvent>, Arc<Channel>);

impl ResultSender {
    pub(super) fn new(backlog: Arc<Backlog>) -> (Self, ResultReceiver) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let tally = Arc::new(Channel { sent: 0.into(), read: 0.into(), backlog });
        (Self(sender, tally.clone()), ResultReceiver(receiver, tally))
    }

    pub(super) fn send(&mut self, event: ItemEvent) {
        if let ItemEvent::Result(result) = &event {
            let weight = wire::weight(result) as u64;
            self.1.sent.fetch_add(weight, Relaxed);
            self.1.backlog.unread.fetch_add(weight, Relaxed);
        }
        let _ = self.0.send(event);
    }

    /// What to tell the worker, if it must send no more for now.
    pub(super) fn fullness(&self) -> Option<Decision> {
        let Channel { sent, read, backlog } = &*self.1;
        let read = read.load(Relaxed);
        let full = sent.load(Relaxed) - read >= WINDOW as u64
            && backlog.unread.load(Relaxed) >= MAX_BACKLOG;
        let decision =
            if backlog.awaited.load(Relaxed) { Decision::Behind } else { Decision::Full };
        full.then(|| decision(read))
    }
}

impl ResultReceiver {
    pub(super) async fn next(&mut self) -> Option<ItemEvent> {
        let event = self.0.recv().await?;
        if let ItemEvent::Result(result) = &event {
            let weight = wire::weight(result) as u64;
            self.1.read.fetch_add(weight, Relaxed);
            self.1.backlog.unread.fetch_sub(weight, Relaxed);
        }
        Some(event)
    }
}
