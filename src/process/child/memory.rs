//! `max_memory`: a worker watches its own size.

use std::io;
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::process::sys::worker::{self, PeakMemory};
use crate::process::transport::Notifier;

/// How often a running item is looked at. A process gains a few MiB in that time at most.
const LOOK_EVERY: Duration = Duration::from_millis(4);

/// A look costs a system call, so items that are quicker than this share one.
const MIN_INTERVAL: Duration = Duration::from_micros(100);

pub(super) struct MemoryLimit {
    shared: Arc<Shared>,
    looked: Instant,
}

struct Shared {
    limit: usize,
    peak: PeakMemory,
    notifier: Arc<Notifier>,
    /// An idle worker is not looked at, and so takes no CPU time.
    is_busy: Mutex<bool>,
    became_busy: Condvar,
}

impl MemoryLimit {
    pub(super) fn start(limit: usize, notifier: Arc<Notifier>) -> io::Result<Self> {
        let (is_busy, became_busy) = (Mutex::new(true), Condvar::new());
        let shared =
            Arc::new(Shared { limit, peak: PeakMemory::new(), notifier, is_busy, became_busy });
        let theirs = shared.clone();
        worker::spawn_helper("pipeln-memory", move || {
            loop {
                let is_busy = theirs.is_busy.lock().unwrap_or_else(PoisonError::into_inner);
                drop(theirs.became_busy.wait_while(is_busy, |is_busy| !*is_busy));
                std::thread::sleep(LOOK_EVERY);
                theirs.enforce();
            }
        })?;
        Ok(Self { shared, looked: Instant::now() })
    }

    pub(super) fn set_busy(&self, is_busy: bool) {
        *self.shared.is_busy.lock().unwrap_or_else(PoisonError::into_inner) = is_busy;
        if is_busy {
            self.shared.became_busy.notify_one();
        }
    }

    /// For when the user's code has returned, so that the blame does not fall on the next item.
    #[inline]
    pub(super) fn enforce(&mut self) {
        let now = Instant::now();
        if now - self.looked >= MIN_INTERVAL {
            self.looked = now;
            self.shared.enforce();
        }
    }
}

impl Shared {
    fn enforce(&self) {
        if let Some(peak) = self.peak.above(self.limit) {
            self.notifier.mailbox().header().excess_memory.store(peak, Release);
            worker::kill_self();
        }
    }
}
