//! What a scheduler is told of its step, once.

use std::time::Duration;

use super::tuning::{BATCH_TIME, COMPUTING, LONGEST_DELAY};

/// What a pool must know of its kind and verb.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KindConfig {
    /// An item may give more than one result.
    pub(crate) flat: bool,
    pub(crate) has_on_done: bool,
    /// Spawn workers only when there is work for them.
    pub(crate) lazy: bool,
    /// There is a worker for each core at most, and each runs its share of `workers` at once.
    pub(crate) multiplexed: bool,
    /// A worker takes one item at a time.
    pub(crate) unbatched: bool,
    /// How long a batch should take, and when it is overdue.
    pub(crate) batch_time: Duration,
    pub(crate) longest_delay: Duration,
    /// Whether a tick may reclaim an overdue batch; if not, the worker gives it back itself.
    pub(crate) reclaimable: bool,
    /// How many workers can compute at once.
    pub(crate) cores: usize,
    /// Items quicker than this are taken to be computing, so more workers than cores do not help.
    pub(crate) computing_below: Duration,
}

impl KindConfig {
    /// For workers that are threads of this process.
    pub(crate) fn threads(cores: usize, flat: bool, has_on_done: bool) -> Self {
        Self {
            flat,
            has_on_done,
            lazy: false,
            multiplexed: false,
            unbatched: false,
            batch_time: BATCH_TIME,
            longest_delay: LONGEST_DELAY,
            reclaimable: true,
            cores,
            computing_below: COMPUTING,
        }
    }
}

/// Which worker may take which item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Routing {
    /// Any worker takes the oldest.
    Oldest,
    /// `key_by`: an item's key picks its worker.
    ToWorker,
    /// `limit_by`: any worker takes the oldest whose key has a permit.
    ByPermit,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub(crate) kind: KindConfig,
    /// How many items run at once, at first and at most.
    pub(crate) workers: usize,
    pub(crate) max_workers: usize,
    pub(crate) maxsize: Option<usize>,
    pub(crate) ordered: bool,
    /// The consumer hears of each item's end, which holds the item's place until then.
    pub(crate) traced: bool,
    pub(crate) routing: Routing,
    /// Upstream makes its items on the thread that pulls, so each worker should pull its own.
    pub(crate) pulls_batches: bool,
    /// The `size_of` an item and of a result.
    pub(crate) item_bytes: usize,
    pub(crate) result_bytes: usize,
}
