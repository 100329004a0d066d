//! When a rate lets the next attempt begin.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::tuning::{LOG_ENTRIES, LONGEST_DELAY, MAX_CATCH_UP_SHARE};

/// At most `n` permits in any `period`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub(crate) n: usize,
    pub(crate) period: Duration,
    /// They are spread over it.
    pub(crate) even: bool,
}

impl Rate {
    /// The share of the period that `permits` have.
    pub(crate) fn time_for(&self, permits: usize) -> Duration {
        let nanos = (self.period.as_nanos() * permits as u128).div_ceil(self.n as u128);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }

    /// How far ahead of an even spread permits may go, to make up for late wake-ups at high rates.
    fn tolerance(&self) -> Duration {
        let catch_up = LONGEST_DELAY.min(self.period / MAX_CATCH_UP_SHARE);
        if self.time_for(1) <= catch_up { catch_up } else { Duration::ZERO }
    }
}

/// The permits that a rate has given out within its period.
#[derive(Debug, Default)]
pub(crate) struct RateLog {
    entries: VecDeque<Entry>,
    total: usize,
    /// When the next permit is due, if they are spread evenly.
    next_due: Option<Instant>,
}

/// Permits that were given close together. They all count as given at the last one's time.
#[derive(Debug)]
struct Entry {
    first: Instant,
    last: Instant,
    permits: usize,
}

impl RateLog {
    /// When `permits`, which are at most `rate.n`, can be given; `None` if they can be now.
    pub(crate) fn available_at(
        &mut self,
        rate: &Rate,
        permits: usize,
        now: Instant,
    ) -> Option<Instant> {
        while let Some(old) = self.entries.pop_front_if(|entry| entry.last + rate.period <= now) {
            self.total -= old.permits;
        }
        let (mut left, mut fits_at) = (self.total, None);
        for entry in &self.entries {
            if permits <= rate.n - left {
                break;
            }
            (left, fits_at) = (left - entry.permits, Some(entry.last + rate.period));
        }
        let spread_at = self.next_due.and_then(|due| due.checked_sub(rate.tolerance()));
        fits_at.max(spread_at).filter(|&at| at > now)
    }

    pub(crate) fn charge(&mut self, rate: &Rate, permits: usize, now: Instant) {
        self.total += permits;
        match self.entries.back_mut() {
            Some(entry) if now < entry.first + rate.period / LOG_ENTRIES => {
                (entry.last, entry.permits) = (entry.last.max(now), entry.permits + permits);
            }
            _ => self.entries.push_back(Entry { first: now, last: now, permits }),
        }
        if rate.even {
            self.next_due =
                Some(self.next_due.map_or(now, |due| due.max(now)) + rate.time_for(permits));
        }
    }

    /// When the log will hold nothing that matters.
    pub(crate) fn expires_at(&self, rate: &Rate) -> Option<Instant> {
        self.entries.back().map(|entry| entry.last + rate.period).max(self.next_due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn simulated_rates_never_pass_their_quota_and_use_nearly_all_of_it() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (n, period) = (rng.usize(1..400), Duration::from_millis(rng.u64(1..5_000)));
            let (rate, heaviest) = (Rate { n, period, even: rng.bool() }, [1, n][rng.usize(..2)]);
            let (mut log, start, mut given) = (RateLog::default(), Instant::now(), Vec::new());
            let mut now = start;
            while now < start + 8 * period {
                let permits = rng.usize(1..=heaviest);
                now = log.available_at(&rate, permits, now).unwrap_or(now);
                assert_eq!(log.available_at(&rate, permits, now), None, "seed {seed}");
                log.charge(&rate, permits, now);
                given.push((now, permits));
                let recent = given.iter().rev().take_while(|(at, _)| *at + period > now);
                assert!(recent.map(|(_, permits)| permits).sum::<usize>() <= n, "seed {seed}");
            }
            assert!(heaviest > 1 || given.len() * 100 >= 8 * n * 95, "seed {seed}");
        }
    }
}
