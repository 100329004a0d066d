//! Who must be woken, given a pool's state.
//!
//! A wake-up costs as much as a thousand cheap items. While items are quick, one that can wait
//! is put off until enough has gathered; the tick then bounds the wait.

use std::task::Waker;
use std::time::Instant;

use super::state::{Doing, SharedDesk, State};

/// Each woken worker wakes the next, so only this many need be on their way at once.
const MAX_CALLED: usize = 4;

/// What is left to do once the lock is released.
pub(super) struct Wakes<T, U> {
    pub(super) wakers: Vec<Waker>,
    pub(super) hires: Vec<(usize, SharedDesk<T, U>)>,
}

impl<T, U> State<T, U> {
    pub(super) fn rouse(&mut self, now: Instant, tick: &Waker) -> Wakes<T, U> {
        let mut hires = Vec::new();
        if !self.stopped {
            self.window.adapt(now);
            if self.config.flat {
                self.result_window.adapt(now);
                self.rouse_held_up();
            }
            if std::mem::take(&mut self.hiring) {
                (0..self.target).for_each(|index| self.hire(index, Doing::Away, now, &mut hires));
            }
            let put_off = self.rouse_workers(now, &mut hires) | self.rouse_consumer();
            if (put_off || !self.loaded.is_empty()) && !std::mem::replace(&mut self.ticking, true) {
                let at = now + self.config.longest_delay;
                self.timer.iter_mut().for_each(|timer| timer.set(at, tick));
            }
        }
        Wakes { wakers: std::mem::take(&mut self.to_wake), hires }
    }

    /// Wakes a worker if it is idle.
    pub(super) fn call(&mut self, index: usize) {
        if self.seats[index].doing == Doing::Idle {
            self.set(index, Doing::Called);
            self.to_wake.extend(self.seats[index].waker.clone());
        }
    }

    /// Wakes the worker that was busy last, as its caches are the warmest.
    fn call_any(&mut self) -> bool {
        while let Some(index) = self.idle.pop() {
            self.seats[index].listed_idle = false;
            if self.seats[index].doing == Doing::Idle {
                self.call(index);
                return true;
            }
        }
        false
    }

    fn hire(
        &mut self,
        index: usize,
        doing: Doing,
        now: Instant,
        hires: &mut Vec<(usize, SharedDesk<T, U>)>,
    ) {
        if index == self.seats.len() {
            self.add_seat(now);
            self.fit_windows();
        }
        if self.seats[index].doing == Doing::Vacant {
            self.set(index, doing);
            self.seats[index].starting = true;
            self.active += 1;
            hires.push((index, self.seats[index].desk.clone()));
        }
    }

    fn vacancy(&self) -> Option<usize> {
        let first = match self.count(Doing::Vacant) {
            0 => Some(self.seats.len()),
            _ => self.seats.iter().position(|seat| seat.doing == Doing::Vacant),
        };
        first.filter(|&index| self.config.lazy && index < self.target)
    }

    pub(super) fn is_slow(&self) -> bool {
        self.pace.is_slow() && (!self.config.flat || self.result_pace.is_slow())
    }

    /// Says whether something was put off.
    fn rouse_workers(&mut self, now: Instant, hires: &mut Vec<(usize, SharedDesk<T, U>)>) -> bool {
        if self.input_ended {
            self.to_wake.extend(self.feeder.take());
        }
        if self.is_done() {
            while self.call_any() {}
            return false;
        }
        let (startable, can_feed) = (self.can_start(), self.can_feed());
        let wanted = match startable {
            true => self.queue.len().div_ceil(self.batch()).min(MAX_CALLED),
            false => usize::from(can_feed),
        };
        let computing = self.pace.each() < self.config.computing_below && !self.keyed;
        while self.count(Doing::Called) < wanted {
            if computing && self.count(Doing::Hot) + self.count(Doing::Called) >= self.cores() {
                return true;
            }
            if self.call_any() {
                continue;
            }
            match self.vacancy().filter(|_| startable || self.live() == 0) {
                Some(index) => self.hire(index, Doing::Called, now, hires),
                None => break,
            }
        }
        if can_feed && self.count(Doing::Called) == 0 {
            // A worker with quick items is back, and feeds the pool, before the feeder would.
            if !self.pace.is_slow() && self.count(Doing::Hot) > 0 {
                return true;
            }
            self.to_wake.extend(self.feeder.take());
        }
        false
    }

    /// Wakes the workers that can have credit now.
    fn rouse_held_up(&mut self) {
        let mut held_up = std::mem::take(&mut self.held_up);
        let mut woken = 0;
        held_up.retain(|&index| {
            if self.seats[index].doing != Doing::HeldUp {
                return false;
            }
            if woken == MAX_CALLED && !self.ordered {
                return true;
            }
            let seq = self.seats[index].desk.lock().seq();
            let granted = self.cut == Some(seq) || self.grant(index, seq) > 0;
            if granted {
                woken += 1;
                self.set(index, Doing::Busy);
                self.to_wake.extend(self.seats[index].waker.clone());
            }
            !granted
        });
        self.held_up = held_up;
    }

    /// Gives credit to the worker that runs item `seq`, and says how much.
    pub(super) fn grant(&mut self, index: usize, seq: u64) -> usize {
        let credit = self.credit_for(seq);
        if credit > 0 {
            self.granted += credit;
            self.seats[index].desk.lock().credit += credit;
        }
        credit
    }

    /// Says whether waking the consumer was put off.
    fn rouse_consumer(&mut self) -> bool {
        let flush = std::mem::take(&mut self.flush);
        if self.consumer.is_none() {
            return false;
        }
        let ended = self.is_done() && self.live() == 0;
        if !self.results.has_any() && !ended {
            return false;
        }
        let feeding = self.upstream.is_none() && !self.input_ended;
        let streaming = self.config.flat && self.count(Doing::Busy) + self.count(Doing::Hot) > 0;
        let more_coming = self.queued > 0 || feeding || streaming || self.can_feed();
        let gathered = self.results.ready().max(self.results.marks()) >= self.out_window() / 3;
        let stuck = self.count(Doing::HeldUp) > 0;
        if more_coming && !(flush || gathered || stuck || self.is_slow()) {
            return true;
        }
        self.to_wake.extend(self.consumer.take());
        false
    }
}
