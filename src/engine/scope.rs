//! What a stretch of a pipeline shares: its first error, its stop, and its grace period.
//!
//! A straight pipeline is one scope. What can end apart from its consumer (the input of a `take`,
//! of a `concat`, or of branches) has a scope of its own, which the consumer's scope adopts.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::clock;
use super::lock::{AtomicBool, CachePadded, Mutex};
use super::timer::Timer;
use crate::Error;

/// How long `on_done` may take after an error or a drop, unless the user says otherwise.
pub(crate) const GRACE: Duration = Duration::from_millis(500);

/// Says that the scope has stopped. The error, if there is one, is in the scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stopped;

#[derive(Clone, Default)]
pub(crate) struct Scope(Arc<Inner>);

/// Every core reads `stopped` for each item, so it shares no cache line with what is written.
#[derive(Default)]
#[repr(C, align(128))]
struct Inner {
    stopped: AtomicBool,
    /// It has stopped through `cancel_on`, so the items that are running go on to their end.
    finishing: AtomicBool,
    draining: AtomicBool,
    token: CancellationToken,
    state: CachePadded<Mutex<State>>,
}

#[derive(Default)]
struct State {
    error: Option<Error>,
    /// The end of the grace period; set as the scope begins to stop.
    deadline: Option<Instant>,
    /// The user's own grace period. It covers functions that are still running, not only hooks.
    grace: Option<Duration>,
    on_stop: Vec<Waker>,
    /// Called when the items that were left to finish are to be interrupted after all.
    on_interrupt: Vec<Waker>,
    on_drain: Vec<Waker>,
    reader: Option<Waker>,
    /// The reader is waiting for a result.
    awaited: bool,
    /// How many there are of each [`Pending`], and who waits for them.
    holds: [usize; 2],
    on_settled: Vec<Waker>,
    /// The scopes upstream, and whether each stops with this one.
    children: Vec<(Scope, bool)>,
    parents: Vec<Weak<Inner>>,
    /// The threads of the `current_thread` runtimes on which this scope or one upstream runs.
    homes: Vec<ThreadId>,
}

impl Scope {
    #[inline]
    pub(crate) fn is_stopped(&self) -> bool {
        self.0.stopped.load(Acquire)
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<(), Stopped> {
        if self.is_stopped() { Err(Stopped) } else { Ok(()) }
    }

    /// Stops the scope and all downstream of it, unless it has stopped already.
    pub(crate) fn fail(&self, error: Error) -> Stopped {
        self.stop(Some(error), false);
        Stopped
    }

    /// As [`fail`](Self::fail), but the items that are running are left to finish, however long
    /// they take.
    pub(crate) fn fail_when_finished(&self, error: Error) {
        self.stop(Some(error), true);
    }

    /// Whether the scope has stopped, and leaves the running items to finish.
    #[inline]
    pub(crate) fn is_finishing(&self) -> bool {
        self.0.finishing.load(Acquire)
    }

    /// Whether nobody wants the results of the running items.
    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.is_stopped() && !self.is_finishing()
    }

    /// Gives up on the items that were left to finish, here and upstream.
    pub(crate) fn interrupt(&self) {
        if self.is_finishing() {
            self.end_within(None);
        }
    }

    /// A hook hangs, so no more than the default grace period is spent on waiting for it.
    pub(crate) fn cut_grace(&self) {
        self.end_within(Some(GRACE));
    }

    fn end_within(&self, most: Option<Duration>) {
        let mut state = self.0.state.lock();
        let grace = most.or(state.grace).unwrap_or(GRACE);
        state.deadline = state.deadline.map(|end| end.min(clock::after(Instant::now(), grace)));
        self.0.finishing.store(false, Release);
        let mut wakers = state.on_interrupt.clone();
        wakers.append(&mut state.on_settled);
        let children = state.children.clone();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        let ending = children.iter().filter(|(child, owned)| *owned || child.is_stopped());
        ending.for_each(|(child, _)| child.end_within(most));
    }

    /// Calls `waker` whenever the scope has stopped and its deadline comes closer.
    pub(crate) fn on_interrupt(&self, waker: Waker) {
        self.0.state.lock().on_interrupt.push(waker);
    }

    /// Sets the grace period, also for the scopes upstream that have none.
    pub(crate) fn set_grace(&self, grace: Duration) {
        let mut state = self.0.state.lock();
        state.grace = Some(grace);
        let children = state.children.clone();
        drop(state);
        children.iter().for_each(|(child, _)| child.inherit_grace(grace));
    }

    fn inherit_grace(&self, grace: Duration) {
        if self.0.state.lock().grace.is_none() {
            self.set_grace(grace);
        }
    }

    /// Stops the scope because nobody needs its results. If that is through a `cancel_on`
    /// downstream, the running items finish here too.
    pub(crate) fn cancel(&self) {
        let parents = self.0.state.lock().parents.clone();
        let finishing =
            parents.iter().filter_map(Weak::upgrade).any(|parent| Self(parent).is_finishing());
        self.stop(None, finishing);
    }

    fn stop(&self, error: Option<Error>, finishing: bool) {
        let mut state = self.0.state.lock();
        if state.deadline.is_none() {
            let grace = if finishing { Duration::MAX } else { state.grace.unwrap_or(GRACE) };
            state.deadline = Some(clock::after(Instant::now(), grace));
            self.0.finishing.store(finishing, Release);
            state.error.clone_from(&error);
        }
        // Downstream has the error before anyone can see this scope stopped, or a reader could
        // take the stop for the end. A second caller helps, as it too is about to say `Stopped`.
        if !self.is_stopped()
            && !state.parents.is_empty()
            && let Some(first) = state.error.clone()
        {
            let parents = state.parents.clone();
            drop(state);
            for parent in parents.iter().filter_map(Weak::upgrade) {
                Self(parent).stop(Some(first.clone()), self.is_finishing());
            }
            state = self.0.state.lock();
        }
        if self.is_stopped() {
            return;
        }
        self.0.stopped.store(true, Release);
        let wakers = std::mem::take(&mut state.on_stop);
        let (children, reader) = (state.children.clone(), state.reader.take());
        drop(state);

        wakers.into_iter().for_each(Waker::wake);
        self.0.token.cancel();
        let owned = children.iter().filter(|(_, owned)| *owned);
        owned.for_each(|(child, _)| child.stop(None, self.is_finishing()));
        reader.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn error(&self) -> Option<Error> {
        self.0.state.lock().error.clone()
    }

    /// The end of the grace period, once the scope has stopped.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.is_stopped().then(|| self.0.state.lock().deadline)?
    }

    /// Cancelled when the scope stops.
    pub(crate) fn token(&self) -> &CancellationToken {
        &self.0.token
    }

    /// Calls `waker` when the scope stops, or now if it has.
    pub(crate) fn on_stop(&self, waker: Waker) {
        let mut state = self.0.state.lock();
        if !self.is_stopped() {
            return state.on_stop.push(waker);
        }
        drop(state);
        waker.wake();
    }

    /// Like [`on_stop`](Self::on_stop) for the one reader, whose waker changes.
    pub(crate) fn wake_reader_on_stop(&self, waker: &Waker) -> Result<(), Stopped> {
        let mut state = self.0.state.lock();
        if !state.reader.as_ref().is_some_and(|old| old.will_wake(waker)) {
            state.reader = Some(waker.clone());
        }
        state.awaited = true;
        self.check()
    }

    /// Says that the reader, which has had to wait, has a result.
    pub(crate) fn end_wait(&self) {
        self.0.state.lock().awaited = false;
    }

    /// Whether a reader of this scope, or of one downstream, is waiting for a result.
    pub(crate) fn is_awaited(&self) -> bool {
        let (mut scopes, mut next) = (vec![self.0.clone()], 0);
        while let Some(scope) = scopes.get(next).cloned() {
            let state = scope.state.lock();
            if state.awaited {
                return true;
            }
            for parent in state.parents.iter().filter_map(Weak::upgrade) {
                if !scopes.iter().any(|seen| Arc::ptr_eq(seen, &parent)) {
                    scopes.push(parent);
                }
            }
            next += 1;
        }
        false
    }

    #[inline]
    pub(crate) fn is_draining(&self) -> bool {
        self.0.draining.load(Acquire)
    }

    /// Tells every source upstream to end.
    pub(crate) fn drain(&self) {
        let mut state = self.0.state.lock();
        self.0.draining.store(true, Release);
        let (wakers, children) = (std::mem::take(&mut state.on_drain), state.children.clone());
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        children.iter().filter(|(child, _)| !child.is_draining()).for_each(|(c, _)| c.drain());
    }

    /// Calls `waker` if the scope begins to drain later on.
    pub(crate) fn on_drain(&self, waker: Waker) {
        self.0.state.lock().on_drain.push(waker);
    }

    /// A new scope upstream, which stops with this one.
    pub(crate) fn child(&self) -> Self {
        let child = Self::default();
        self.adopt(&child, true);
        child
    }

    /// Makes `child`'s error this scope's too, and passes draining on to it.
    pub(crate) fn adopt(&self, child: &Self, owned: bool) {
        let mut theirs = child.0.state.lock();
        theirs.parents.push(Arc::downgrade(&self.0));
        let (error, homes) = (theirs.error.clone(), theirs.homes.clone());
        drop(theirs);
        let mut ours = self.0.state.lock();
        ours.children.push((child.clone(), owned));
        let grace = ours.grace;
        drop(ours);
        grace.into_iter().for_each(|grace| child.inherit_grace(grace));

        homes.into_iter().for_each(|home| self.runs_on(home));
        if let Some(error) = error {
            self.fail(error);
        }
        if owned && self.is_stopped() {
            child.cancel();
        }
        if self.is_draining() {
            child.drain();
        }
    }

    /// Notes that the scope makes no progress while the thread `home` is blocked.
    pub(crate) fn runs_on(&self, home: ThreadId) {
        let mut state = self.0.state.lock();
        if !state.homes.contains(&home) {
            state.homes.push(home);
            let parents = state.parents.clone();
            drop(state);
            parents.iter().filter_map(Weak::upgrade).for_each(|parent| Self(parent).runs_on(home));
        }
    }

    pub(crate) fn needs_this_thread(&self) -> bool {
        self.0.state.lock().homes.contains(&std::thread::current().id())
    }

    /// Keeps an error from the reader, within the grace period, until a hook has run.
    pub(crate) fn hold(&self) -> Hold {
        self.hold_for(Pending::Hook)
    }

    /// The same for a worker that may be running a function. The reader only waits for that after
    /// `cancel_on`, or within a grace period that the user has set.
    pub(crate) fn hold_while_running(&self) -> Hold {
        self.hold_for(Pending::Function)
    }

    fn hold_for(&self, pending: Pending) -> Hold {
        self.0.state.lock().holds[pending as usize] += 1;
        Hold(self.clone(), pending)
    }

    /// Whether all that the reader waits for, in this scope and the stopped ones upstream, is over.
    fn is_settled(&self, waker: &Waker) -> bool {
        let mut scopes = vec![self.clone()];
        while let Some(scope) = scopes.pop() {
            let mut state = scope.0.state.lock();
            let patient = state.grace.is_some() || self.is_finishing();
            let functions = if patient { state.holds[Pending::Function as usize] } else { 0 };
            if state.holds[Pending::Hook as usize] + functions > 0 {
                if !state.on_settled.iter().any(|old| old.will_wake(waker)) {
                    state.on_settled.push(waker.clone());
                }
                return false;
            }
            let ending =
                state.children.iter().filter(|(child, owned)| *owned || child.is_stopped());
            scopes.extend(ending.map(|(child, _)| child.clone()));
        }
        true
    }
}

#[derive(Clone, Copy)]
enum Pending {
    Hook,
    Function,
}

/// Stands for an `on_done` hook that has yet to run, or a function that may be running.
pub(crate) struct Hold(Scope, Pending);

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.0.0.state.lock();
        state.holds[self.1 as usize] -= 1;
        if state.holds[self.1 as usize] == 0 {
            let wakers = std::mem::take(&mut state.on_settled);
            drop(state);
            wakers.into_iter().for_each(Waker::wake);
        }
    }
}

/// Waits out the hooks of a stopped scope, so that a program that exits at once does not cut
/// them short.
#[derive(Default)]
pub(crate) struct Settling(Option<Timer>);

impl Settling {
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, scope: &Scope) -> Poll<()> {
        if !scope.is_settled(cx.waker()) {
            self.0 = self.0.take().or_else(|| Timer::new().ok());
            if let Some(timer) = &mut self.0 {
                std::task::ready!(timer.poll_until(cx, scope.deadline()));
            }
        }
        self.0 = None;
        Poll::Ready(())
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use super::*;
    use crate::engine::wake_fn;

    #[test]
    fn an_error_is_downstream_before_its_scope_is_seen_to_stop() {
        let parent = Scope::default();
        let (child, (seen, errors)) = (parent.child(), std::sync::mpsc::channel());
        child.on_stop(wake_fn(move || seen.send(parent.error()).unwrap()));
        child.fail(Error::failed("no"));
        assert!(errors.try_recv().unwrap().is_some());
    }
}
