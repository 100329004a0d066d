//! A thread that reads a blocking iterator, as far ahead as the consumer has asked and one more.
//!
//! Each item is put where the consumer can get it before the next is asked for, because that call
//! may block for ever.
//!
//! A consumer that takes one item at a time, such as a `sync` step at the end, would need two
//! wake-ups for each. While both sides are quick, they spin for each other instead.

#[cfg(all(test, pipeln_loom))]
mod model;
mod spin;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use crate::engine::scheduler::tuning::LONGEST_DELAY;
use crate::engine::timer::lock_or_retry;
use crate::engine::{
    Chunk, Condvar, Demand, Flow, GRACE, Mutex, MutexGuard, Pull, PullSize, Pulled, StepContext,
    Stopped, Timer, catch, discard,
};
use crate::{Error, Result};
use spin::Spinner;

/// A pull that finds this many items shows that the iterator is quicker than a wake-up.
const STREAK: usize = 8;
/// Either side is quick if its turn takes no longer than this.
const QUICK: Duration = Duration::from_micros(5);
/// The consumer's spin also covers the time in which the thread wakes up.
const WAKE_UP: Duration = Duration::from_micros(50);

pub(super) struct Handover<T> {
    shared: Arc<Shared<T>>,
    /// Until when a drain waits for the item that is being read.
    patience: Option<(Timer, Instant)>,
    /// Says about how many items the consumer takes in a millisecond.
    pull_size: PullSize,
    spinner: Spinner,
}

struct Shared<T> {
    context: StepContext,
    state: Mutex<State<T>>,
    wanted: Condvar,
    /// Counts the times that items were put in or taken out. It is only a hint for spinning.
    moves: AtomicU64,
}

struct State<T> {
    items: Chunk<T>,
    /// How many items the consumer has room for.
    credit: usize,
    end: Option<Result<(), Error>>,
    closed: bool,
    /// The thread is inside the iterator.
    reading: bool,
    asleep: bool,
    streaking: bool,
    /// The consumer is fast, and yet takes only a few items at a time.
    lockstep: bool,
    /// In lockstep, the last item was read quickly.
    quick: bool,
    consumer: Option<Waker>,
    timer: Option<Timer>,
    ticking: bool,
}

impl<T: Send + 'static> Handover<T> {
    pub(super) fn start(
        items: impl Iterator<Item = Result<T>> + Send + 'static,
        context: &StepContext,
    ) -> Result<Self, Stopped> {
        let handover = Self::new(context, Some(Timer::new().map_err(|error| context.fail(error))?));
        let theirs = handover.shared.clone();
        context.spawn_thread(move || theirs.read(items))?;
        Ok(handover)
    }

    fn new(context: &StepContext, timer: Option<Timer>) -> Self {
        let state = State {
            items: Chunk::new(),
            credit: 0,
            end: None,
            closed: false,
            reading: false,
            asleep: false,
            streaking: false,
            lockstep: false,
            quick: false,
            consumer: None,
            timer,
            ticking: false,
        };
        let shared = Arc::new(Shared {
            context: context.clone(),
            state: Mutex::new(state),
            wanted: Condvar::default(),
            moves: AtomicU64::new(0),
        });
        context.scope.on_drain(shared.waker());
        context.scope.on_stop(shared.waker());
        Self { shared, patience: None, pull_size: PullSize::new(), spinner: Spinner::default() }
    }
}

/// A tick, a drain or a stop. It takes back the credit, in case the items have turned large, and
/// tells the consumer.
struct Interrupt<T>(Weak<Shared<T>>);

impl<T: Send + 'static> Wake for Interrupt<T> {
    fn wake(self: Arc<Self>) {
        let Some(shared) = self.0.upgrade() else { return };
        let Some(mut state) = lock_or_retry(&shared.state, || self.clone().into()) else { return };
        (state.ticking, state.credit) = (false, 0);
        let consumer = state.consumer.take();
        drop(state);
        if shared.context.scope.is_stopped() {
            shared.wanted.notify_one();
        }
        consumer.into_iter().for_each(Waker::wake);
    }
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock()
    }

    /// Unlocks until the other side has made a move, or `limit` has passed.
    fn spin<'a>(
        &'a self,
        state: MutexGuard<'a, State<T>>,
        spinner: &mut Spinner,
        limit: Duration,
    ) -> MutexGuard<'a, State<T>> {
        let seen = self.moves.load(Relaxed);
        drop(state);
        spinner.wait(&self.moves, seen, limit);
        self.lock()
    }

    /// Call with the lock held.
    fn count_move(&self) {
        self.moves.store(self.moves.load(Relaxed).wrapping_add(1), Relaxed);
    }
}

impl<T: Send + 'static> Shared<T> {
    fn waker(self: &Arc<Self>) -> Waker {
        Arc::new(Interrupt(Arc::downgrade(self))).into()
    }

    fn read(self: Arc<Self>, mut items: impl Iterator<Item = Result<T>>) {
        let (scope, tick) = (&self.context.scope, self.waker());
        let (mut state, mut spinner) = (self.lock(), Spinner::default());
        let end = loop {
            if state.closed || scope.is_stopped() || scope.is_draining() {
                drop(state);
                break Ok(());
            }
            if state.items.len() > state.credit {
                if state.quick && spinner.is_due() {
                    state = self.spin(state, &mut spinner, QUICK);
                } else {
                    state.asleep = true;
                    state = self.wanted.wait(state);
                }
                continue;
            }
            state.reading = true;
            let started = state.lockstep.then(Instant::now);
            drop(state);
            let item = match catch(|| items.next().transpose()).flatten() {
                Ok(Some(item)) => item,
                other => break other.map(drop),
            };

            let quick = started.is_some_and(|started| started.elapsed() < QUICK);
            state = self.lock();
            (state.reading, state.quick) = (false, quick);
            state.items.push_back(item);
            self.count_move();
            if state.credit > STREAK && !std::mem::replace(&mut state.ticking, true) {
                state.timer.iter_mut().for_each(|timer| timer.set_tick(LONGEST_DELAY, &tick));
            }
            let gathering =
                state.streaking && state.ticking && 2 * state.items.len() <= state.credit;
            if let Some(consumer) = state.consumer.take_if(|_| !gathering) {
                drop(state);
                consumer.wake();
                state = self.lock();
            }
        };
        let end = end.and(catch(|| drop(items)));
        let mut state = self.lock();
        (state.reading, state.end) = (false, Some(end));
        let consumer = state.consumer.take();
        drop(state);
        consumer.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send + 'static> Pull<T> for Handover<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let context = &self.shared.context;
        let mut state = self.shared.lock();
        state.lockstep = demand.most() <= STREAK && self.pull_size.size() >= STREAK;
        let is_coming =
            state.lockstep && state.quick && state.items.is_empty() && state.end.is_none();
        if is_coming && self.spinner.is_due() {
            state = self.shared.spin(state, &mut self.spinner, WAKE_UP);
        }
        let given = out.take_from(&mut state.items, demand.most());
        context.meter.count(given, given);
        self.pull_size.count(given);
        let left = demand.most() - given;
        // A little more is not worth waking the thread for. The consumer asks again.
        let has_enough = state.asleep && given >= STREAK.max(left);
        state.credit = if has_enough { 0 } else { left };
        if given > 0 {
            state.streaking = given >= STREAK;
            self.shared.count_move();
        }

        let flow = match &state.end {
            _ if !state.items.is_empty() => Flow::More,
            // A stop ends the thread too, and that is no end.
            Some(Ok(())) => context.scope.check().map(|()| Flow::End)?,
            // The items before an error are given first.
            Some(Err(_)) if given > 0 => Flow::More,
            Some(Err(error)) => {
                let error = error.clone();
                drop(state);
                return Err(context.fail(error));
            }
            None if context.scope.is_draining() && !state.reading => Flow::End,
            // No waker is left, as the next pull is likely to find its item by spinning.
            None if given > 0 && state.lockstep => Flow::More,
            None if has_enough => Flow::More,
            None => Flow::Wait,
        };
        state.consumer = (flow == Flow::Wait).then(|| cx.waker().clone());
        let wake =
            !has_enough && state.items.len() <= state.credit && std::mem::take(&mut state.asleep);
        drop(state);
        if wake {
            self.shared.wanted.notify_one();
        }

        if flow == Flow::Wait && context.scope.is_draining() {
            // An item that is on its way must not be lost, but the iterator may never return.
            let (timer, until) = match &mut self.patience {
                Some(patience) => patience,
                none => none.insert((
                    Timer::new().map_err(|e| context.fail(e))?,
                    Instant::now() + GRACE / 2,
                )),
            };
            if timer.poll_until(cx, Some(*until)).is_ready() {
                return Ok(Flow::End);
            }
        }
        Ok(flow)
    }
}

impl<T> Drop for Handover<T> {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.closed = true;
        let leftovers =
            (std::mem::take(&mut state.items), state.timer.take(), state.consumer.take());
        drop(state);
        self.shared.wanted.notify_one();
        discard(leftovers);
    }
}
