//! The programs that a worker runs, when the worker has to go.

use std::process::Stdio;
#[cfg(unix)]
use std::{path::PathBuf, process::Command};

#[cfg(unix)]
use pipeln::ErrorKind::{Crashed, TimedOut};
use pipeln::prelude::*;

#[cfg(unix)]
use crate::alone::*;
use crate::common::processes::*;
use crate::common::*;

/// Makes a partial file, which it removes on `SIGTERM` after it has said so.
#[cfg(unix)]
fn run_tidy_tool(partial: &mut PathBuf, (): ()) {
    let script =
        r#"trap 'echo ending; sleep 0.05; rm "$0"; exit 1' TERM; : > "$0"; sleep 100 & wait"#;
    Command::new("sh").args(["-c", script]).arg(partial).output().unwrap();
}

#[allow(clippy::zombie_processes)]
fn start_daemon() -> u32 {
    #[cfg(unix)]
    let mut daemon = Command::new("/bin/sleep");
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(daemon.arg("100").env_clear(), 0);
    #[cfg(windows)]
    let mut daemon = sleeper();
    #[cfg(windows)]
    std::os::windows::process::CommandExt::creation_flags(
        &mut daemon,
        windows_sys::Win32::System::Threading::CREATE_BREAKAWAY_FROM_JOB,
    );
    daemon.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap().id()
}

watched! {
    #[cfg(unix)]
    fn at_a_timeout_a_tool_may_clean_up() {
        let folder = tempfile::tempdir().unwrap();
        let partial = folder.path().join("partial");
        let stage = ([()] | process::with(partial.clone()).each(run_tidy_tool).timeout(ms(2_000))).start();
        eventually("the tool's start", || partial.exists());
        assert_eq!(stage.wait().unwrap_err().kind(), TimedOut);
        assert!(!partial.exists());
    }

    #[cfg(unix)]
    fn when_the_program_is_killed_a_tool_may_clean_up() {
        if is_alone() {
            let partial = PathBuf::from(std::env::var_os("PARTIAL").unwrap());
            ([()] | process::with(partial).each(run_tidy_tool)).wait().unwrap();
        }
        let folder = tempfile::tempdir().unwrap();
        let partial = folder.path().join("partial");
        let program = Foreground::start(rerun().env("PARTIAL", &partial));
        eventually("the tool's start", || partial.exists());
        drop(program);
        eventually("the tool's end", || !partial.exists());
    }

    #[cfg(unix)]
    fn a_tool_that_ignores_sigterm_is_killed() {
        let (log, _folder) = Log::new();
        let step = process::with(log.clone()).on_start(|log, _| {
            let mut tool = Command::new("sh").args(["-c", "trap '' TERM; echo; exec sleep 100"]).stdout(Stdio::piped()).spawn().unwrap();
            std::io::Read::read_exact(tool.stdout.as_mut().unwrap(), &mut [0]).unwrap();
            log.add(tool.id());
            tool
        });
        let error = ([()] | step.each(|tool, ()| _ = tool.wait()).timeout(ms(50))).wait().unwrap_err();
        assert_eq!(error.kind(), TimedOut);
        eventually("the tool's death", || is_dead(&log.lines()[0]));
    }

    #[cfg(unix)]
    fn a_tool_in_a_group_of_its_own_ends_too() {
        // Only Linux can tell whose it was once its parent has crashed.
        for crash in [false, is_linux()] {
            let (log, _folder) = Log::new();
            let step = process::with(log.clone()).on_start(|log, _| log.add(start_daemon()));
            let step = step.each(|(), crash: bool| if crash { die() } else { std::thread::sleep(PATIENCE) });
            let error = ([crash] | step.timeout(if crash { PATIENCE } else { ms(50) })).wait().unwrap_err();
            assert_eq!(error.kind(), if crash { Crashed } else { TimedOut });
            eventually("the tool's death", || is_dead(&log.lines()[0]));
        }
    }

    // There, a tool that lived a moment longer would keep the retry from its files.
    #[cfg(windows)]
    fn a_tool_is_gone_before_the_retry() {
        let (log, _folder) = Log::new();
        let step = process::with(log.clone()).on_start(|log, _| {
            let all_are_gone = log.lines().iter().all(is_dead);
            #[allow(clippy::zombie_processes)]
            log.add(sleeper().spawn().unwrap().id());
            all_are_gone
        });
        let step = step.map(|all_are_gone, log: Log| {
            if log.lines().len() < 3 {
                die();
            }
            *all_are_gone
        });
        assert_eq!(([log] | step.retry(2)).wait().unwrap(), [true]);
    }

    fn a_worker_that_ends_normally_takes_its_tools_but_not_its_daemons() {
        #[allow(clippy::zombie_processes)]
        let step = process::map(|()| [sleeper().spawn().unwrap().id(), start_daemon()]);
        let [tool, daemon] = ([()] | step).wait().unwrap()[0];
        let has_survived = !is_dead(daemon);
        kill(daemon);
        assert!(has_survived);
        eventually("the tool's death", || is_dead(tool));
    }

    fn one_workers_end_leaves_the_tools_of_the_others_and_of_the_program() {
        let mut own = sleeper().spawn().unwrap();
        let (ask, asked) = std::sync::mpsc::channel();
        let with_tool = process::on_start(|_| sleeper().spawn().unwrap()).map(|tool, ()| tool.try_wait().unwrap().is_none());
        let mut is_running = (pipeln::from_iter(asked) | with_tool).into_iter();
        for _ in 0..2 {
            ask.send(()).unwrap();
            assert!(is_running.next().unwrap().unwrap());
            assert!(([()] | process::each(|()| die())).wait().is_err());
        }
        assert!(own.try_wait().unwrap().is_none());
        own.kill().unwrap();
        own.wait().unwrap();
    }
}
