//! A worker process, as its parent sees it.

use std::ffi::c_int;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::{fmt, io};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group};

use super::descendants::{Descendants, Tracking};
use super::memory::SharedFile;
use super::poller::Pipe;
use super::{channel, portable, signals};

/// Dropping it kills the worker, and the processes that it has started.
pub(crate) struct Child {
    process: Option<std::process::Child>,
    socket: Pipe,
    tracking: Tracking,
    /// A signal that the worker reported, and that would have ended a thread.
    fatal_signal: Option<c_int>,
}

impl Child {
    /// Runs `command` with the channel as its standard input, and sends it `file`.
    pub(crate) fn spawn(mut command: Command, file: &SharedFile) -> io::Result<Self> {
        let tracking = Tracking::choose();
        if tracking == Tracking::OwnGroup {
            command.process_group(0);
        }
        let _excluded = portable::exclude_spawns();
        let (socket, theirs) = channel::pair()?;
        let has_sigpipe = signals::has_default_effect(libc::SIGPIPE);
        let greeting = [tracking.to_number(), std::process::id().into(), has_sigpipe.into()];
        channel::send(socket.as_fd(), greeting.map(u64::to_ne_bytes).as_flattened(), None)?;
        channel::send_file(socket.as_fd(), file)?;
        let process = Some(command.stdin(theirs).spawn()?);
        Ok(Self { process, socket: Pipe(socket), tracking, fatal_signal: None })
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        channel::send(self.socket.0.as_fd(), bytes, None)
    }

    pub(crate) fn send_file(&mut self, file: &SharedFile) -> io::Result<()> {
        channel::send_file(self.socket.0.as_fd(), file)
    }

    /// What to wait on before [`receive`](Self::receive).
    pub(crate) fn channel(&self) -> &Pipe {
        &self.socket
    }

    /// Appends the bytes that the worker has sent. `false` if it is gone, or should be.
    pub(crate) fn receive(&mut self, out: &mut Vec<u8>) -> bool {
        let is_open = self.socket.read(out).is_some();
        out.retain(|&byte| {
            let Some(signal) = signals::reported_by(byte) else { return true };
            if signal == libc::SIGPIPE {
                // SAFETY: it takes no pointer. The program gets what a thread's write would raise.
                unsafe { libc::raise(signal) };
            }
            if signal == libc::SIGPIPE || signals::has_default_effect(signal) {
                self.fatal_signal = Some(signal);
            }
            false
        });
        is_open && self.fatal_signal.is_none()
    }

    pub(crate) fn has_exited(&self) -> bool {
        // It is left unreaped, which keeps its id, and so its group's, from being reused.
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let look =
            |process| rustix::process::waitid(WaitId::Pid(Pid::from_child(process)), options);
        // macOS also reports a process that is stopped, though that was not asked for.
        self.process.as_ref().is_none_or(|process| match look(process) {
            Ok(status) => status.is_some_and(|status| !status.stopped()),
            Err(_) => true,
        })
    }

    /// Ends the worker and all that it has started.
    pub(crate) fn kill(&mut self) -> Exit {
        self.end_descendants(false);
        self.reap()
    }

    /// The same for a worker that has done its work, whose daemons are left to run.
    pub(crate) fn finish(&mut self, had_children: bool) {
        if had_children {
            self.end_descendants(true);
        }
        self.reap();
    }

    fn end_descendants(&mut self, spare_daemons: bool) {
        let Some(pid) = self.process.as_ref().map(Pid::from_child) else { return };
        // A stopped worker starts nothing more, and yet keeps the pipes of its children open, so
        // that one which prints as it cleans up does not die of `SIGPIPE`.
        if !self.has_exited() {
            let _ = kill_process(pid, Signal::STOP);
        }
        Descendants::find(pid, self.tracking, spare_daemons).end();
    }

    fn reap(&mut self) -> Exit {
        let Some(mut process) = self.process.take() else { return Exit(None) };
        if self.tracking == Tracking::OwnGroup {
            let _ = kill_process_group(Pid::from_child(&process), Signal::KILL);
        }
        let _ = process.kill();
        let status = process.wait().ok();
        Exit(self.fatal_signal.map(ExitStatus::from_raw).or(status))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// How a process ended, if that is known. It displays as a predicate: "exited with code 1".
pub(crate) struct Exit(Option<ExitStatus>);

impl Exit {
    pub(crate) fn may_be_abort(&self) -> bool {
        self.0.is_none_or(|status| status.signal() == Some(libc::SIGABRT))
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.map(|status| (status, status.code(), status.signal())) {
            Some((_, Some(code), _)) => write!(f, "exited with code {code}"),
            Some((status, _, Some(signal))) => {
                // The standard library knows the names: "signal: 9 (SIGKILL)".
                let name = status.to_string();
                let name = name.find(" (").map_or("", |at| &name[at..]);
                write!(f, "was killed by signal {signal}{name}")
            }
            _ => f.write_str("died"),
        }
    }
}
