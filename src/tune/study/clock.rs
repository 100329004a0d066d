//! How long a study has run.

use std::time::{Duration, Instant};

pub(super) struct Clock {
    before: Duration,
    running_since: Option<Instant>,
}

impl Clock {
    pub(super) fn stopped_at(time: Duration) -> Self {
        Self { before: time, running_since: None }
    }

    pub(super) fn now(&self) -> Duration {
        self.before.saturating_add(self.running_since.map_or(Duration::ZERO, |t| t.elapsed()))
    }

    pub(super) fn start(&mut self) {
        self.running_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn stop(&mut self) {
        *self = Self::stopped_at(self.now());
    }
}
