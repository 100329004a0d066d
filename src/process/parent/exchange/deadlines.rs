//! Watching the time of a batch, and of its running item.

use std::time::{Duration, Instant};

use super::{Break, Exchange};
use crate::Result;
use crate::engine::RunTime;
use crate::process::parent::payload::Payload;

/// However short the timeout, a worker may take this long between items on a loaded machine.
const MIN_STUCK: Duration = Duration::from_secs(2);

impl<T: Payload, U: Payload> Exchange<'_, T, U> {
    /// What is left of the running item's time, if it has been seen to run.
    fn time_left(&self) -> Option<Duration> {
        let spent = self.slot.handle.attempt.spent + self.running_since.as_ref()?.elapsed();
        Some(self.slot.handle.timeout()?.saturating_sub(spent))
    }

    /// How long to wait before looking into the mailbox unasked.
    pub(super) fn wait_limit(&mut self) -> Duration {
        let mut wait_limit =
            self.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        if self.slot.handle.rules().timeout.is_some() {
            // While the batch may move on unseen, the item that is running cannot be told.
            if self.worker.items().taken() > self.ended
                && (self.due.is_none() || self.slot.handle.attempt.gave)
            {
                self.running_since.get_or_insert_with(RunTime::start);
            }
            wait_limit = wait_limit
                .min(self.time_left().unwrap_or(self.slot.handle.pool.config.longest_delay));
        }
        wait_limit
    }

    /// The worker has been quiet for a while.
    pub(super) fn look(&mut self) -> Result<(), Break> {
        let is_late = |exchange: &Self| exchange.time_left() == Some(Duration::ZERO);
        if self.due.is_some_and(|due| due <= Instant::now() || is_late(self)) {
            self.due = None;
            // Withdrawn first: whatever is published after the mailbox has been read is then
            // followed by the end of the turn, so no result can lie there unseen.
            let items = self.worker.items().withdraw(1);
            let credit = self.worker.credit().withdraw(0);
            self.absorb()?;
            let items =
                items.saturating_sub(self.ended).max(self.slot.handle.attempt.retried.min(1));
            self.slot.handle.stall(items, credit.saturating_sub(self.given));
        } else {
            self.absorb()?;
        }
        if is_late(self) {
            return Err(Break::TimedOut);
        }
        if self.is_stuck() { Err(Break::Gone) } else { Ok(()) }
    }

    /// Whether the worker hangs between items, where no item's timeout would ever free the step.
    /// If so it can begin no other, and its death costs none.
    fn is_stuck(&mut self) -> bool {
        let between = self.due.is_none() && self.worker.items().taken() == self.ended;
        let Some(timeout) = self.slot.handle.timeout().filter(|_| between) else {
            self.stuck_since = None;
            return false;
        };
        self.stuck_since.get_or_insert_with(RunTime::start).elapsed() > timeout.max(MIN_STUCK)
            && self.worker.items().withdraw(0) == self.ended
    }
}
