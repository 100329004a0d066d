//! What a worker process does to itself, and its channel to the parent.

use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{self, Signal};

use super::memory::SharedFile;

pub(crate) fn stdin_is_channel() -> bool {
    rustix::net::sockopt::socket_type(io::stdin()).is_ok()
}

/// Whether the program gained rights when it started, also through file capabilities.
pub(crate) fn is_privileged() -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: it only reads a table that the kernel filled in before the program started.
    if unsafe { libc::getauxval(libc::AT_SECURE) != 0 } {
        return true;
    }
    process::getuid() != process::geteuid() || process::getgid() != process::getegid()
}

/// Makes a write to a closed pipe an error, as Rust's runtime does for `main`. And a worker is in
/// the terminal's background, where using the terminal must not stop it for good.
pub(crate) fn prepare_worker() {
    for signal in [libc::SIGPIPE, libc::SIGTTOU, libc::SIGTTIN] {
        // SAFETY: `SIG_IGN` installs no handler, so no code runs in a signal's context.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// Ends this worker, and the processes that it has started.
pub(crate) fn die() -> ! {
    if process::getpgrp() == process::getpid() {
        let _ = process::kill_current_process_group(Signal::KILL);
    }
    let _ = process::kill_process(process::getpid(), Signal::KILL);
    std::process::abort();
}

pub(crate) struct ParentChannel(Arc<UnixStream>);

impl ParentChannel {
    /// The channel, and the file that the parent has sent ahead.
    pub(crate) fn connect() -> io::Result<(Self, SharedFile)> {
        // The socket moves out of the way of the user's code, which gets an empty standard input.
        let socket = UnixStream::from(rustix::io::fcntl_dupfd_cloexec(io::stdin(), 3)?);
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;

        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(
            &socket,
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::empty(),
        )?;
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        let file = SharedFile(file.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok((Self(Arc::new(socket)), file))
    }

    /// Arranges for this process to end when its parent does.
    pub(crate) fn watch_parent(&self) -> io::Result<()> {
        // The parent-death signal would follow the thread that spawned us; the socket does not.
        let socket = self.0.clone();
        let watch = move || {
            let mut hang_up = [PollFd::new(&socket, PollFlags::HUP)];
            while rustix::event::poll(&mut hang_up, None) == Err(rustix::io::Errno::INTR) {}
            die();
        };
        std::thread::Builder::new().name("pipeln-watchdog".into()).spawn(watch).map(drop)
    }

    pub(crate) fn send(&self, byte: u8) -> io::Result<()> {
        (&*self.0).write_all(&[byte])
    }

    pub(crate) fn receive(&self) -> io::Result<u8> {
        let mut byte = [0];
        (&*self.0).read_exact(&mut byte).map(|()| byte[0])
    }
}
