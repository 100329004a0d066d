//! What the parts of a running `recurse` share. Every change ends by waking whom it calls for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use super::count::Count;
use crate::engine::{Chunk, Mark, Meter, Mutex};
use crate::step::{Cycle, Tracker};

pub(super) struct State<T> {
    pub(super) count: Count,
    /// What the exit has fed back, and the entry has not taken.
    pub(super) fed_back: Chunk<T>,
    pub(super) entry: Option<Waker>,
    /// Only in a nested cycle, whose consumer counts the items that this one has finished.
    pub(super) exit: Option<Waker>,
    batches: Vec<Waker>,
}

pub(super) struct Shared<T> {
    state: Mutex<State<T>>,
    meter: Arc<Meter>,
    pub(super) nested: bool,
}

impl<T> Shared<T> {
    pub(super) fn new(meter: Arc<Meter>, nested: bool) -> Arc<Self> {
        let (fed_back, entry, exit, batches) = Default::default();
        let state = State { count: Count::new(nested), fed_back, entry, exit, batches };
        Arc::new(Self { state: Mutex::new(state), meter, nested })
    }

    pub(super) fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut guard = self.state.lock();
        let before = guard.count.finished();
        let result = change(&mut guard);
        let State { count, fed_back, entry, exit, batches } = &mut *guard;
        self.meter.finished.set(count.finished());
        let entry = entry.take_if(|_| !fed_back.is_empty() || count.is_over());
        let exit = exit.take_if(|_| count.finished() > before);
        let batches = if count.is_stalled() { std::mem::take(batches) } else { Vec::new() };
        drop(guard);
        entry.into_iter().chain(exit).chain(batches).for_each(Waker::wake);
        result
    }
}

impl<T: Send> Tracker for Arc<Shared<T>> {
    fn record(&mut self, marks: &mut VecDeque<Mark>, _: &Waker, _: &mut Vec<u64>) {
        if !marks.is_empty() {
            let ended = marks.iter().filter(|mark| mark.end.is_some()).count();
            let results = marks.iter().map(|mark| mark.results).sum();
            self.edit(|state| state.count.replace(ended, results));
        }
    }
}

impl<T: Send> Cycle for Shared<T> {
    fn is_stalled(&self, before: usize, now: usize, waker: &Waker) -> bool {
        self.edit(|state| {
            state.count.gather(before, now);
            let stalled = state.count.is_stalled();
            if now > 0 && !stalled && !state.batches.iter().any(|old| old.will_wake(waker)) {
                state.batches.push(waker.clone());
            }
            stalled
        })
    }
}
