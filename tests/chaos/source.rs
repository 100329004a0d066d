//! Where a run's items come from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::Scope;
use std::time::Duration;

use fastrand::Rng;
use futures::{StreamExt, stream};
use pipeln::prelude::*;

use crate::common::ms;
use crate::ledger::Due;

#[derive(Clone, Copy, Debug)]
enum Sort {
    Range,
    Iterator,
    Stream,
    Channel(usize),
}

/// A pause before one item, which is long enough for every window to shrink and timer to stop.
#[derive(Clone, Copy, Debug)]
pub struct Lull(Option<(u64, Duration)>);

impl Lull {
    pub fn random(rng: &mut Rng, items: u64) -> Self {
        Self((rng.u8(..3) == 0).then(|| (rng.u64(..=items), ms(rng.u64(13..150)))))
    }

    /// Gives the wait before each item in turn.
    pub fn before_each(self) -> impl FnMut() -> Duration + Send + 'static {
        let mut places = 0..;
        move || {
            let place = places.next();
            self.0.filter(|(at, _)| place == Some(*at)).map_or(Duration::ZERO, |(_, wait)| wait)
        }
    }
}

pub async fn after<T>(wait: Duration, value: T) -> T {
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    value
}

#[derive(Debug)]
pub struct Source {
    lull: Lull,
    sort: Sort,
    ids: std::ops::Range<u64>,
    /// How many items have been read from it, or sent to it.
    given: Arc<AtomicU64>,
}

impl Source {
    pub fn random(rng: &mut Rng, ids: std::ops::Range<u64>, drained: bool) -> Self {
        let sorts = [Sort::Range, Sort::Iterator, Sort::Stream, Sort::Channel(1 << rng.u8(..9))];
        // A range does not say how far it was read.
        let sort = sorts[rng.usize(usize::from(drained)..4)];
        Self { sort, lull: Lull::random(rng, ids.end - ids.start), ids, given: Arc::default() }
    }

    pub fn open<'a>(&self, threads: &'a Scope<'a, '_>) -> Stage<u64> {
        let (ids, given) = (self.ids.clone(), self.given.clone());
        let count = move || _ = given.fetch_add(1, SeqCst);
        let mut lulls = self.lull.before_each();
        match self.sort {
            Sort::Range => pipeln::from_iter(ids),
            Sort::Iterator => {
                let ids = ids.inspect(move |_| std::thread::sleep(lulls()));
                pipeln::from_iter(ids.inspect(move |_| count()))
            }
            Sort::Stream => {
                let ids = stream::iter(ids).then(move |id| after(lulls(), id));
                ids.inspect(move |_| count()).into_stage()
            }
            Sort::Channel(capacity) => {
                let (sender, stage) = pipeln::channel(capacity);
                threads.spawn(move || {
                    let mut ids = ids.inspect(|_| std::thread::sleep(lulls()));
                    ids.try_for_each(|id| sender.blocking_send(id).map(|()| count()))
                });
                stage
            }
        }
    }

    pub fn due(&self, drained: bool) -> impl Iterator<Item = Due> {
        let (first, given) = (self.ids.start, self.given.load(SeqCst));
        let owed = match self.sort {
            _ if !drained => u64::MAX,
            // The last may have been on its way for longer than a drain waits.
            Sort::Iterator => given.saturating_sub(1),
            _ => given,
        };
        self.ids.clone().map(move |id| Due { id, certain: id - first < owed, lane: first })
    }
}
