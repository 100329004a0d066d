//! The pool's wake-ups and shutdown, under the interleavings that loom finds. Run by `.ci/loom`.
//!
//! The pool, its feeder and the scopes are the real ones. A lost wake-up leaves every thread
//! asleep, which loom reports as a deadlock. Loom needs runs that repeat exactly, so the model
//! decides how long items seem to take, and when the clock ticks.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use loom::sync::{Condvar, Mutex};

use super::{KindConfig, Pool, PoolOutlet, StepOptions, WorkerHandle, feed};
use crate::engine::{Chunk, Demand, Flow, Pull, Scope, StepContext, Stopped, clock, wake_fn};
use crate::models::{self, Source, explore, spawn};
use crate::{Error, Result};

type Item = u64;

const AGES: Duration = Duration::from_secs(3_600);

#[derive(Clone, Copy, Default)]
struct Case {
    items: u64,
    workers: usize,
    maxsize: usize,
    /// Items seem to take no time, so they go in batches and wake-ups are put off.
    quick: bool,
    ordered: bool,
    /// Each item gives two results.
    flat: bool,
    lazy: bool,
    keyed: bool,
    has_on_done: bool,
    /// The reader sends the items, this many at a time, when it has all the results so far.
    echo: Option<u64>,
    fails: Option<Item>,
    /// This item does not end until the reader has every other result.
    lags: Option<Item>,
    /// The reader leaves after this many results.
    leaves: Option<usize>,
}

/// Something for one thread to sleep on.
#[derive(Clone, Default)]
struct Signal(Arc<(Mutex<bool>, Condvar)>);

impl Signal {
    fn notify(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_one();
    }

    fn wait(&self) {
        let mut notified = self.0.0.lock().unwrap();
        while !std::mem::take(&mut *notified) {
            notified = self.0.1.wait(notified).unwrap();
        }
    }
}

/// One thread of the model.
struct Actor {
    pool: Arc<Pool<Item, Item>>,
    signal: Signal,
    waker: Waker,
}

impl Actor {
    fn new(pool: &Arc<Pool<Item, Item>>) -> Self {
        let signal = Signal::default();
        let notified = signal.clone();
        Self { pool: pool.clone(), signal, waker: wake_fn(move || notified.notify()) }
    }

    fn spawn(pool: &Arc<Pool<Item, Item>>, act: impl FnOnce(&Self) + Send + 'static) {
        let pool = pool.clone();
        let life = move || {
            let actor = Self::new(&pool);
            act(&actor);
            actor.let_time_pass();
        };
        spawn(life);
    }

    /// Plays the clock, which only ticks if the pool has asked for that.
    fn let_time_pass(&self) {
        let mut state = self.pool.state.lock();
        if let Some(at) = state.scheduler.tick_at() {
            state.tick(at + 2 * AGES);
            self.pool.release(state, clock::now());
        }
    }

    fn block_on<R>(&self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
        loop {
            if let Poll::Ready(value) = poll(&mut Context::from_waker(&self.waker)) {
                return value;
            }
            self.let_time_pass();
            self.signal.wait();
        }
    }
}

/// What the workers of one run share with its reader.
#[derive(Default)]
struct Run {
    case: Case,
    /// Ends the item that lags.
    release: Signal,
    /// How many workers have not exited, and how many were told that they are the last.
    at_work: AtomicUsize,
    last: AtomicUsize,
}

impl Run {
    fn work(&self, actor: &Actor, handle: &mut WorkerHandle<Item, Item>) -> Result<(), Stopped> {
        while actor.block_on(|cx| handle.poll_claim(cx)) {
            let mut next = handle.batch().input.pop_front();
            while let Some(item) = next {
                if self.case.fails == Some(item) {
                    return Err(handle.context().fail(Error::failed("bad item")));
                }
                if self.case.lags == Some(item) {
                    actor.let_time_pass();
                    self.release.wait();
                }
                if self.case.flat {
                    self.give_twice(actor, handle, item)?;
                }
                next = handle.advance(&mut (!self.case.flat).then_some(item));
            }
        }
        Ok(())
    }

    fn give_twice(
        &self,
        actor: &Actor,
        handle: &mut WorkerHandle<Item, Item>,
        item: Item,
    ) -> Result<(), Stopped> {
        let mut credit = handle.batch().credit;
        // The last round finds that there are no more results, and needs credit to look.
        for result in [Some(item), Some(item), None] {
            if credit == 0 {
                actor.block_on(|cx| handle.poll_credit(cx))?.unwrap();
            }
            credit = result.map_or(credit, |result| handle.batch().give(result));
        }
        Ok(())
    }

    fn launch(self: &Arc<Self>, scope: &Scope, source: &Source) -> Arc<Pool<Item, Item>> {
        let (run, case) = (self.clone(), self.case);
        let start = move |handles: Vec<WorkerHandle<Item, Item>>| {
            for mut handle in handles {
                let run = run.clone();
                run.at_work.fetch_add(1, SeqCst);
                Actor::spawn(&handle.pool.clone(), move |actor| {
                    let _ = run.work(actor, &mut handle);
                    let status = actor.block_on(|cx| handle.poll_exit(cx));
                    let others = run.at_work.fetch_sub(1, SeqCst) - 1;
                    assert!(!(case.has_on_done && status.done && others > 0));
                    run.last.fetch_add(usize::from(status.done), SeqCst);
                });
            }
        };
        let context = StepContext { scope: scope.clone(), ..models::context(case.ordered) };
        let options = StepOptions {
            workers: (case.workers, case.workers),
            maxsize: Some(case.maxsize),
            key: case.keyed.then(|| Arc::new(|item: &Item| *item) as _),
            ..StepOptions::default()
        };
        let config =
            KindConfig { lazy: case.lazy, ..KindConfig::threads(1, case.flat, case.has_on_done) };
        let pool = super::open(context, options, config, Box::new(source.clone()), None, start);
        Actor::spawn(&pool, |actor| {
            let mut feeder = pin!(feed::feeder(actor.pool.clone()));
            actor.block_on(|cx| feeder.as_mut().poll(cx));
        });
        pool
    }

    /// The results, and whether the end was normal.
    fn read(self: &Arc<Self>, scope: &Scope) -> (Vec<Item>, bool) {
        let (case, source, mut results) = (self.case, Source::default(), Chunk::new());
        source.send(0..case.echo.map_or(case.items, |_| 0), case.echo.is_none());
        let pool = self.launch(scope, &source);
        let (actor, mut outlet, mut sent) = (Actor::new(&pool), PoolOutlet::new(pool), 0);
        let ended = actor.block_on(|cx| {
            loop {
                let flow = outlet.pull(cx, &mut results, Demand::exactly(1));
                let read = results.len() as u64;
                if let Some(count) = case.echo.filter(|_| read == sent) {
                    sent += count;
                    source.send(read..sent.min(case.items), read == case.items);
                }
                if case.lags.is_some() && read == case.items - 1 {
                    self.release.notify();
                }
                match flow {
                    _ if case.leaves == Some(results.len()) => return Poll::Ready(false),
                    Ok(Flow::More) => {}
                    Ok(Flow::Wait) => return Poll::Pending,
                    Ok(Flow::End) | Err(Stopped) => return Poll::Ready(flow.is_ok()),
                }
            }
        });
        scope.cancel();
        (results.into_vec(), ended)
    }
}

fn check(preemptions: usize, case: Case) {
    explore(preemptions, move || {
        clock::model::set_step(if case.quick { Duration::ZERO } else { AGES });
        let (run, scope) = (Arc::new(Run { case, ..Run::default() }), Scope::default());
        let (mut results, ended) = run.read(&scope);
        assert_eq!(scope.error().is_some(), case.fails.is_some());
        assert_eq!(ended, case.fails.is_none() && case.leaves.is_none());
        if ended {
            assert_eq!((run.at_work.load(SeqCst), run.last.load(SeqCst)), (0, 1));
            if !case.ordered {
                results.sort_unstable();
            }
            let copies = 1 + usize::from(case.flat);
            let due = (0..case.items).flat_map(|item| std::iter::repeat_n(item, copies));
            assert_eq!(results, due.collect::<Vec<_>>());
        }
    });
}

fn case(items: u64, workers: usize) -> Case {
    Case { items, workers, ..Case::default() }
}

#[test]
fn a_full_window_opens_again() {
    check(2, case(3, 1));
}

#[test]
fn two_workers_keep_order_and_exit() {
    check(1, Case { ordered: true, ..case(3, 2) });
}

#[test]
fn the_last_on_done_follows_the_others() {
    check(1, Case { has_on_done: true, ..case(1, 2) });
    check(1, Case { has_on_done: true, fails: Some(0), ..case(1, 2) });
}

#[test]
fn a_quiet_source_wakes_the_pool() {
    check(2, Case { echo: Some(1), ..case(2, 1) });
    check(1, Case { echo: Some(1), quick: true, maxsize: 8, ..case(2, 2) });
}

#[test]
fn workers_are_spawned_when_there_is_work() {
    check(1, Case { lazy: true, echo: Some(1), ..case(2, 2) });
}

#[test]
fn each_key_wakes_its_own_worker() {
    check(1, Case { keyed: true, ..case(3, 2) });
}

#[test]
fn nothing_hides_behind_a_slow_item_in_a_batch() {
    check(1, Case { quick: true, maxsize: 12, lags: Some(2), ..case(5, 2) });
}

#[test]
fn a_wake_up_that_was_put_off_comes_with_the_tick() {
    check(1, Case { quick: true, echo: Some(2), lags: Some(2), ..case(4, 2) });
}

#[test]
fn a_flat_map_gets_credit_again() {
    check(2, Case { flat: true, ..case(1, 1) });
    check(1, Case { flat: true, ordered: true, ..case(2, 2) });
}

#[test]
fn an_error_wakes_everybody_and_is_no_end() {
    check(2, Case { fails: Some(0), ..case(1, 1) });
    check(1, Case { fails: Some(1), ..case(3, 2) });
}

#[test]
fn a_drop_wakes_everybody() {
    check(2, Case { leaves: Some(1), flat: true, ..case(2, 1) });
    check(1, Case { leaves: Some(1), ..case(4, 2) });
}

#[test]
fn a_scope_is_never_seen_stopped_before_its_error_is_downstream() {
    explore(2, || {
        let (early, late, shared) = (Scope::default(), Scope::default(), Scope::default());
        early.child().adopt(&shared, false);
        for _ in 0..2 {
            let (early, shared) = (early.clone(), shared.clone());
            spawn(move || {
                shared.fail(Error::failed("no"));
                assert!(early.is_stopped() && early.error().is_some());
            });
        }
        // A branch that starts just now must hear of the error too.
        late.child().adopt(&shared, false);
        let signal = Signal::default();
        let notified = signal.clone();
        if late.wake_reader_on_stop(&wake_fn(move || notified.notify())).is_ok() {
            signal.wait();
        }
        assert!(late.error().is_some());
    });
}
