//! A channel as a source.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::source;
use crate::engine::{Chunk, Demand, Flow, Mutex, Pull, Pulled, StepContext, discard, wake_fn};
use crate::{Error, Stage};

/// A stage that is fed from anywhere, through a queue of `capacity` items.
///
/// The stage ends when every sender has been dropped. [`stop_on`](Stage::stop_on) closes the
/// channel and drains it, so what was sent is not lost. Once the pipeline has stopped, sending
/// fails. A `capacity` of 0 is a `Config` error; a huge one is valid, and allocates nothing.
///
/// ```
/// use pipeln::prelude::*;
///
/// let (jobs, stage) = pipeln::channel(16);
/// std::thread::spawn(move || (1..4).try_for_each(|job| jobs.blocking_send(job)));
/// assert_eq!((stage | thread::map(|x: u32| x * 2)).wait()?, [2, 4, 6]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn channel<T: Send + 'static>(capacity: usize) -> (Sender<T>, Stage<T>) {
    let (sender, mut receiver) = mpsc::channel(capacity.clamp(1, Semaphore::MAX_PERMITS));
    if capacity == 0 {
        receiver.close();
    }
    let inbox = Arc::new(Inbox { receiver: Mutex::new(receiver), consumer: AtomicWaker::new() });
    let stage = source("channel", (0, None), move |context| {
        if capacity == 0 {
            return Err(Error::config("the channel's capacity is 0, and must be at least 1"));
        }
        let weak = Arc::downgrade(&inbox);
        let close = wake_fn(move || weak.upgrade().iter().for_each(|inbox| inbox.close()));
        context.scope.on_drain(close.clone());
        if context.scope.is_draining() {
            close.wake_by_ref();
        }
        context.scope.on_stop(close);
        Ok(Channel { inbox, context, items: Vec::new() })
    });
    (sender, stage)
}

struct Inbox<T> {
    receiver: Mutex<Receiver<T>>,
    consumer: AtomicWaker,
}

impl<T> Inbox<T> {
    fn close(&self) {
        self.receiver.lock().close();
        self.consumer.wake();
    }
}

impl<T> Drop for Inbox<T> {
    fn drop(&mut self) {
        let mut receiver = self.receiver.lock();
        receiver.close();
        std::iter::from_fn(|| receiver.try_recv().ok()).for_each(discard);
    }
}

struct Channel<T> {
    inbox: Arc<Inbox<T>>,
    context: StepContext,
    items: Vec<T>,
}

impl<T: Send> Pull<T> for Channel<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        self.inbox.consumer.register(cx.waker());
        let polled = self.inbox.receiver.lock().poll_recv_many(cx, &mut self.items, demand.most());
        self.context.meter.count(self.items.len(), self.items.len());
        out.extend(self.items.drain(..));
        // A stop closes the channel too, and that is no end.
        self.context.scope.check()?;
        Ok(match polled {
            Poll::Ready(0) => Flow::End,
            Poll::Ready(_) => Flow::More,
            Poll::Pending => Flow::Wait,
        })
    }
}
