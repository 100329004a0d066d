//! The rate that a progress bar shows. It reads no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The rate is that of this much of the recent past, or of [`MIN_POINTS`] if those take longer.
const SPAN: Duration = Duration::from_secs(15);
const MIN_POINTS: usize = 8;

/// How many items a second are finished. Those that a checkpoint had stored took no time, and say
/// nothing of the rest, so they stop counting once an item has to run.
#[derive(Default)]
pub(super) struct Rate {
    /// Each time at which the count was seen to have risen, and the count.
    points: VecDeque<(Instant, f64)>,
    leaves_out_stored: bool,
}

impl Rate {
    /// Notes that `done` items are finished, and gives the rate. `stored` is the share of them
    /// that came from a checkpoint, if there are such items and others too.
    pub(super) fn update(&mut self, now: Instant, done: u64, stored: Option<f64>) -> f64 {
        if stored.is_some() != self.leaves_out_stored {
            *self = Self { points: VecDeque::new(), leaves_out_stored: stored.is_some() };
        }
        let count = done as f64 * (1.0 - stored.unwrap_or(0.0));
        if self.points.back().is_none_or(|&(_, last)| count > last) {
            self.points.push_back((now, count));
        }
        while self.points.len() > MIN_POINTS && now - self.points[1].0 > SPAN {
            self.points.pop_front();
        }
        let (since, first) = self.points[0];
        if now > since { (count - first).max(0.0) / (now - since).as_secs_f64() } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate after `ticks` of 60 ms, given what is done and stored at each time in seconds.
    fn rate_after(ticks: u32, at: impl Fn(f64) -> (u64, Option<f64>)) -> f64 {
        let (began, mut rate) = (Instant::now(), Rate::default());
        let times = (0..=ticks).map(|tick| Duration::from_millis(60) * tick);
        times.fold(0.0, |_, time| {
            let (done, stored) = at(time.as_secs_f64());
            rate.update(began + time, done, stored)
        })
    }

    #[test]
    fn stored_items_do_not_count_once_others_run() {
        let rate = rate_after(25, |time| match time - 0.5 {
            ..0.0 => ((time * 4000.0) as u64, None),
            running => {
                let done = 2000 + (running * 20.0) as u64;
                (done, Some(2000.0 / done as f64))
            }
        });
        assert!((18.0..22.0).contains(&rate), "{rate}");
    }

    #[test]
    fn the_rate_follows_a_change_and_holds_between_slow_items() {
        let slowed = rate_after(1000, |time| ((time.min(20.0) * 90.0 + time * 10.0) as u64, None));
        assert!((9.5..10.5).contains(&slowed), "{slowed}");
        let slow = rate_after(10_000, |time| ((time / 40.0) as u64, None));
        assert!((0.02..0.03).contains(&slow), "{slow}");
    }
}
