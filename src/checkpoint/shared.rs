//! The lock around a step's [`State`]. Every change ends by waking whoever the state calls for.
//!
//! Neither the user's code, nor a waker, nor SQLite runs under the lock.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Instant;

use super::state::State;
use super::store::Location;
use crate::engine::{Attempt, Decision, Rules, StepContext, Stopped, wake_fn};
use crate::{Error, Result};

/// The threads that wait on the state.
#[derive(Clone, Copy)]
pub(super) enum Sleeper {
    Finder,
    Gatherer,
    Writer,
}

type Condition<T> = fn(&State<T>) -> bool;

struct Guarded<T> {
    state: State<T>,
    /// What each [`Sleeper`] that is asleep waits for.
    awaited: [Option<Condition<T>>; 3],
}

pub(super) struct Shared<T> {
    pub(super) context: StepContext,
    pub(super) location: Arc<Location>,
    pub(super) rules: Rules<T>,
    guarded: Mutex<Guarded<T>>,
    bells: [Condvar; 3],
    closing: Mutex<()>,
}

impl<T: Send + 'static> Shared<T> {
    pub(super) fn new(
        context: StepContext,
        location: Arc<Location>,
        rules: Rules<T>,
        state: State<T>,
    ) -> Arc<Self> {
        let guarded = Mutex::new(Guarded { state, awaited: [None; 3] });
        let (bells, closing) = Default::default();
        let shared = Arc::new(Self { context, location, rules, guarded, bells, closing });
        shared.context.scope.on_stop(shared.waker(|state| state.closed = true));
        shared
    }

    pub(super) fn waker(self: &Arc<Self>, change: fn(&mut State<T>)) -> Waker {
        let shared = Arc::downgrade(self);
        wake_fn(move || shared.upgrade().into_iter().for_each(|shared| shared.edit(change)))
    }
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, Guarded<T>> {
        self.guarded.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut guarded = self.lock();
        let Guarded { state, awaited } = &mut *guarded;
        let result = change(state);
        let due = awaited.each_mut().map(|awaited| awaited.take_if(|holds| holds(state)).is_some());
        let (taker, consumer) = (state.taker_is_due(), state.consumer_is_due());
        let wakers = [state.taker.take_if(|_| taker), state.consumer.take_if(|_| consumer)];
        drop(guarded);
        self.bells.iter().zip(due).filter(|(_, due)| *due).for_each(|(bell, _)| bell.notify_one());
        wakers.into_iter().flatten().for_each(Waker::wake);
        result
    }

    /// Blocks until `holds`, or until the deadline if there is one.
    pub(super) fn wait(&self, sleeper: Sleeper, holds: Condition<T>, deadline: Option<Instant>) {
        let (mut guarded, bell) = (self.lock(), &self.bells[sleeper as usize]);
        while !holds(&guarded.state) && deadline.is_none_or(|at| Instant::now() < at) {
            guarded.awaited[sleeper as usize] = Some(holds);
            guarded = match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
                Some(left) => {
                    bell.wait_timeout(guarded, left).unwrap_or_else(PoisonError::into_inner).0
                }
                None => bell.wait(guarded).unwrap_or_else(PoisonError::into_inner),
            };
        }
        guarded.awaited[sleeper as usize] = None;
    }

    /// Closes a connection. The last one to close folds the log into the file, and two that
    /// closed at once would each leave that to the other.
    pub(super) fn disconnect(&self, connection: impl Sized) {
        let alone = self.closing.lock();
        drop(connection);
        drop(alone);
        self.edit(|state| state.connections -= 1);
    }

    /// Applies the step's options to an item that cannot be hashed or stored. Gives the error for
    /// which it is dropped.
    pub(super) fn reject(&self, error: Error, attempt: &mut Attempt<T>) -> Result<Error, Stopped> {
        // Another attempt would fail in the same way.
        attempt.gave = true;
        match self.rules.judge(&self.context, error, attempt)? {
            Decision::Drop(error) => Ok(error),
            Decision::Retry(..) => unreachable!("an attempt that has given is not retried"),
        }
    }
}
