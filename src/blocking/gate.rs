//! Waiting for a limit or a retry, in a step that only runs while it is pulled.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use futures::task::AtomicWaker;

use crate::Result;
use crate::engine::{Limits, Mutex, Permit, Timer, wake_fn};

/// How long a turn at a limit is kept for a step that is not pulled again.
const CLAIM_WITHIN: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Gate {
    /// The wait before a retry.
    backoff: Option<(Timer, Option<Instant>)>,
    place: Option<Arc<Place>>,
}

/// A place in a limit's queue. The reader may be gone when the turn comes, and other steps must
/// not then wait for it, so an unclaimed turn is given up.
struct Place {
    waiting: Mutex<Option<BoxFuture<'static, Result<Permit>>>>,
    timer: Mutex<Timer>,
    consumer: AtomicWaker,
}

impl Gate {
    pub(super) fn back_off(&mut self, wait: Duration) -> Result<()> {
        if !wait.is_zero() {
            self.backoff = Some((Timer::new()?, Instant::now().checked_add(wait)));
        }
        Ok(())
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        limits: &Limits,
        fresh: bool,
    ) -> Poll<Result<Permit>> {
        if let Some((timer, until)) = &mut self.backoff {
            ready!(timer.poll_until(cx, *until));
            self.backoff = None;
        }
        if limits.is_empty() {
            return Poll::Ready(Ok(Permit::default()));
        }
        let place = match self.place.take() {
            Some(place) => place,
            None => {
                let (waiting, timer) = (Mutex::new(None), Mutex::new(Timer::new()?));
                Arc::new(Place { waiting, timer, consumer: AtomicWaker::new() })
            }
        };
        place.consumer.register(cx.waker());
        let limits = limits.clone();
        let waiting = place.waiting.lock().take();
        let mut waiting =
            waiting.unwrap_or_else(|| async move { limits.acquire(fresh).await }.boxed());
        let polled = waiting.poll_unpin(&mut Context::from_waker(&Place::on_turn(&place)));
        if polled.is_pending() {
            *place.waiting.lock() = Some(waiting);
            self.place = Some(place);
        }
        polled
    }
}

impl Place {
    fn on_turn(this: &Arc<Self>) -> std::task::Waker {
        let (this, again) = (Arc::downgrade(this), Arc::downgrade(this));
        let give_up = wake_fn(move || {
            if let Some(place) = again.upgrade() {
                let waiting = place.waiting.lock().take();
                drop(waiting);
                place.consumer.wake();
            }
        });
        wake_fn(move || {
            if let Some(place) = this.upgrade() {
                place.timer.lock().set(Instant::now() + CLAIM_WITHIN, &give_up);
                place.consumer.wake();
            }
        })
    }
}
