//! A child process, as its parent sees it.

use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use super::image::executable;
use super::memory::SharedFile;
use super::poller::Poller;

/// Dropping it kills the process, and those that it has started.
pub(crate) struct Child {
    process: Option<std::process::Child>,
    socket: UnixStream,
}

impl Child {
    /// Starts this executable again, with one more variable in its environment.
    pub(crate) fn spawn(variable: (&str, &str), file: &SharedFile) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut control, files) = (SendAncillaryBuffer::new(&mut space), [file.0.as_fd()]);
        control.push(SendAncillaryMessage::ScmRights(&files));
        rustix::net::sendmsg(&socket, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())?;

        let (mut command, mut args) = (Command::new(executable()?), std::env::args_os());
        command.arg0(args.next().unwrap_or_default()).args(args).env(variable.0, variable.1);
        // In a group of its own it is out of Ctrl-C's reach, and its children can be found.
        let process = command.stdin(OwnedFd::from(theirs)).process_group(0).spawn()?;
        Ok(Self { process: Some(process), socket })
    }

    pub(crate) fn send(&mut self, byte: u8) {
        let _ = self.socket.write_all(&[byte]);
    }

    /// Waits for a byte, the poller's waker or the time. An error means that the child is gone.
    pub(crate) fn receive(
        &mut self,
        poller: &Poller,
        limit: Option<Duration>,
    ) -> io::Result<Option<u8>> {
        if !poller.wait(Some(self.socket.as_fd()), limit) {
            return Ok(None);
        }
        let mut byte = [0];
        self.socket.read_exact(&mut byte).map(|()| Some(byte[0]))
    }

    pub(crate) fn has_exited(&self) -> bool {
        // It is left unreaped, which keeps its id, and so its group's, from being reused.
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let look =
            |process| rustix::process::waitid(WaitId::Pid(Pid::from_child(process)), options);
        self.process.as_ref().is_none_or(|process| !matches!(look(process), Ok(None)))
    }

    pub(crate) fn kill(&mut self) -> Exit {
        let Some(mut process) = self.process.take() else { return Exit(None) };
        let _ = rustix::process::kill_process_group(Pid::from_child(&process), Signal::KILL);
        // It may have left its group.
        let _ = process.kill();
        Exit(process.wait().ok())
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

impl std::fmt::Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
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
