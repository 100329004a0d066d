//! What must hold after every event. They go by the world's own records, not the scheduler's.

use std::time::Duration;

use super::loans::Borrower;
use super::world::{Phase, Place, Sleeper, Worker, World};
use crate::engine::scheduler::Routing;

/// Two find a batch overdue, two measure the memory of the two windows, one ends a borrower's
/// wait, and one finds nothing.
const MAX_IDLE_TICKS: usize = 6;

impl World {
    /// `ticks` have passed in a row, with no other event.
    pub(super) fn check(&mut self, ticks: usize) {
        assert!(ticks <= MAX_IDLE_TICKS, "idle: the pool keeps ticking");
        if self.stopped {
            return;
        }
        self.check_bounds();
        self.check_delay();
        if self.tick_at.is_none() {
            self.check_batches();
            self.check_workers();
            self.check_input();
            let waits = self.borrowers.contains(&Borrower::Waiting);
            assert!(!waits, "progress: a borrower waits, with no deadline");
        }
        self.check_credit();
    }

    fn unread(&self) -> usize {
        self.ready.len() + self.read_ahead
    }

    /// The items that have a place in the window.
    fn held(&self) -> usize {
        let config = self.case.config;
        let inherited = if config.kind.flat || config.traced { 0 } else { self.unread() };
        self.admitted - self.released + inherited
    }

    fn check_bounds(&self) {
        let config = self.case.config;
        let running: usize = self.workers.iter().map(|worker| worker.running.len()).sum();
        let running = running + self.lent_places();
        assert!(running <= config.max_workers, "bounds: {running} items run at once");
        if !self.scheduler.is_done() {
            assert_eq!(
                self.scheduler.occupancy().held,
                self.held(),
                "one place: the counts differ"
            );
        }
        if let Some(maxsize) = config.maxsize {
            let (most, held) = (maxsize + config.max_workers, self.held());
            assert!(held <= most, "bounds: it holds {held} items");
            // The oldest item may always make a result, even after `autoscale` has shrunk the window.
            let slack = usize::from(config.workers < config.max_workers);
            let results = self.unread_results + self.read_ahead;
            assert!(results <= most + slack, "bounds: it holds {results} results");
        }
    }

    /// A result that is due reaches a waiting reader within two ticks.
    fn check_delay(&mut self) {
        let Sleeper::AsleepSince(_) = self.reader else { return };
        let (config, delay) = (self.case.config, self.case.config.kind.longest_delay);
        let is_due = |&(seq, results, _): &(u64, usize, bool)| {
            results > 0 && (!config.ordered || seq as usize == self.next.0)
        };
        // Any other worker hands in its results by itself.
        let watched = |worker: &&Worker| config.kind.reclaimable && worker.phase == Phase::Working;
        let in_batch =
            self.workers.iter().filter(watched).any(|worker| worker.output.iter().any(is_due));
        if in_batch || !self.ready.is_empty() {
            let waited = self.now - *self.due_since.get_or_insert(self.now);
            assert!(
                waited <= 2 * (delay + self.case.wake_up),
                "delay: a result has waited {waited:?}"
            );
            assert!(
                self.tick_at.is_some(),
                "progress: a result is due, and nothing will wake the reader"
            );
        }
    }

    fn check_batches(&self) {
        let hides =
            |worker: &Worker| worker.phase == Phase::Working && !worker.unstarted.is_empty();
        let hidden = self.case.config.kind.reclaimable && self.workers.iter().any(hides);
        assert!(!hidden, "progress: items are behind a running one, with no deadline");
    }

    /// Whether a worker is about to visit the pool.
    fn is_coming(worker: &Worker) -> bool {
        worker.phase == Phase::Away || worker.phase == Phase::Idle && worker.woken
    }

    fn has_free_place(&self, slot: usize) -> bool {
        let free = |worker: &Worker| {
            matches!(worker.phase, Phase::Idle | Phase::Vacant)
                && worker.running.len() < self.scheduler.places(slot)
        };
        // A lazy pool fills the first vacant slot, once its last worker has left.
        self.workers.get(slot).map_or(self.scheduler.places(slot) > 0, free)
    }

    /// An item that could begin has a worker on the way.
    fn check_workers(&self) {
        let config = self.case.config;
        let could_begin = |seq: u64| {
            let has_room = config.kind.flat
                || self.unread() == 0 && (!config.ordered || seq as usize == self.next.0);
            let key = self.keys[self.item(seq).key as usize];
            let has_permit = config.routing != Routing::ByPermit
                || key == (0, false) && self.keys_on_the_way == 0;
            has_room && has_permit
        };
        let Some(&seq) = self.queued.first().filter(|&&seq| could_begin(seq)) else { return };
        let stranded = if config.routing == Routing::ToWorker {
            let slot = self.item(seq).key as usize % config.workers;
            self.has_free_place(slot) && !Self::is_coming(&self.workers[slot])
        } else {
            let working = self.workers.iter().filter(|worker| worker.phase == Phase::Working);
            let lent = self.lent_places();
            (lent == 0 || working.count() + lent < config.workers)
                && (0..=self.workers.len()).any(|slot| self.has_free_place(slot))
                && !self.workers.iter().any(Self::is_coming)
        };
        assert!(!stranded, "progress: item {seq} could begin, and no worker is woken");
    }

    /// An item that upstream has, and the pool has room for, is being pulled.
    fn check_input(&self) {
        let arrived =
            self.pullable().next().is_some_and(|seq| self.case.items[seq].arrives <= self.now);
        let wanted =
            self.queued.is_empty() && self.held() < self.scheduler.target() && self.read_ahead == 0;
        let covered = self.pulling.is_some()
            || self.is_input_ready_coming()
            || self.feeder == Sleeper::Awake
            || self.reader == Sleeper::Awake;
        let coming = self.workers.iter().any(Self::is_coming);
        assert!(!(arrived && wanted) || covered || coming, "progress: nobody is woken to pull");
    }

    /// The worker that the reader waits for has credit.
    fn check_credit(&self) {
        let config = self.case.config;
        let starved = |worker: &Worker| {
            let needed = || {
                if config.ordered {
                    worker.running[0] as usize == self.next.0 && config.maxsize.is_none()
                } else {
                    self.unread_results == 0 && self.workers.iter().all(|other| other.credit == 0)
                }
            };
            worker.phase == Phase::AwaitingCredit && !worker.woken && needed()
        };
        let waits = matches!(self.reader, Sleeper::AsleepSince(_)) && self.ready.is_empty();
        assert!(
            !(waits && self.workers.iter().any(starved)),
            "progress: a worker could have credit"
        );
    }

    /// Once nothing is left to happen.
    pub(super) fn check_end(&self) -> Duration {
        assert_eq!(
            (self.reader, self.feeder),
            (Sleeper::Ended, Sleeper::Ended),
            "hang: reader and feeder"
        );
        assert!(
            self.workers.iter().all(|worker| worker.phase == Phase::Vacant),
            "hang: a worker is left"
        );
        assert!(self.last_workers <= 1, "{} workers were the last", self.last_workers);
        for (seq, progress) in self.items.iter().enumerate().filter(|_| !self.stopped) {
            let whole = progress.made == self.case.items[seq].results || progress.cancelled;
            assert!(
                progress.place == Place::Collected && whole && progress.read == progress.made,
                "lost: item {seq}: {progress:?}"
            );
        }
        self.ended_at
    }
}
