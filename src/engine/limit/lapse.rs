//! A wait for a permit that may not be polled again when its turn comes: that of a `sync` step,
//! whose reader may be away, or of a key whose step has no worker free.
//!
//! Other steps must not wait for it then, so a turn that is not used in time is given up.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;

use super::permit::Permit;
use crate::Result;
use crate::engine::clock::Clock;
use crate::engine::lock::{Mutex, wake_fn};
use crate::engine::timer::Timer;

/// Long enough for a thread to wake on a busy machine.
const USE_WITHIN: Duration = Duration::from_millis(20);
/// A paused clock jumps while the timer thread has the permit, so there it only ends a deadlock.
const USE_WITHIN_IF_PAUSED: Duration = Duration::from_secs(2);

pub(crate) struct Lapsing {
    shared: Arc<Shared>,
    on_turn: Waker,
}

struct Shared {
    /// `None` while it is being polled.
    permit: Mutex<Option<Permit>>,
    timer: Mutex<Timer>,
    owner: AtomicWaker,
}

impl Lapsing {
    pub(crate) fn new(clock: Clock) -> Result<Self> {
        let use_within = if clock.is_paused() { USE_WITHIN_IF_PAUSED } else { USE_WITHIN };
        let (permit, timer) = (Mutex::new(None), Mutex::new(Timer::new()?));
        let shared = Arc::new(Shared { permit, timer, owner: AtomicWaker::new() });
        let give_up = on_wake(Arc::downgrade(&shared), |shared| {
            let permit = shared.permit.lock().take();
            if let Some(mut permit) = permit {
                permit.release();
                *shared.permit.lock() = Some(permit);
            }
        });
        let on_turn = on_wake(Arc::downgrade(&shared), move |shared| {
            shared.timer.lock().set(Instant::now() + use_within, &give_up);
        });
        Ok(Self { shared, on_turn })
    }

    /// Leaves `permit` here while `poll` is pending, and puts it back before each later call.
    pub(crate) fn poll<R>(
        &self,
        cx: &mut Context<'_>,
        permit: &mut Permit,
        poll: impl FnOnce(&mut Context<'_>, &mut Permit) -> Poll<R>,
    ) -> Poll<R> {
        self.shared.owner.register(cx.waker());
        self.shared.timer.lock().cancel();
        let waiting = self.shared.permit.lock().take();
        match waiting {
            Some(waiting) => *permit = waiting,
            // It is being given up, and the owner is woken after that.
            None if permit.is_empty() => return Poll::Pending,
            None => {}
        }
        let polled = poll(&mut Context::from_waker(&self.on_turn), permit);
        if polled.is_pending() {
            *self.shared.permit.lock() = Some(std::mem::take(permit));
        }
        polled
    }
}

fn on_wake(shared: Weak<Shared>, act: impl Fn(&Shared) + Send + Sync + 'static) -> Waker {
    wake_fn(move || {
        if let Some(shared) = shared.upgrade() {
            act(&shared);
            shared.owner.wake();
        }
    })
}
