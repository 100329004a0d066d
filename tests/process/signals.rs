//! Signals that reach the program and its workers together, or one of them alone.

use std::os::unix::process::ExitStatusExt;

use pipeln::prelude::*;
use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

use crate::alone::*;
use crate::common::processes::*;
use crate::common::*;

/// Starts the calling test as a program, and gives the ids of it and of two workers.
fn start() -> (Foreground, [u32; 3]) {
    let mut program = Foreground::start(&mut rerun());
    let [first, second] = [(); 2].map(|()| program.next_after("worker ").unwrap().parse().unwrap());
    let own = program.process.id();
    (program, [own, first, second])
}

fn announce() {
    println!("worker {}", std::process::id());
}

fn hang_two_workers() -> pipeln::Result<Vec<()>> {
    let hang = process::each(|_: u32| {
        announce();
        std::thread::sleep(PATIENCE);
    });
    ((0..2) | hang.workers(2)).wait()
}

/// Stops the first `stopped` of the program and its workers for longer than an item's timeout.
fn a_stop_does_not_time_out(stopped: usize) {
    if is_alone() {
        let step = process::with(std::env::var("GO").unwrap()).map(|go, x: u32| {
            announce();
            eventually("the stop", || std::fs::exists(&go).unwrap());
            std::thread::sleep(ms(100));
            x
        });
        return assert_eq!(
            sorted(((0..2) | step.workers(2).timeout(ms(2_000))).wait().unwrap()),
            [0, 1]
        );
    }
    let folder = tempfile::tempdir().unwrap();
    let mut program = Foreground::start(rerun().env("GO", folder.path().join("go")));
    let workers = [(); 2].map(|()| program.next_after("worker ").unwrap().parse().unwrap());
    let pids = &[program.process.id(), workers[0], workers[1]][..stopped];
    pids.iter().for_each(|&pid| signal(pid, Signal::STOP));
    eventually("the stop", || pids.iter().all(is_stopped));
    std::fs::write(folder.path().join("go"), "").unwrap();
    std::thread::sleep(ms(3_000));
    pids.iter().for_each(|&pid| signal(pid, Signal::CONT));
    assert!(program.next_after("1 passed").is_some());
}

watched! {
    fn sigterm_to_every_process_with_stop_on_lets_workers_finish() {
        if is_alone() {
            let (log, _folder) = Log::new();
            let step = process::with(log.clone()).on_done(|log, _| log.add("done")).map(|log, x: u64| {
                announce();
                eventually("the signal", || log.count("signalled") == 1);
                x
            });
            let runtime = tokio::runtime::Runtime::new().unwrap();
            let mut terminate = runtime.block_on(async { unix::signal(SignalKind::terminate()) }).unwrap();
            let theirs = log.clone();
            let stage = ((0..) | step.workers(2) | sync::ordered()).stop_on(async move {
                terminate.recv().await;
                theirs.add("signalled");
            });
            let results = stage.wait().unwrap();
            return assert!(results.len() >= 2 && results.iter().copied().eq(0..results.len() as u64) && log.count("done") == 2);
        }
        let (mut program, pids) = start();
        pids.iter().rev().for_each(|&pid| signal(pid, Signal::TERM));
        assert!(program.next_after("1 passed").is_some());
    }

    fn sigterm_with_no_handler_ends_every_process() {
        if is_alone() {
            hang_two_workers().unwrap();
        }
        let (mut program, pids) = start();
        signal(pids[0], Signal::TERM);
        assert_eq!(program.process.wait().unwrap().signal(), Some(libc::SIGTERM));
        eventually("the workers' end", || pids.iter().all(is_dead));
    }

    fn sigterm_to_one_worker_of_a_program_with_no_handler_is_a_crash() {
        if is_alone() {
            return println!("error: {}", hang_two_workers().unwrap_err());
        }
        let (mut program, pids) = start();
        signal(pids[1], Signal::TERM);
        assert!(program.next_after("error: ").unwrap().contains("SIGTERM"));
    }

    fn a_signal_that_a_function_raises_is_its_items_crash() {
        let step = process::each(|()| signal(std::process::id(), Signal::TERM));
        assert!(([()] | step).wait().unwrap_err().to_string().contains("SIGTERM"));
    }

    fn a_stop_of_the_parent_alone_is_no_timeout() {
        a_stop_does_not_time_out(1);
    }

    fn a_stop_of_the_whole_program_is_no_timeout() {
        a_stop_does_not_time_out(3);
    }

    #[cfg(target_os = "linux")]
    fn a_stopped_worker_does_not_outlive_its_parent() {
        if is_alone() {
            hang_two_workers().unwrap();
        }
        let (mut program, pids) = start();
        signal(pids[1], Signal::STOP);
        eventually("its stop", || is_stopped(pids[1]));
        program.process.kill().unwrap();
        eventually("the workers' end", || pids.iter().all(is_dead));
    }
}
