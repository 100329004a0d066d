//! Cheap `thread` steps whose items one thread takes through all of them.
//!
//! Whether a batch is joined depends on timing, so a test that needs one goes on until it sees one.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{ThreadId, current};
use std::time::Duration;

use pipeln::{ErrorKind, Stage, Step, kind, prelude::*};

use crate::common::*;

/// The fewest with which steps are joined.
fn workers() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from).max(2)
}

fn map<T: Send + 'static, U: Send + 'static>(
    f: impl Fn(T) -> U + Send + Sync + 'static,
) -> Step<T, U, kind::Thread> {
    thread::map(f).workers(workers())
}

/// A number, and the thread on which the first step saw it.
#[derive(Clone, Copy, Debug)]
struct Item(u64, ThreadId);

impl Item {
    fn is_joined(self) -> bool {
        self.1 == current().id()
    }
}

fn endless() -> Stage<Item> {
    (0..) | map(|x: u64| Item(x, current().id()))
}

/// Says `true` for the first joined item that it is asked about, and remembers its number.
#[derive(Clone, Default)]
struct FirstJoined(Arc<std::sync::OnceLock<u64>>);

impl FirstJoined {
    fn is(&self, item: Item) -> bool {
        item.is_joined() && self.0.set(item.0).is_ok()
    }

    fn get(&self) -> Option<u64> {
        self.0.get().copied()
    }
}

/// Counts the calls that are running, and remembers the most.
#[derive(Default)]
struct Calls(AtomicUsize, AtomicUsize);

impl Calls {
    fn during<R>(&self, f: impl FnOnce() -> R) -> R {
        self.1.fetch_max(self.0.fetch_add(1, SeqCst) + 1, SeqCst);
        let result = f();
        self.0.fetch_sub(1, SeqCst);
        result
    }
}

watched! {
    fn an_item_stays_on_one_thread() {
        let stage = endless() | map(|item: Item| (item, item.is_joined())) | map(|(item, was): (Item, bool)| was && item.is_joined());
        assert_eq!(stage.into_iter().map(Result::unwrap).filter(|&stayed| stayed).take(10_000).count(), 10_000);
    }

    fn a_step_with_state_or_a_bound_or_one_worker_keeps_its_own_threads() {
        let with_state = thread::with(()).on_start(|(), _| ()).map(|(), item: Item| item.is_joined());
        let plain = || map(Item::is_joined);
        for step in [with_state.workers(workers()), plain().maxsize(5_000), plain().workers(1), plain().stack_size(1 << 20)] {
            assert!((endless() | step).into_iter().take(100_000).all(|joined| !joined.unwrap()));
        }
    }

    fn an_error_or_a_panic_names_its_own_step_and_item() {
        for kind in [ErrorKind::Failed, ErrorKind::Panicked] {
            let first = FirstJoined::default();
            let theirs = first.clone();
            let middle = thread::try_map(move |item: Item| match theirs.is(item) {
                true if kind == ErrorKind::Panicked => panic!("no"),
                true => Err("no"),
                false => Ok(item.0),
            });
            let stage = endless() | middle.workers(workers()).name("middle") | map(|x: u64| x) | sync::ordered();
            let error = stage.into_iter().find_map(Result::err).unwrap();
            assert_eq!((error.kind(), error.step(), error.position()), (kind, Some("middle"), first.get()));
        }
    }

    fn a_skipped_error_costs_only_its_item() {
        let (first, heard) = (FirstJoined::default(), Arc::new(Mutex::new(Vec::new())));
        let (theirs, errors) = (first.clone(), heard.clone());
        let last = thread::try_map(move |item: Item| if theirs.is(item) { Err("no") } else { Ok(item.0) });
        let last = last.workers(workers()).on_error(move |error| errors.lock().unwrap().push(error.position()));
        let results = (endless() | last | sync::ordered()).into_iter().map(Result::unwrap);
        let mut expected = 0;
        for x in results.take_while(|&x| first.get().is_none_or(|bad| x < bad + 50_000)) {
            expected += u64::from(first.get() == Some(expected));
            assert_eq!(x, expected);
            expected += 1;
        }
        assert_eq!(*heard.lock().unwrap(), [first.get()]);
    }

    fn while_every_place_of_a_step_is_blocked_its_neighbours_move_on() {
        let (first, blocked, open) = (FirstJoined::default(), Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (passed, arrived) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
        let middle = map({
            let (blocked, open, passed) = (blocked.clone(), open.clone(), passed.clone());
            move |item: Item| {
                if first.is(item) || first.get().is_some() {
                    blocked.fetch_add(1, SeqCst);
                    eventually("the step may go on", || open.load(SeqCst));
                }
                passed.fetch_add(1, SeqCst);
            }
        });
        let theirs = arrived.clone();
        let stage = endless() | middle | map(move |()| _ = theirs.fetch_add(1, SeqCst));
        let (monitor, done) = (stage.monitor(), open.clone());
        let reader = std::thread::spawn(move || stage.into_iter().take_while(|_| !done.load(SeqCst)).count() as u64);

        eventually("every place is taken", || blocked.load(SeqCst) == workers());
        eventually("the next step has all that passed", || arrived.load(SeqCst) == passed.load(SeqCst));
        let made = |step: usize| monitor.report().steps()[step].items_out();
        eventually("the step before runs ahead", || made(0) > passed.load(SeqCst) + workers() as u64);
        eventually("the results are counted", || made(2) == passed.load(SeqCst));
        assert_eq!(blocked.load(SeqCst), workers());
        open.store(true, SeqCst);
        assert!(reader.join().unwrap() > 0);
    }

    fn a_drop_ends_every_thread_and_frees_every_item() {
        let token = Arc::new(());
        let theirs = token.clone();
        let stage = endless() | map(move |item: Item| (item, theirs.clone())) | map(|(item, token): (Item, Arc<()>)| (item.is_joined(), token));
        assert!(stage.into_iter().any(|result| result.unwrap().0));
        eventually("all is dropped", || Arc::strong_count(&token) == 1);
    }

    fn a_joined_item_hears_that_it_is_cancelled() {
        let (first, heard) = (FirstJoined::default(), Arc::new(AtomicBool::new(false)));
        let (theirs, tell) = (first.clone(), heard.clone());
        let stage = endless() | map(move |item: Item| if theirs.is(item) {
            eventually("the cancellation", pipeln::is_cancelled);
            tell.store(true, SeqCst);
        });
        assert!(stage.into_iter().any(|_| first.get().is_some()));
        eventually("it has heard", || heard.load(SeqCst));
    }

    fn the_bottleneck_is_the_step_that_takes_the_time() {
        let heavy = map(|item: Item| {
            let began = std::time::Instant::now();
            while began.elapsed() < Duration::from_micros(8) {}
            item
        });
        let stage = endless() | heavy.name("heavy") | map(Item::is_joined);
        let monitor = stage.monitor();
        let mut results = stage.into_iter();
        assert_eq!(results.by_ref().take(150_000).count(), 150_000);
        assert_eq!(monitor.report().bottleneck().map(|step| step.name()), Some("heavy"));
    }
}

fn check_chain(seed: u64) {
    const ITEMS: u64 = 60_000;
    let mut rng = fastrand::Rng::with_seed(seed);
    let (ordered, mut expected) = (rng.bool(), (0..ITEMS).collect::<Vec<_>>());
    let (mut stage, mut steps) = (pipeln::from_iter(0..ITEMS), Vec::new());
    for index in 0..rng.u64(2..6) {
        let (count, calls) = (workers() + rng.usize(..4) / 3, Arc::new(Calls::default()));
        let stalls: HashSet<_> = (0..rng.usize(..4)).map(|_| rng.u64(..ITEMS)).collect();
        let (theirs, stall) = (calls.clone(), Duration::from_micros(rng.u64(..15_000)));
        let visit = move |x: u64| {
            theirs.during(|| {
                if stalls.contains(&x) {
                    std::thread::sleep(stall)
                }
            })
        };
        let keeps = move |x: &u64| x % 7 != index;
        let step = match rng.u8(..4) {
            0 => {
                expected.retain(keeps);
                thread::filter(move |x: &u64| {
                    visit(*x);
                    keeps(x)
                })
            }
            _ => thread::map(move |x: u64| {
                visit(x);
                x
            }),
        };
        stage = stage | step.workers(count);
        steps.push((count, calls, expected.len() as u64));
    }
    let stage = if ordered { stage | sync::ordered() } else { stage };
    let monitor = stage.monitor();
    let results = stage.wait().unwrap();
    assert!(if ordered { results } else { sorted(results) } == expected, "seed {seed}");
    let (report, mut taken) = (monitor.report(), ITEMS);
    for (step, (count, calls, made)) in report.steps().iter().zip(steps) {
        assert!(calls.1.load(SeqCst) <= count, "seed {seed}");
        assert_eq!((step.items_in(), step.items_out()), (taken, made), "seed {seed}");
        taken = made;
    }
}

#[test]
fn seeded_chains_with_stalls_give_what_a_loop_does() {
    (0..seeds(12)).for_each(|seed| watchdog(move || check_chain(seed)));
}
