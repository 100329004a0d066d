//! `single()`: reading a stage that has one result.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::StreamExt;

use super::Stage;
use crate::{Error, Result};

impl<T: Send + 'static> Stage<T> {
    /// The stage's one result, such as a fold's, through `.await` or [`wait`](Single::wait).
    ///
    /// # Errors
    ///
    /// The pipeline's first error. `Failed`, if it ends with no result, or as soon as it gives a
    /// second.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let total = (1..=100) | flow::fold(0, |sum, x: u32| sum + x);
    /// assert_eq!(total.single().wait()?, 5050);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn single(self) -> Single<T> {
        Single { stage: Some(self), first: None }
    }
}

/// The future of [`Stage::single`].
///
/// ```
/// # #[tokio::main] async fn main() -> pipeln::Result<()> {
/// use pipeln::prelude::*;
///
/// assert_eq!(([20] | task::map(async |x: u32| x + 1)).single().await?, 21);
/// # Ok(()) }
/// ```
#[must_use = "it does nothing until it is awaited, or `wait` is called"]
pub struct Single<T> {
    /// `None` once the outcome is known, which ends the pipeline.
    stage: Option<Stage<T>>,
    first: Option<Box<T>>,
}

impl<T: Send + 'static> Single<T> {
    /// Blocks until the pipeline ends, as [`Stage::wait`] does.
    ///
    /// ```
    /// assert!(pipeln::from_iter(0..).single().wait().is_err());
    /// ```
    pub fn wait(mut self) -> Result<T> {
        let mut results = self.stage.take().into_iter().flatten();
        loop {
            if let Poll::Ready(outcome) = self.follow(results.next()) {
                return outcome;
            }
        }
    }

    fn follow(&mut self, next: Option<Result<T>>) -> Poll<Result<T>> {
        let outcome = match (next, self.first.take()) {
            (Some(Ok(first)), None) => {
                self.first = Some(Box::new(first));
                return Poll::Pending;
            }
            (None, Some(only)) => Ok(*only),
            (Some(Err(error)), _) => Err(error),
            (None, None) => Err(Error::failed("`single()` needs one result, and there was none")),
            (Some(Ok(_)), Some(_)) => {
                Err(Error::failed("`single()` needs one result, and there was a second"))
            }
        };
        self.stage = None;
        Poll::Ready(outcome)
    }
}

impl<T: Send + 'static> Future for Single<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let this = self.get_mut();
        loop {
            let next =
                this.stage.as_mut().map_or(Poll::Ready(None), |stage| stage.poll_next_unpin(cx));
            if let Poll::Ready(outcome) = this.follow(ready!(next)) {
                return Poll::Ready(outcome);
            }
        }
    }
}

impl<T> fmt::Debug for Single<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Single").field(&self.stage).finish()
    }
}
