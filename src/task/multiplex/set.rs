//! A worker's items that are waiting, and which of them have been woken.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use super::cell::{Cell, Judged, judge_plain};
use crate::engine::pool::Pool;
use crate::engine::{Decision, Mutex, Stopped, discard};

/// One place. Whoever polls it has taken it out of the set.
pub(super) struct Entry<T: Send + 'static, U: Send + 'static> {
    pub(super) index: usize,
    pub(super) waker: Waker,
    pub(super) cell: Pin<Box<dyn Cell<T, U>>>,
    /// The item's place in the step's input.
    pub(super) seq: u64,
    /// The item's future, if it has rules to keep. Otherwise that is in the cell.
    pub(super) attempts: Option<Judged<U>>,
}

impl<T: Send + 'static, U: Send + 'static> Entry<T, U> {
    #[inline]
    pub(super) fn poll(&mut self, pool: &Pool<T, U>) -> Poll<Result<Decision<U>, Stopped>> {
        let cx = &mut Context::from_waker(&self.waker);
        let Some(attempts) = &mut self.attempts else {
            return self.cell.as_mut().poll(cx).map(|outcome| judge_plain(pool, self.seq, outcome));
        };
        let polled = pool.context.guard(|| attempts.as_mut().poll(cx))?;
        self.attempts.take_if(|_| polled.is_ready());
        polled
    }
}

enum Place<T: Send + 'static, U: Send + 'static> {
    Free,
    Taken { woken: bool },
    Waiting(Box<Entry<T, U>>),
    Woken,
}

/// Its entries' wakers hold it, so it must be [cleared](Self::clear).
pub(super) struct Set<T: Send + 'static, U: Send + 'static> {
    places: Vec<Place<T, U>>,
    #[allow(clippy::vec_box, reason = "an entry moves in and out at every poll")]
    free: Vec<Box<Entry<T, U>>>,
    woken: VecDeque<Box<Entry<T, U>>>,
    /// Set while the task that polls the set is asleep.
    pub(super) sleeper: Option<Waker>,
}

struct EntryWaker<T: Send + 'static, U: Send + 'static>(Arc<Mutex<Set<T, U>>>, usize);

impl<T: Send + 'static, U: Send + 'static> Wake for EntryWaker<T, U> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut set = self.0.lock();
        let sleeper = if set.wake(self.1) { set.sleeper.take() } else { None };
        drop(set);
        sleeper.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send + 'static, U: Send + 'static> Set<T, U> {
    pub(super) fn new() -> Self {
        Self { places: Vec::new(), free: Vec::new(), woken: VecDeque::new(), sleeper: None }
    }

    /// How many places are in use.
    pub(super) fn running(&self) -> usize {
        self.places.len() - self.free.len()
    }

    pub(super) fn woken(&self) -> usize {
        self.woken.len()
    }

    /// Says whether the entry was waiting.
    fn wake(&mut self, index: usize) -> bool {
        let Some(place) = self.places.get_mut(index) else { return false };
        match std::mem::replace(place, Place::Woken) {
            Place::Waiting(entry) => {
                self.woken.push_back(entry);
                return true;
            }
            Place::Taken { .. } => *place = Place::Taken { woken: true },
            other => *place = other,
        }
        false
    }

    pub(super) fn wake_all(&mut self) {
        (0..self.places.len()).for_each(|index| _ = self.wake(index));
    }

    #[inline]
    pub(super) fn take_woken(&mut self) -> Option<Box<Entry<T, U>>> {
        self.woken
            .pop_front()
            .inspect(|entry| self.places[entry.index] = Place::Taken { woken: false })
    }

    #[inline]
    pub(super) fn take_free(&mut self) -> Option<Box<Entry<T, U>>> {
        self.free.pop().inspect(|entry| self.places[entry.index] = Place::Taken { woken: false })
    }

    /// A new place, which is taken.
    pub(super) fn add(this: &Arc<Mutex<Self>>, cell: Pin<Box<dyn Cell<T, U>>>) -> Box<Entry<T, U>> {
        let mut set = this.lock();
        let index = set.places.len();
        set.places.push(Place::Taken { woken: false });
        let waker = Arc::new(EntryWaker(this.clone(), index)).into();
        Box::new(Entry { index, waker, cell, seq: 0, attempts: None })
    }

    /// Puts back an entry that was taken, with an item that is `waiting` or with none.
    pub(super) fn put(&mut self, entry: Box<Entry<T, U>>, waiting: bool) {
        let place = &mut self.places[entry.index];
        if !waiting {
            *place = Place::Free;
            self.free.push(entry);
        } else if matches!(place, Place::Taken { woken: true }) {
            *place = Place::Woken;
            self.woken.push_back(entry);
        } else {
            *place = Place::Waiting(entry);
        }
    }

    /// Drops every entry that is not taken, with the lock released.
    pub(super) fn clear(this: &Mutex<Self>) {
        let mut set = this.lock();
        set.wake_all();
        let entries = (std::mem::take(&mut set.woken), std::mem::take(&mut set.free));
        let sleeper = set.sleeper.take();
        drop(set);
        drop(sleeper);
        entries.0.into_iter().chain(entries.1).for_each(discard);
    }
}
