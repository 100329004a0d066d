//! Hands out trials and takes them back, from any threads.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use super::state::{Config, Last, Next, State};
use crate::Result;
use crate::tune::{Record, Trial};

/// What all handles of a study share.
pub(super) struct Shared {
    pub(super) config: Arc<Config>,
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    pub(super) fn new(config: Arc<Config>, state: State) -> Self {
        Self { config, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and lets those who wait for a trial look again.
    pub(super) fn change<T>(&self, f: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let (result, waiting) = (f(&mut state), std::mem::take(&mut state.waiting));
        drop(state);
        waiting.into_values().for_each(Waker::wake);
        self.changed.notify_all();
        result
    }
}

/// One party's share of a study's trials. Those that it still has out when it is dropped are handed
/// out again.
pub(super) struct Session {
    shared: Arc<Shared>,
    id: u64,
}

impl Session {
    pub(super) fn on(shared: Arc<Shared>) -> Self {
        let id = shared.lock().open_session();
        Self { shared, id }
    }

    /// Blocks while the study is paused.
    pub(super) fn ask(&self) -> Result<Option<Trial>> {
        let mut state = self.shared.lock();
        loop {
            state = match state.next(self.id)? {
                Next::Run(trial) => return Ok(Some(trial)),
                Next::Stop => return Ok(None),
                Next::Wait => {
                    self.shared.changed.wait(state).unwrap_or_else(PoisonError::into_inner)
                }
            };
        }
    }

    /// After `Wait`, `waker` is called when the study changes.
    pub(super) fn try_ask(&self, waker: &Waker) -> Result<Next> {
        let mut state = self.shared.lock();
        let next = state.next(self.id)?;
        if matches!(next, Next::Wait) {
            state.waiting.insert(self.id, waker.clone());
        }
        Ok(next)
    }

    /// Notes a score on the way, and gives the trial's record if it is pruned.
    pub(super) fn report(&self, number: u64, score: f64, last: Last) -> Result<Option<Record>> {
        self.shared.change(|state| state.report(self.id, number, score, last))
    }

    /// Records a score, or why there is none.
    pub(super) fn tell(&self, number: u64, outcome: Result<f64, String>) -> Result<Record> {
        self.shared.change(|state| state.finish(self.id, number, outcome))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.change(|state| state.close_session(self.id));
    }
}
