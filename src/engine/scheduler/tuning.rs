//! Every guess that the scheduler makes, with its reason. `benches/peers` is the evidence.

use std::time::Duration;

/// The most items that move in one pull or batch. Past this, the lock costs nothing worth saving.
pub(crate) const MAX_CHUNK: usize = 4096;
/// A batch of more bytes than this has left the core's cache before the next step reads it.
pub(super) const MAX_BATCH_BYTES: usize = 64 << 10;
/// How long a batch should take: a hundred times the visits to the pools of joined steps, and far
/// from overdue.
pub(crate) const BATCH_TIME: Duration = Duration::from_micros(500);
/// The longest that a wake-up is put off, or an item hides in a batch behind a slow one.
pub(crate) const LONGEST_DELAY: Duration = Duration::from_millis(2);
/// A tick may come after this share of its delay, so that a pipeline's steps wake the timer thread
/// together. Each of its wake-ups takes a core from a worker.
pub(super) const EARLY_TICK_SHARE: u32 = 2;
/// Work that takes this long an item gains nothing from batching.
pub(crate) const SLOW: Duration = Duration::from_millis(1);
/// A thread's item that is quicker than this cannot have slept, so more workers than cores do not
/// help it.
pub(crate) const COMPUTING: Duration = Duration::from_micros(2);
/// Steps are joined while an item takes less than this in all of them together. Handing it from
/// thread to thread costs a few tenths of a microsecond, which a slower one does not notice, and
/// a slower one may be asleep.
pub(super) const JOIN_BELOW: Duration = Duration::from_micros(20);
/// A worker waits for a later step's place until nothing has moved there for this long: a few
/// time slices, which that step's consumer may have lost to another thread.
pub(super) const LOAN_PATIENCE: Duration = Duration::from_millis(10);
/// A window or a batch grows at most this many times over at once, in case the next items differ.
pub(super) const GROWTH: usize = 4;

/// How much of the flow a window holds: enough to ride out a few missed wake-ups.
pub(super) const HORIZON: Duration = Duration::from_millis(6);
/// If that is less than this many times the smallest window, each item takes its worker about a
/// millisecond. Such items lose nothing to a wake-up, and may be large.
pub(super) const SLOW_FLOORS: usize = 3;
/// The flow has slowed if no more than this share of a window passes in this time, which is longer
/// than results are left to gather.
pub(super) const SLOWDOWN_SHARE: usize = 16;
pub(super) const SLOWDOWN_TIME: Duration = Duration::from_millis(3);
/// Filling the steps downstream looks like a fast flow, so a window earns one place for this many
/// items that have passed.
pub(super) const PASSES_PER_PLACE: usize = 8;
/// The deepest window, in items and in their `size_of`. Deeper ones only miss the cache more.
pub(super) const MAX_WINDOW: usize = 16_384;
pub(super) const MAX_WINDOW_BYTES: usize = 1 << 20;
/// Up to this many workers have an item waiting each. Many workers seldom finish at once, so
/// beyond it one in [`SPARE_SHARE`] has.
pub(super) const SPARE_ITEMS: usize = 32;
pub(super) const SPARE_SHARE: usize = 4;
/// Read-ahead takes this share of a window at most, so the workers go on while it is used up.
pub(super) const READ_AHEAD_SHARE: usize = 4;

/// The memory that a step may fill with items that are held back, its window included.
pub(crate) const HELD_BACK_BYTES: usize = 32 << 20;
/// Less growth than this may be stacks and the allocator's own, and says nothing of the items.
pub(super) const SIGNIFICANT_BYTES: usize = 4 << 20;
/// Reading the resident size takes about 15 µs, and fresh memory fills at a few MiB a millisecond.
pub(super) const MEASURE_EVERY: Duration = Duration::from_millis(1);
/// It cannot be read while the program is out of descriptors.
pub(super) const MEASURE_RETRY: Duration = Duration::from_millis(100);
/// Results that may wait for their turn, for each worker: enough to keep all of them busy behind
/// an item that takes this many times as long as the rest.
pub(super) const EARLY_PER_WORKER: usize = 256;
/// How many items may wait for their key under `limit_by`, as its documentation promises.
pub(super) const WAITING_FOR_KEY: usize = 10_000;

/// A pull is worth its cost when this share of the window is free.
pub(super) const FEED_SHARE: usize = 4;
/// A pull is worth its cost for this many items, however deep the window.
pub(super) const FEED_ENOUGH: usize = 1024;
/// A window holds this many batches for each core: one running, one waiting, one being read.
pub(super) const BATCHES_PER_CORE: usize = 3;
/// The consumer of quick items is woken when this share of the window has gathered.
pub(super) const GATHER_SHARE: usize = 3;
/// Each woken worker wakes the next, so only this many need be on their way at once.
pub(super) const MAX_NOTIFIED: usize = 4;
/// In order, later items of a `flat_map` leave this share of the window to the oldest.
pub(super) const OLDEST_SHARE: usize = 4;
/// Each worker of a `flat_map` may have this many grants of credit in the window.
pub(super) const GRANTS_PER_WORKER: usize = 2;
/// More workers than this mean "no limit". Windows and keys then go by [`NOMINAL_WORKERS`].
pub(super) const UNLIMITED_WORKERS: usize = 10_240;
pub(super) const NOMINAL_WORKERS: usize = 1024;

/// A rate remembers its period in this many entries at most, and loses that share of its permits.
pub(super) const LOG_ENTRIES: u32 = 256;
/// A rate catches up on late wake-ups by this share of its period at most, so it stays even.
pub(super) const MAX_CATCH_UP_SHARE: u32 = 16;

/// A task that keeps computing lets the runtime's other tasks, timers and I/O in after this long.
pub(crate) const TASK_TURN: Duration = Duration::from_micros(500);
/// While a task is being polled, the runtime's sleeping threads are woken this often. They seldom
/// miss any work, so it is longer than a tick.
pub(crate) const LONG_POLL: Duration = Duration::from_millis(5);
/// A task's turn ends between batches, so those are shorter.
pub(crate) const TASK_BATCH_TIME: Duration = Duration::from_micros(250);
/// A multiplexing worker takes this many times the items that last ended without waiting, so few
/// have to be given back when they begin to wait.
pub(crate) const PASSING_GROWTH: usize = 4;
