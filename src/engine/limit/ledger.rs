//! Who has a limit's permits and who waits for them, for each key.
//!
//! Each key has a fair semaphore. For a rate it has one unit, the turn, whose holder alone watches
//! the clock.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Instant;

use rustc_hash::FxHashMap;

use crate::engine::clock::Clock;
use crate::engine::lock::{CachePadded, Mutex};
use crate::engine::scheduler::{Rate, RateLog};

pub(super) enum Quota {
    Concurrent(usize),
    Rate(Rate),
    Invalid(&'static str),
}

impl Quota {
    /// The most permits that one attempt could ever have.
    pub(super) fn most(&self) -> usize {
        match self {
            Self::Concurrent(n) | Self::Rate(Rate { n, .. }) => *n,
            Self::Invalid(_) => 0,
        }
    }

    pub(super) fn rate(&self) -> Option<&Rate> {
        if let Self::Rate(rate) = self { Some(rate) } else { None }
    }

    /// How many units of the semaphore stand for `permits`.
    fn units(&self, permits: usize) -> usize {
        if self.rate().is_some() { 1 } else { permits }
    }
}

impl fmt::Debug for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Concurrent(n) => write!(f, "Limit::concurrent({n})"),
            Self::Rate(Rate { n, period, even: true }) => write!(f, "Limit::rate({n}, {period:?})"),
            Self::Rate(Rate { n, period, .. }) => write!(f, "Limit::burst({n}, {period:?})"),
            Self::Invalid(cause) => write!(f, "Limit({cause:?})"),
        }
    }
}

/// What one attempt needs of a limit, and how far it has come.
pub(super) struct Request {
    pub(super) key: Option<u64>,
    pub(super) permits: usize,
    pub(super) standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    New,
    Queued(u64),
    Held,
    /// Held by a thread that was given up.
    Abandoned,
    /// A rate has been charged, and the turn passed on.
    Charged,
}

pub(super) enum Answer {
    Ready,
    /// Held, but not to be used before then.
    At(Instant),
    /// `hopeless` if abandoned permits alone are in the way.
    Queued {
        hopeless: bool,
    },
}

pub(super) struct Ledger {
    pub(super) quota: Quota,
    /// Somebody waits, or there is a pause, so a worker must not keep its permit between items.
    contended: AtomicBool,
    state: CachePadded<Mutex<State>>,
}

#[derive(Default)]
struct State {
    accounts: FxHashMap<Option<u64>, Account>,
    /// Unused accounts that still remember a rate, with about when they can go.
    expiring: VecDeque<(Instant, Option<u64>)>,
    paused_until: Option<Instant>,
    tickets: u64,
    waiting: usize,
}

/// It is small, as every core writes to the table of them.
#[derive(Default)]
struct Account {
    held: usize,
    details: Option<Box<Details>>,
}

/// What a key needs only for a rate, or when it is in short supply.
#[derive(Default)]
struct Details {
    abandoned: usize,
    /// By ticket, with their units. One that is no longer here has been granted.
    waiters: BTreeMap<u64, (usize, Waker)>,
    log: RateLog,
    expiring: bool,
}

impl Ledger {
    pub(super) fn new(quota: Quota) -> Self {
        Self { quota, contended: AtomicBool::new(false), state: CachePadded::default() }
    }

    #[inline]
    pub(super) fn is_contended(&self) -> bool {
        self.contended.load(Relaxed)
    }

    fn capacity(&self) -> usize {
        self.quota.units(self.quota.most())
    }

    fn edit<R>(&self, change: impl FnOnce(&mut State, &mut Vec<Waker>) -> R) -> R {
        let (mut state, mut wakers) = (self.state.lock(), Vec::new());
        let result = change(&mut state, &mut wakers);
        let contended = state.waiting > 0 || state.paused_until.is_some();
        if contended != self.is_contended() {
            self.contended.store(contended, Relaxed);
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        result
    }

    pub(super) fn pause_until(&self, until: Instant) {
        self.edit(|state, _| state.paused_until = state.paused_until.max(Some(until)));
    }

    /// Takes the request as far as it can go.
    pub(super) fn poll(&self, request: &mut Request, waker: &Waker, clock: Clock) -> Answer {
        if request.standing == Standing::Held && self.quota.rate().is_none() && !self.is_contended()
        {
            return Answer::Ready;
        }
        let (units, capacity) = (self.quota.units(request.permits), self.capacity());
        self.edit(|state, _| {
            let account = state.accounts.entry(request.key).or_default();
            let fits = !account.has_waiters() && units <= capacity - account.held;
            match request.standing {
                Standing::New if fits => account.held += units,
                Standing::New => {
                    (state.tickets, state.waiting) = (state.tickets + 1, state.waiting + 1);
                    account.details().waiters.insert(state.tickets, (units, waker.clone()));
                    request.standing = Standing::Queued(state.tickets);
                    return Answer::Queued {
                        hopeless: units > capacity - account.details().abandoned,
                    };
                }
                Standing::Queued(ticket) => {
                    let details = account.details();
                    if let Some((_, old)) = details.waiters.get_mut(&ticket) {
                        old.clone_from(waker);
                        return Answer::Queued { hopeless: units > capacity - details.abandoned };
                    }
                }
                Standing::Held | Standing::Abandoned | Standing::Charged => {}
            }
            request.standing = Standing::Held;
            if self.quota.rate().is_none() && state.paused_until.is_none() {
                return Answer::Ready;
            }
            let now = clock.now();
            state.paused_until.take_if(|until| *until <= now);
            let due = self
                .quota
                .rate()
                .and_then(|rate| account.details().log.available_at(rate, request.permits, now));
            due.max(state.paused_until).map_or(Answer::Ready, Answer::At)
        })
    }

    /// Gives up whatever the request has. With `charged_at`, a rate counts it as begun then.
    pub(super) fn release(&self, request: &mut Request, charged_at: Option<Instant>) {
        let next = if charged_at.is_some() { Standing::Charged } else { Standing::New };
        if matches!(request.standing, Standing::New | Standing::Charged) {
            return;
        }
        let (standing, units) =
            (std::mem::replace(&mut request.standing, next), self.quota.units(request.permits));
        self.edit(|state, wakers| {
            let Entry::Occupied(mut entry) = state.accounts.entry(request.key) else { return };
            let account = entry.get_mut();
            match standing {
                Standing::Queued(ticket) if account.details().waiters.remove(&ticket).is_some() => {
                    state.waiting -= 1
                }
                _ => account.held -= units,
            }
            if let Some((rate, now)) = self.quota.rate().zip(charged_at) {
                account.details().log.charge(rate, request.permits, now);
            }
            if standing == Standing::Abandoned {
                // Those that had begun to time out may have hope again.
                account.details().abandoned -= units;
                wakers.extend(account.wakers());
            }
            while let Some(first) = account.details.as_mut().and_then(|it| it.waiters.first_entry())
                && first.get().0 <= self.capacity() - account.held
            {
                let (units, waker) = first.remove();
                (account.held, state.waiting) = (account.held + units, state.waiting - 1);
                wakers.push(waker);
            }
            if account.is_unused() {
                match self.quota.rate().and_then(|rate| account.expires_at(rate)) {
                    Some(_) if std::mem::replace(&mut account.details().expiring, true) => {}
                    Some(at) => state.expiring.push_back((at, request.key)),
                    None => drop(entry.remove()),
                }
            }
            state.forget_idle_keys(self.quota.rate().zip(charged_at));
        });
    }

    /// The holder has been given up, so those that wait must look whether they ever can go on.
    pub(super) fn abandon(&self, request: &mut Request) {
        if request.standing != Standing::Held {
            return;
        }
        request.standing = Standing::Abandoned;
        self.edit(|state, wakers| {
            let account = state.accounts.entry(request.key).or_default();
            account.details().abandoned += self.quota.units(request.permits);
            wakers.extend(account.wakers());
        });
    }
}

impl Account {
    fn is_unused(&self) -> bool {
        self.held == 0 && !self.has_waiters()
    }

    fn has_waiters(&self) -> bool {
        self.details.as_ref().is_some_and(|details| !details.waiters.is_empty())
    }

    fn details(&mut self) -> &mut Details {
        self.details.get_or_insert_default()
    }

    fn wakers(&mut self) -> impl Iterator<Item = Waker> {
        self.details().waiters.values().map(|(_, waker)| waker.clone())
    }

    fn expires_at(&self, rate: &Rate) -> Option<Instant> {
        self.details.as_ref()?.log.expires_at(rate)
    }
}

impl State {
    /// A table this small is not worth shrinking.
    const KEPT_KEYS: usize = 4096;

    fn forget_idle_keys(&mut self, rate: Option<(&Rate, Instant)>) {
        while let Some((rate, now)) = rate
            && let Some((_, key)) = self.expiring.pop_front_if(|(at, _)| *at <= now)
        {
            let Entry::Occupied(mut entry) = self.accounts.entry(key) else { continue };
            match entry.get().expires_at(rate).filter(|&at| at > now) {
                _ if !entry.get().is_unused() => entry.get_mut().details().expiring = false,
                Some(at) => self.expiring.push_back((at, key)),
                None => drop(entry.remove()),
            }
        }
        if self.accounts.capacity() > Self::KEPT_KEYS.max(8 * self.accounts.len()) {
            self.accounts.shrink_to_fit();
            self.expiring.shrink_to_fit();
        }
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_idle_key_is_forgotten() {
        let rate = Rate { n: 1, period: Duration::from_secs(1), even: true };
        for (quota, remembered) in [(Quota::Concurrent(2), 0), (Quota::Rate(rate), 1)] {
            let (ledger, start) = (Ledger::new(quota), Instant::now());
            for key in 0..10_001 {
                let mut request = Request { key: Some(key), permits: 1, standing: Standing::New };
                assert!(matches!(
                    ledger.poll(&mut request, Waker::noop(), Clock::Real),
                    Answer::Ready
                ));
                let late = if key == 10_000 { 2 * rate.period } else { Duration::ZERO };
                ledger.release(&mut request, Some(start + late));
            }
            let state = ledger.state.lock();
            assert_eq!(state.accounts.len(), remembered);
            assert!(state.accounts.capacity() < 100);
        }
    }
}
