//! Keeps a run from filling the nodes of a cluster, which would not recover from that.

use std::time::{Duration, Instant};

use crate::remote::nats::FreeSpace;

/// What a run may store without finding out how much is free.
const UNMEASURED: u64 = 8 << 20;
/// How long a measurement holds: while it only slows the run, and while it stops it.
const VALID_FOR: Duration = Duration::from_secs(30);
const VALID_IF_STOPPED: Duration = Duration::from_secs(1);

pub(super) struct NodeSpace {
    /// What was free, the run's own bytes included, and when.
    known: Option<(FreeSpace, Instant)>,
    wanted: bool,
    measuring: bool,
    failed: Option<Instant>,
}

impl NodeSpace {
    pub(super) fn new(needs_measuring: bool, now: Instant) -> Self {
        let known = (!needs_measuring).then_some((FreeSpace::AMPLE, now));
        Self { known, wanted: false, measuring: false, failed: None }
    }

    /// Whether a run that has `stored` bytes may add `more`. It takes half, or all for one item.
    pub(super) fn admits(&mut self, stored: u64, more: u64, now: Instant) -> bool {
        let (limit, is_outdated) = match self.known {
            None => (UNMEASURED, true),
            Some((free, at)) if stored == 0 => (free.now, now - at > VALID_IF_STOPPED),
            Some((free, at)) => (free.now / 2, now - at > VALID_FOR),
        };
        let may_measure =
            !self.measuring && self.failed.is_none_or(|at| now - at > VALID_IF_STOPPED);
        self.wanted |= stored + more > limit && is_outdated && may_measure;
        stored + more <= limit
    }

    /// Whether a measurement is to begin now.
    pub(super) fn begins_measuring(&mut self) -> bool {
        self.measuring |= self.wanted;
        std::mem::take(&mut self.wanted)
    }

    pub(super) fn failed(&mut self, now: Instant) {
        (self.failed, self.measuring) = (Some(now), false);
    }

    pub(super) fn measured(&mut self, free: FreeSpace, stored: u64, now: Instant) {
        let free = FreeSpace { now: free.now.saturating_add(stored), ..free };
        (self.known, self.measuring) = (Some((free, now)), false);
    }
}
