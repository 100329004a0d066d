//! A whole program as its user sees it: signals, standard streams, and its file.

use std::io::{Read, Write};
use std::process::{Command, ExitStatus};

use pipeln::prelude::*;

use crate::alone::*;
use crate::common::processes::{is_dead, sleeper};
use crate::common::*;

/// Runs a program whose two workers wait for children, ends it by `end`, and gives its status.
fn workers_end_with_the_program(end: fn(&mut Foreground)) -> ExitStatus {
    if is_alone() {
        let hang = process::each(|_: u64| {
            let mut child = sleeper().spawn().unwrap();
            println!("worker {} {}", std::process::id(), child.id());
            child.wait().unwrap();
        });
        ((0..2) | hang.workers(2)).wait().unwrap();
    }
    let mut program = Foreground::start(&mut rerun());
    let workers = [(); 2].map(|()| program.next_after("worker ").unwrap());
    end(&mut program);
    let status = program.process.wait().unwrap();
    eventually("the workers' end", || {
        workers.iter().flat_map(|pids| pids.split_whitespace()).all(is_dead)
    });
    status
}

/// A folder of `files` for the `convert` example, and the command that converts them.
fn convert(files: &[(String, &str)]) -> (Command, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(example("convert"));
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
        command.arg(name);
    }
    command.current_dir(folder.path());
    (command, folder)
}

watched! {
    fn ctrl_c_with_no_handler_ends_the_program_and_its_workers() {
        let status = workers_end_with_the_program(|program| program.press_ctrl_c());
        // Windows gives `STATUS_CONTROL_C_EXIT`, and Wine 0.
        let endings: &[_] = if cfg!(windows) { &["0xc000013a", "exit code: 0"] } else { &["SIGINT"] };
        assert!(endings.iter().any(|ending| status.to_string().contains(ending)), "{status}");
    }

    fn no_worker_outlives_a_parent_that_is_killed() {
        assert!(!workers_end_with_the_program(|program| program.process.kill().unwrap()).success());
    }

    fn ctrl_c_with_stop_on_lets_workers_finish_their_items() {
        if is_alone() {
            let (log, _folder) = Log::new();
            let step = process::with(log.clone()).map(|log, x: u64| {
                println!("running {x}");
                eventually("the signal", || log.count("pressed") == 1);
                x
            });
            let stage = ((0..) | step.workers(2) | sync::ordered()).stop_on(async move {
                tokio::signal::ctrl_c().await.unwrap();
                log.add("pressed");
            });
            let results = stage.wait().unwrap();
            return assert!(results.len() >= 2 && results.iter().copied().eq(0..results.len() as u64));
        }
        let mut program = Foreground::start(&mut rerun());
        assert!(program.next_after("running").and(program.next_after("running")).is_some());
        program.press_ctrl_c();
        assert!(program.next_after("1 passed").is_some());
    }

    fn all_that_a_worker_prints_appears_and_its_input_is_empty() {
        if is_alone() {
            let noisy = process::map(|x: u64| {
                print!("{}", "~".repeat(10_000));
                x + std::io::stdin().read_to_end(&mut Vec::new()).unwrap() as u64
            });
            assert!(((0..200) | noisy.workers(2) | sync::ordered()).wait().unwrap().into_iter().eq(0..200));
            return assert_eq!(std::io::read_to_string(std::io::stdin()).unwrap(), "for the parent");
        }
        let (input, mut typed) = std::io::pipe().unwrap();
        typed.write_all(b"for the parent").unwrap();
        drop(typed);
        assert_eq!(output(rerun().stdin(input)).matches('~').count(), 2_000_000);
    }

    #[cfg(target_os = "linux")]
    fn a_new_worker_runs_the_old_build_after_its_file_is_replaced() {
        if !processes::is_linux() {
            // The fallback refuses instead, as the suite `process` checks.
            return;
        }
        let exe = std::env::current_exe().unwrap();
        if is_alone() {
            let step = process::map(|x: u64| x).recycle_after(1).maxsize(0);
            let mut results = ((0..5) | step).into_iter().map(Result::unwrap);
            results.next();
            std::fs::remove_file(&exe).unwrap();
            std::fs::write(&exe, "#!/bin/sh\nexit 1\n").unwrap();
            return assert!(results.eq(1..5));
        }
        let folder = tempfile::tempdir_in(exe.parent().unwrap()).unwrap();
        let link = folder.path().join("program");
        std::fs::hard_link(exe, &link).unwrap();
        assert!(output(&mut rerun_from(&link)).contains("1 passed"));
    }

    fn the_convert_example_finishes_the_good_files_and_lists_the_bad() {
        let files = [("a.txt", "one"), ("b.txt", "CRASH"), ("c.txt", "HANG"), ("d.txt", "two")];
        let (mut command, folder) = convert(&files.map(|(name, text)| (name.to_owned(), text)));
        let output = command.arg("missing.txt").output().unwrap();
        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!([read("a.txt.upper"), read("d.txt.upper")], ["ONE", "TWO"]);
        let listed = String::from_utf8(output.stderr).unwrap();
        for (name, why) in [("b.txt", "crashed"), ("c.txt", "timed out"), ("missing.txt", "failed")] {
            assert!(listed.lines().any(|line| line.starts_with(name) && line.contains(why)), "{listed}");
        }
        assert_eq!(output.status.code(), Some(1));
    }

    fn ctrl_c_drains_the_convert_example() {
        // Their lines are more than a pipe holds, so the program cannot be done before the signal.
        // Their names fit into the 32,767 characters of a command line on Windows.
        const FILES: usize = 5_000;
        let files: Vec<_> = (0..FILES).map(|n| (format!("{n:04}"), "text")).collect();
        let (mut command, folder) = convert(&files);
        let mut program = Foreground::start(&mut command);
        program.next_after("wrote ").unwrap();
        program.press_ctrl_c();
        let reported = 1 + std::iter::from_fn(|| program.next_after("wrote ")).count();
        assert!(program.process.wait().unwrap().success());
        assert!(reported < FILES);
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), FILES + reported);
    }
}
