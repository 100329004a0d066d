//! The lock around a step's [`State`]. Every change ends by waking whoever the state calls for.
//!
//! Neither the user's code, nor a waker, nor SQLite runs under the lock.

use std::sync::{Arc, PoisonError};
use std::task::Waker;
use std::time::Instant;

#[cfg(all(test, pipeln_loom))]
use loom::sync::Condvar;
#[cfg(not(all(test, pipeln_loom)))]
use std::sync::Condvar;

use super::state::State;
use super::store::Location;
use crate::engine::pool::StepOptions;
use crate::engine::{Attempt, Mutex, Rules, StepContext, Stopped, discard, wake_fn};
use crate::{Error, Result};

/// The threads that wait on the state.
#[derive(Clone, Copy)]
pub(super) enum Thread {
    Lookup,
    Collector,
    Writer,
}

type Condition<T> = fn(&State<T>) -> bool;

struct Guarded<T> {
    state: State<T>,
    /// What each [`Thread`] that is asleep waits for.
    awaited: [Option<Condition<T>>; 3],
}

/// All that a waker can reach. It holds nothing of the user's once [`Shared`] is gone, so a waker
/// that is the last to let go of it runs no `Drop` of theirs.
struct Lock<T> {
    guarded: Mutex<Guarded<T>>,
    changed: [Condvar; 3],
}

impl<T> Lock<T> {
    fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut guarded = self.guarded.lock();
        let Guarded { state, awaited } = &mut *guarded;
        let result = change(state);
        let due = awaited.each_mut().map(|awaited| awaited.take_if(|holds| holds(state)).is_some());
        let (work, consumer) = (state.work_is_due(), state.consumer_is_due());
        let wakers = [state.work.take_if(|_| work), state.consumer.take_if(|_| consumer)];
        drop(guarded);
        self.changed.iter().zip(due).filter(|(_, due)| *due).for_each(|(its, _)| its.notify_one());
        wakers.into_iter().flatten().for_each(Waker::wake);
        result
    }
}

pub(super) struct Shared<T> {
    pub(super) context: StepContext,
    pub(super) location: Arc<Location>,
    pub(super) rules: Rules<T>,
    /// Whether the consumer hears of each item's end.
    traced: bool,
    lock: Arc<Lock<T>>,
    closing: Mutex<()>,
}

impl<T: Send + 'static> Shared<T> {
    pub(super) fn new(
        context: StepContext,
        location: Arc<Location>,
        options: &StepOptions<T>,
        on_demand: bool,
    ) -> Arc<Self> {
        let state = State::new(options, on_demand, context.env.may_drain);
        let guarded = Mutex::new(Guarded { state, awaited: [None; 3] });
        let lock = Arc::new(Lock { guarded, changed: std::array::from_fn(|_| Condvar::new()) });
        let (rules, traced, closing) = (options.rules.clone(), options.traced, Mutex::new(()));
        let shared = Arc::new(Self { context, location, rules, traced, lock, closing });
        shared.context.scope.on_stop(shared.waker(|state| state.closed = true));
        shared
    }

    pub(super) fn waker(&self, change: fn(&mut State<T>)) -> Waker {
        let lock = Arc::downgrade(&self.lock);
        wake_fn(move || lock.upgrade().into_iter().for_each(|lock| lock.edit(change)))
    }
}

impl<T> Shared<T> {
    pub(super) fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        self.lock.edit(change)
    }

    /// Blocks until `holds`, or until the deadline if there is one.
    pub(super) fn wait(&self, thread: Thread, holds: Condition<T>, deadline: Option<Instant>) {
        let (mut guarded, changed) =
            (self.lock.guarded.lock(), &self.lock.changed[thread as usize]);
        while !holds(&guarded.state) && deadline.is_none_or(|at| Instant::now() < at) {
            guarded.awaited[thread as usize] = Some(holds);
            guarded = match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
                Some(left) => {
                    changed.wait_timeout(guarded, left).unwrap_or_else(PoisonError::into_inner).0
                }
                None => changed.wait(guarded).unwrap_or_else(PoisonError::into_inner),
            };
        }
        guarded.awaited[thread as usize] = None;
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
        let dropped = attempt.fail(&self.rules, &self.context, error)?;
        Ok(dropped.expect("an attempt that has given is not retried"))
    }

    /// The end of an item, as far as the consumer wants to know.
    pub(super) fn end(&self, error: Option<Error>) -> Result<(), Error> {
        match error {
            Some(error) if self.traced => Err(error),
            unwanted => {
                discard(unwanted);
                Ok(())
            }
        }
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        let leftovers = self.edit(State::take_leftovers);
        discard(leftovers);
    }
}
