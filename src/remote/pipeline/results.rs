//! The way from the connection's thread to an item's stream, and how much waits in it unread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::Result;
use crate::engine::Mutex;
use crate::remote::wire::{self, Decision, WINDOW};

/// Workers are held back only once a run has this much unread, because an item that is held
/// back for long may have to run again.
const MAX_BACKLOG: u64 = 16 << 20;

/// What an item's stream is told.
pub(crate) enum ItemEvent {
    Result(Bytes),
    /// No more will come until the stream, having got this far, asks for it.
    Parked,
    End(Result<()>),
}

/// What the items of one run share.
#[derive(Default)]
pub(crate) struct Backlog {
    unread: AtomicU64,
    /// The step's consumer has found no result, and waits for one.
    pub(super) awaited: AtomicBool,
}

struct Channel {
    state: Mutex<State>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct State {
    events: VecDeque<ItemEvent>,
    /// The weights of the results that went in, and that came out.
    sent: u64,
    read: u64,
    /// Nothing can be read until the sender is dropped.
    held: bool,
    closed: bool,
    reader: Option<Waker>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        let state = self.state.lock();
        if state.sent > state.read {
            self.backlog.unread.fetch_sub(state.sent - state.read, Relaxed);
        }
    }
}

pub(crate) struct ResultSender(Arc<Channel>);
pub(crate) struct ResultReceiver(Arc<Channel>);

pub(crate) fn channel(backlog: Arc<Backlog>) -> (ResultSender, ResultReceiver) {
    let channel = Arc::new(Channel { state: Mutex::default(), backlog });
    (ResultSender(channel.clone()), ResultReceiver(channel))
}

impl ResultSender {
    /// The reader is woken by [`flush`](Self::flush), or when this is dropped.
    pub(super) fn push(&self, event: ItemEvent) {
        let mut state = self.0.state.lock();
        if let ItemEvent::Result(result) = &event {
            let weight = wire::weight(result) as u64;
            state.sent += weight;
            self.0.backlog.unread.fetch_add(weight, Relaxed);
        }
        state.events.push_back(event);
    }

    pub(super) fn flush(&self) {
        let reader = {
            let mut state = self.0.state.lock();
            let has_news = state.closed || !state.events.is_empty();
            state.reader.take_if(|_| has_news)
        };
        reader.into_iter().for_each(Waker::wake);
    }

    /// Keeps everything from the reader until this is dropped.
    pub(super) fn hold(&self) {
        self.0.state.lock().held = true;
    }

    /// What to tell the worker, if it must send no more for now.
    pub(super) fn fullness(&self) -> Option<Decision> {
        let (state, backlog) = (self.0.state.lock(), &self.0.backlog);
        let full =
            state.sent - state.read >= WINDOW as u64 && backlog.unread.load(Relaxed) >= MAX_BACKLOG;
        let decision =
            if backlog.awaited.load(Relaxed) { Decision::Behind } else { Decision::Full };
        full.then(|| decision(state.read))
    }
}

impl Drop for ResultSender {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.flush();
    }
}

impl ResultReceiver {
    pub(crate) fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Option<ItemEvent>> {
        let mut state = self.0.state.lock();
        if !state.closed && (state.held || state.events.is_empty()) {
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let event = state.events.pop_front();
        if let Some(ItemEvent::Result(result)) = &event {
            let weight = wire::weight(result) as u64;
            state.read += weight;
            self.0.backlog.unread.fetch_sub(weight, Relaxed);
        }
        Poll::Ready(event)
    }
}
