//! How a task runs one call of the user's code, and interrupts it at a timeout.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;

use super::attempt_timer::AttemptTimer;
use crate::Result;
use crate::engine::{catch, in_time, timed_out};

/// Polls for an item's next result. A panic is the item's error.
#[inline]
pub(super) fn poll_next<U>(
    cx: &mut Context<'_>,
    results: Pin<&mut impl Stream<Item = Result<U>>>,
) -> Poll<Result<Option<U>>> {
    catch(|| results.poll_next(cx))?.map(Option::transpose)
}

/// Polls until `poll` is ready, or the attempt has `spent` its `timeout`. Gives the new total.
pub(super) async fn timed<U>(
    timeout: Option<Duration>,
    spent: Duration,
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<Result<Option<U>>>,
) -> (Result<Option<U>>, Duration) {
    let mut timer = AttemptTimer::new(timeout.map(|all| all.saturating_sub(spent)));
    let outcome = poll_fn(|cx| timer.poll(cx, &mut poll)).await;
    let spent = spent + timer.elapsed();
    (in_time(outcome.unwrap_or_else(|| Err(timed_out(timeout))), spent, timeout), spent)
}
