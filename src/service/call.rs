//! One call of a service.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use tokio::sync::oneshot;

use super::queue::Handle;
use crate::Result;
use crate::engine::runtime::Blocker;

/// The future of [`Service::call`](crate::Service::call). It keeps the service's workers alive.
///
/// ```
/// use pipeln::prelude::*;
///
/// let call = pipeln::service(sync::map(|x: u32| x + 1)).call(1);
/// assert_eq!(futures::executor::block_on(call)?, 2);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[must_use = "a call does nothing until it is awaited, or `wait` is called"]
pub struct Call<T, U> {
    /// Until the first poll.
    item: Option<T>,
    /// From then until the answer: the call's number in the queue, and where the answer comes.
    sent: Option<(u64, oneshot::Receiver<Result<U>>)>,
    handle: Arc<Handle<T, U>>,
}

/// The item is never pinned.
impl<T, U> Unpin for Call<T, U> {}

impl<T, U> Call<T, U> {
    pub(super) fn new(handle: Arc<Handle<T, U>>, item: T) -> Self {
        Self { item: Some(item), sent: None, handle }
    }

    /// Blocks until the answer has come. It needs no runtime, and does not panic inside one.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let even = pipeln::service(thread::filter(|x: &u32| x % 2 == 0));
    /// assert_eq!(even.call(2).wait()?, 2);
    /// assert!(even.call(3).wait().is_err());
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn wait(mut self) -> Result<U> {
        Blocker::new().block_on(None, |cx| self.poll_unpin(cx))
    }
}

impl<T, U> Future for Call<T, U> {
    type Output = Result<U>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<U>> {
        let Self { item, sent, handle } = self.get_mut();
        if let Some(item) = item.take() {
            let (sender, receiver) = oneshot::channel();
            *sent = Some((handle.0.push(item, sender), receiver));
        }
        let (_, receiver) = sent.as_mut().expect("a call was polled after its answer");
        let answer = ready!(receiver.poll_unpin(cx));
        *sent = None;
        Poll::Ready(answer.unwrap_or_else(|_| Err(handle.0.error())))
    }
}

impl<T, U> Drop for Call<T, U> {
    fn drop(&mut self) {
        if let Some((number, receiver)) = self.sent.take() {
            drop(receiver);
            self.handle.0.remove(number);
        }
    }
}

impl<T, U> fmt::Debug for Call<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}
