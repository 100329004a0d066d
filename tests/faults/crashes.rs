//! Worker processes that die, or have to be killed.

use std::sync::mpsc::channel;

use pipeln::ErrorKind::{Config, Crashed, Panicked, TimedOut};
use pipeln::prelude::*;

use crate::common::processes::*;
use crate::common::*;
use crate::script::all_but;

fn overflow(depth: u64) -> u64 {
    let frame = std::hint::black_box([depth; 512]);
    if frame[0] == u64::MAX { 0 } else { overflow(depth + 1) + frame[1] }
}

fn die_by(way: u64) {
    // A core file would be litter.
    #[cfg(unix)]
    {
        let none = rustix::process::Rlimit { current: Some(0), maximum: Some(0) };
        rustix::process::setrlimit(rustix::process::Resource::Core, none).unwrap();
    }
    match way {
        0 => die(),
        1 => std::process::abort(),
        2 => _ = overflow(0),
        3 => std::process::exit(7),
        4 => std::process::exit(0),
        _ => panic!("survived"),
    }
}

/// A step that answers each item with its worker's process id.
fn ask_pids(
    configure: impl FnOnce(pipeln::Step<(), u32, pipeln::kind::Process>) -> pipeln::Step<(), u32>,
) -> impl FnMut() -> u32 {
    let (ask, asked) = channel();
    let step = configure(process::map(|()| std::process::id()));
    let mut pids = (pipeln::from_iter(asked) | step).into_iter();
    move || {
        ask.send(()).unwrap();
        pids.next().unwrap().unwrap()
    }
}

watched! {
    fn a_death_is_crashed_with_the_signal_or_code() {
        let deaths = if cfg!(windows) { ["code 1", "abort", "stack overflow"] } else { ["SIGKILL", "SIGABRT", "SIGSEGV"] };
        for (way, words) in (0..).zip(deaths.into_iter().chain(["code 7", "code 0"])) {
            let error = ([way] | process::each(die_by)).wait().unwrap_err();
            assert_eq!(error.kind(), Crashed);
            assert!(error.to_string().contains(words), "{error}");
        }
    }

    fn a_panic_that_was_survived_is_not_blamed_for_a_later_abort() {
        let (tell, told) = channel();
        let step = process::each(die_by).on_error(move |error| tell.send(error.kind()).unwrap());
        ([9, 1] | step).wait().unwrap();
        assert_eq!(told.try_iter().collect::<Vec<_>>(), [Panicked, Crashed]);
    }

    fn deaths_among_thousands_of_cheap_items_cost_exactly_those_items() {
        const BAD: [u64; 6] = [0, 9_000, 9_001, 17_123, 25_000, 29_999];
        let ((log, _folder), (tell, told)) = (Log::new(), channel());
        let step = process::with(log.clone()).map(|log, x: u64| {
            log.add(x);
            if BAD.contains(&x) { die() } else { x }
        });
        let step = step.workers(3).dead_letter(move |x, error| tell.send((x, error.kind())).unwrap());
        assert_eq!(((0..30_000) | step | sync::ordered()).wait().unwrap(), all_but(30_000, &BAD));
        let (lost, kinds): (Vec<_>, Vec<_>) = told.try_iter().unzip();
        assert_eq!((sorted(lost), kinds), (BAD.to_vec(), vec![Crashed; 6]));
        let ran = log.lines().iter().map(|line| line.parse().unwrap()).collect();
        assert_eq!(sorted::<u64>(ran), all_but(30_000, &[]));
    }

    fn a_flat_map_keeps_the_results_from_before_its_death() {
        let step = process::flat_map(|x: u64| (0..3).map(move |n| if (x, n) == (4_000, 2) { die() } else { x * 3 + n }));
        let stage = (0..5_000) | step.workers(2).retry(1).skip_errors() | sync::ordered();
        assert_eq!(stage.wait().unwrap(), all_but(15_000, &[12_002]));
    }

    fn a_crash_is_retried_in_its_place_on_a_new_worker() {
        let (log, _folder) = Log::new();
        let step = process::with(log.clone()).map(|log, x: u64| {
            if x == 4_000 && log.count("died") < 2 {
                log.add("died");
                die();
            }
            x
        });
        assert_eq!(((0..5_000) | step.retry(2)).wait().unwrap(), all_but(5_000, &[]));
    }

    fn a_crash_in_every_on_start_is_an_error_and_no_endless_respawning() {
        let (log, _folder) = Log::new();
        let step = process::with(log.clone()).on_start(|log, _| {
            log.add("start");
            die_by(0);
        });
        let error = ((0..9) | step.map(|(), x: u64| x).skip_errors()).wait().unwrap_err();
        assert_eq!(error.kind(), Crashed);
        assert!(error.to_string().contains("`on_start`") && log.count("start") < 10, "{error}");
    }

    fn an_on_start_that_fails_only_in_a_replacement_is_an_error() {
        let (log, _folder) = Log::new();
        let step = process::with(log).try_on_start(|log, _| {
            log.add("start");
            if log.count("start") > 1 { Err("taken") } else { Ok(()) }
        });
        let error = ([0, 0] | step.each(|(), way: u64| die_by(way)).skip_errors()).wait().unwrap_err();
        assert!(error.to_string().ends_with("in `on_start`: taken"), "{error}");
    }

    fn a_crash_in_on_done_is_an_error() {
        let step = process::with(0).on_done(|way, _| die_by(way)).map(|_, x: u64| x);
        let error = ([1] | step).wait().unwrap_err();
        assert!(error.kind() == Crashed && error.to_string().contains("`on_done`"), "{error}");
    }

    fn an_idle_worker_that_is_killed_is_replaced_and_no_item_is_blamed() {
        let mut ask = ask_pids(|step| step.boxed());
        for _ in 0..10 {
            let pid = ask();
            kill(pid);
            eventually("its death", || is_dead(pid));
        }
    }

    #[cfg(unix)]
    fn under_a_timeout_a_worker_that_is_stopped_while_idle_is_replaced() {
        let mut ask = ask_pids(|step| step.timeout(ms(1_000)).boxed());
        let pid = ask();
        signal(pid, rustix::process::Signal::STOP);
        eventually("its stop", || is_stopped(pid) || is_dead(pid));
        assert_ne!(ask(), pid);
    }

    fn a_worker_that_is_killed_takes_its_children_with_it() {
        for crash in [false, true] {
            let (log, _folder) = Log::new();
            let step = process::with(log.clone()).on_start(|log, _| {
                let child = sleeper().spawn().unwrap();
                log.add(child.id());
                child
            });
            let step = step.each(|child, crash: bool| if crash { die() } else { _ = child.wait() });
            let limit = if crash { PATIENCE } else { ms(50) };
            let error = ([crash] | step.timeout(limit)).wait().unwrap_err();
            assert_eq!(error.kind(), if crash { Crashed } else { TimedOut });
            eventually("the child's death", || is_dead(&log.lines()[0]));
        }
    }

    fn a_drop_kills_a_worker_that_hangs() {
        let hang = process::flat_map(|()| [std::process::id()].into_iter().chain(std::iter::from_fn(|| loop {
            std::thread::park();
        })));
        let pid = ([()] | hang).into_iter().next().unwrap().unwrap();
        eventually("its death", || is_dead(pid));
    }

    fn recycle_after_replaces_a_worker_after_exactly_that_many() {
        let (log, _folder) = Log::new();
        let step = process::with((log.clone(), 0u64)).on_done(|(log, ran), status| log.add(format!("{ran} {}", status.done())));
        let step = step.map(|(_, ran), x: u64| {
            *ran += 1;
            x
        });
        assert_eq!(((0..2_500) | step.clone().recycle_after(1_000)).wait().unwrap(), all_but(2_500, &[]));
        assert_eq!(log.lines(), ["1000 false", "1000 false", "500 true"]);
        assert_eq!(([1] | step.recycle_after(0)).wait().unwrap_err().kind(), Config);
    }
}
