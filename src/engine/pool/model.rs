//! The pool's wake-ups and shutdown, under the interleavings that loom finds. Run by `.ci/loom`.
//!
//! The pool, its feeder and the scopes are the real ones. A lost wake-up leaves every thread
//! asleep, which loom reports as a deadlock. Loom needs runs that repeat exactly, so the model
//! decides how long items seem to take, and when the clock ticks.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use loom::sync::{Condvar, Mutex};

use super::{KindConfig, Pool, PoolOutlet, StepOptions, WorkerHandle, feed};
use crate::engine::{
    Chunk, Demand, Env, Flow, Meter, Profile, Pull, Pulled, Scope, StepContext, Stopped, wake_fn,
};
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
    /// The reader sends the items, this many at a time, when it has all the results so far.
    echo: Option<u64>,
    fails: Option<Item>,
    /// This item does not end until the reader has every other result.
    lags: Option<Item>,
    /// The reader leaves after this many results.
    leaves: Option<usize>,
}

/// Loom's own stacks leave a debug build little room.
fn spawn(life: impl FnOnce() + Send + 'static) {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(life).unwrap();
}

/// Something for one thread to sleep on.
#[derive(Clone, Default)]
struct Bell(Arc<(Mutex<bool>, Condvar)>);

impl Bell {
    fn ring(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_one();
    }

    fn wait(&self) {
        let mut rung = self.0.0.lock().unwrap();
        while !std::mem::take(&mut *rung) {
            rung = self.0.1.wait(rung).unwrap();
        }
    }
}

/// One thread of the model.
struct Actor {
    pool: Arc<Pool<Item, Item>>,
    bell: Bell,
    waker: Waker,
}

impl Actor {
    fn new(pool: &Arc<Pool<Item, Item>>) -> Self {
        let bell = Bell::default();
        let rung = bell.clone();
        Self { pool: pool.clone(), bell, waker: wake_fn(move || rung.ring()) }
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
        let (mut state, now) = (self.pool.state.lock(), Instant::now());
        if state.ticking {
            state.tick(now + 2 * AGES);
            self.pool.release(state, now);
        }
    }

    fn block_on<R>(&self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
        loop {
            if let Poll::Ready(value) = poll(&mut Context::from_waker(&self.waker)) {
                return value;
            }
            self.let_time_pass();
            self.bell.wait();
        }
    }
}

/// The source: its items so far, whether those are all, and who waits for more.
#[derive(Clone, Default)]
struct Tray(Arc<Mutex<(VecDeque<Item>, bool, Option<Waker>)>>);

impl Tray {
    fn send(&self, items: impl Iterator<Item = Item>, last: bool) {
        let mut tray = self.0.lock().unwrap();
        tray.0.extend(items);
        tray.1 = last;
        let waker = tray.2.take();
        drop(tray);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Pull<Item> for Tray {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<Item>, demand: Demand) -> Pulled {
        let (items, last, waker) = &mut *self.0.lock().unwrap();
        out.extend(items.drain(..demand.want.min(items.len())));
        *waker = Some(cx.waker().clone());
        Ok(match last {
            _ if !items.is_empty() => Flow::More,
            true => Flow::End,
            false => Flow::Wait,
        })
    }
}

/// What the workers of one run share with its reader.
#[derive(Default)]
struct Run {
    case: Case,
    /// Ends the item that lags.
    release: Bell,
    /// How many workers have not gone home, and how many were told that they are the last.
    at_work: AtomicUsize,
    last: AtomicUsize,
}

impl Run {
    /// A start from which a batch seems to have taken no time, or ages.
    fn start_of_batch(&self) -> Instant {
        if self.case.quick { Instant::now() + AGES } else { Instant::now() - AGES }
    }

    fn work(&self, actor: &Actor, handle: &mut WorkerHandle<Item, Item>) -> Result<(), Stopped> {
        while actor.block_on(|cx| handle.poll_claim(cx)) {
            handle.claimed = self.start_of_batch();
            let mut next = handle.desk().input.pop_front();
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
                next = handle.advance((!self.case.flat).then_some(item));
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
        let mut credit = handle.desk().credit;
        // The last round finds that there are no more results, and needs credit to look.
        for result in [Some(item), Some(item), None] {
            if credit == 0 {
                let index = handle.worker().index;
                actor.pool.state.lock().seats[index].visited = self.start_of_batch();
                actor.block_on(|cx| handle.poll_credit(cx))?;
            }
            credit = result.map_or(credit, |result| handle.desk().give(result));
        }
        Ok(())
    }

    fn launch(self: &Arc<Self>, scope: &Scope, tray: &Tray) -> Arc<Pool<Item, Item>> {
        let (run, case) = (self.clone(), self.case);
        let hire = move |handles: Vec<WorkerHandle<Item, Item>>| {
            for mut handle in handles {
                let run = run.clone();
                run.at_work.fetch_add(1, SeqCst);
                Actor::spawn(&handle.pool.clone(), move |actor| {
                    let _ = run.work(actor, &mut handle);
                    run.last.fetch_add(usize::from(handle.exit().done), SeqCst);
                    run.at_work.fetch_sub(1, SeqCst);
                });
            }
        };
        let meter = Meter::new(None, Profile::work("model", "map", case.flat), Vec::new());
        let context =
            StepContext { env: Env::new(None), scope: scope.clone(), meter, ordered: case.ordered };
        let options = StepOptions {
            workers: (case.workers, case.workers),
            maxsize: Some(case.maxsize),
            key: case.keyed.then(|| Arc::new(|item: &Item| *item) as _),
            ..StepOptions::default()
        };
        let config =
            KindConfig { lazy: case.lazy, cores: 1, ..KindConfig::local(case.flat, false) };
        let pool =
            Pool::new(context, options, config, Box::new(tray.clone()), None, Box::new(hire));
        pool.edit(|state, _| state.open());
        Actor::spawn(&pool, |actor| {
            let mut feeder = pin!(feed::feeder(actor.pool.clone()));
            actor.block_on(|cx| feeder.as_mut().poll(cx));
        });
        pool
    }

    /// The results, and whether the end was normal.
    fn read(self: &Arc<Self>, scope: &Scope) -> (Vec<Item>, bool) {
        let (case, tray, mut results) = (self.case, Tray::default(), Chunk::new());
        tray.send(0..case.echo.map_or(case.items, |_| 0), case.echo.is_none());
        let pool = self.launch(scope, &tray);
        let (actor, mut outlet, mut sent) = (Actor::new(&pool), PoolOutlet::new(pool), 0);
        let ended = actor.block_on(|cx| {
            loop {
                let flow = outlet.pull(cx, &mut results, Demand::exactly(1));
                let read = results.len() as u64;
                if let Some(count) = case.echo.filter(|_| read == sent) {
                    sent += count;
                    tray.send(read..sent.min(case.items), read == case.items);
                }
                if case.lags.is_some() && read == case.items - 1 {
                    self.release.ring();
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

/// Tries every schedule with up to this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn explore(preemptions: usize, run: impl Fn() + Copy + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    let schedules = Arc::new(AtomicUsize::new(0));
    let count = schedules.clone();
    model.check(move || {
        count.fetch_add(1, SeqCst);
        spawn(run);
    });
    println!("{schedules:?} schedules");
}

fn check(preemptions: usize, case: Case) {
    explore(preemptions, move || {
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
fn two_workers_keep_order_and_go_home() {
    check(1, Case { ordered: true, ..case(3, 2) });
}

#[test]
fn a_quiet_source_wakes_the_pool() {
    check(2, Case { echo: Some(1), ..case(2, 1) });
    check(1, Case { echo: Some(1), quick: true, maxsize: 8, ..case(2, 2) });
}

#[test]
fn workers_are_hired_when_there_is_work() {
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
        let bell = Bell::default();
        let rung = bell.clone();
        if late.wake_reader_on_stop(&wake_fn(move || rung.ring())).is_ok() {
            bell.wait();
        }
        assert!(late.error().is_some());
    });
}
