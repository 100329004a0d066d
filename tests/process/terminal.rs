//! A program in the foreground of a terminal, where a worker behaves as a thread would.

use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal, Lines, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use pipeln::prelude::*;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::alone::*;
use crate::common::processes::*;
use crate::common::*;

/// The calling test, run again by a shell with job control on a new terminal.
struct Session {
    shell: Child,
    keyboard: File,
    screen: Lines<BufReader<File>>,
}

impl Session {
    #[allow(unsafe_code)]
    fn start() -> Self {
        let (ours, theirs) = terminal::open();
        let (test, mut shell) = (rerun(), Command::new("bash"));
        let script = r#""$@"; status=$?; [ $status = 148 ] && { echo suspended; read -r; fg; status=$?; }; echo "ended with $status""#;
        shell
            .args(["--norc", "-m", "-c", script, "bash"])
            .arg(test.get_program())
            .args(test.get_args());
        shell.envs(test.get_envs().map(|(name, value)| (name, value.unwrap())));
        shell.stdin(theirs.try_clone().unwrap()).stdout(theirs.try_clone().unwrap()).stderr(theirs);
        heed_keyboard(&mut shell);
        // SAFETY: these are plain system calls.
        unsafe {
            shell.pre_exec(|| {
                rustix::process::setsid()?;
                Ok(rustix::process::ioctl_tiocsctty(rustix::stdio::stdin())?)
            });
        }
        let keyboard = File::from(ours);
        Self {
            shell: shell.spawn().unwrap(),
            screen: BufReader::new(keyboard.try_clone().unwrap()).lines(),
            keyboard,
        }
    }

    #[track_caller]
    fn next_after(&mut self, prefix: &str) -> String {
        let mut lines = (&mut self.screen).map_while(Result::ok);
        lines.find_map(|line| Some(line.split_once(prefix)?.1.trim().to_owned())).unwrap()
    }

    fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.shell), Signal::KILL);
        let _ = self.shell.wait();
    }
}

/// Runs a tool that says who it and its worker are, and then gives a line from the keyboard.
fn ask_through_a_tool((): ()) -> String {
    let script = "echo started $$ $PPID > /dev/tty; read -r line < /dev/tty; printf %s $line";
    String::from_utf8(Command::new("sh").args(["-c", script]).output().unwrap().stdout).unwrap()
}

watched! {
    fn a_worker_sees_the_terminal_and_can_read_from_it() {
        if is_alone() {
            let step = process::map(|()| {
                println!("is a terminal: {}", std::io::stdout().is_terminal() && std::io::stderr().is_terminal());
                BufReader::new(File::open("/dev/tty").unwrap()).lines().next().unwrap().unwrap()
            });
            return println!("typed: {}", ([()] | step).wait().unwrap()[0]);
        }
        let mut session = Session::start();
        assert_eq!(session.next_after("is a terminal: "), "true");
        session.press("secret\n");
        assert_eq!(session.next_after("typed: "), "secret");
    }

    fn ctrl_z_stops_workers_and_their_tools_and_fg_continues_them() {
        if is_alone() {
            return println!("typed: {}", ([()] | process::map(ask_through_a_tool)).wait().unwrap()[0]);
        }
        let mut session = Session::start();
        let pids = session.next_after("started ");
        session.press("\x1a");
        session.next_after("suspended");
        eventually("their stop", || pids.split(' ').all(is_stopped));
        session.press("\n");
        eventually("their return", || !pids.split(' ').any(is_stopped));
        session.press("more\n");
        assert_eq!(session.next_after("typed: "), "more");
    }

    fn ctrl_c_with_stop_on_lets_a_workers_tool_finish() {
        if is_alone() {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            let kind = tokio::signal::unix::SignalKind::interrupt();
            let mut pressed = runtime.block_on(async { tokio::signal::unix::signal(kind) }).unwrap();
            let stage = ([()] | process::map(ask_through_a_tool)).stop_on(async move {
                pressed.recv().await;
                println!("finishing");
            });
            return println!("typed: {}", stage.wait().unwrap()[0]);
        }
        let mut session = Session::start();
        session.next_after("started ");
        session.press("\x03");
        session.next_after("finishing");
        session.press("last\n");
        assert_eq!(session.next_after("typed: "), "last");
    }

    fn ctrl_c_with_no_handler_ends_workers_and_their_tools() {
        if is_alone() {
            ([()] | process::each(|()| {
                let mut tool = sleeper().spawn().unwrap();
                println!("started {} {}", tool.id(), std::process::id());
                tool.wait().unwrap();
            })).wait().unwrap();
        }
        let mut session = Session::start();
        let pids = session.next_after("started ");
        session.press("\x03");
        eventually("their end", || pids.split(' ').all(is_dead));
    }
}
