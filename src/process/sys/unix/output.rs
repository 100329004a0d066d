//! The program's standard output and error, beneath the standard library's locks and buffers.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::{FileType, fstat};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::poller::Pipe;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Out,
    Err,
}

impl Stream {
    fn fd(self) -> BorrowedFd<'static> {
        match self {
            Self::Out => rustix::stdio::stdout(),
            Self::Err => rustix::stdio::stderr(),
        }
    }

    /// Whether it is a file, a pipe or a socket: not a terminal, another device, or closed.
    pub(crate) fn is_redirected(self) -> bool {
        let kind = fstat(self.fd()).map(|stat| FileType::from_raw_mode(stat.st_mode));
        matches!(kind, Ok(FileType::RegularFile | FileType::Fifo | FileType::Socket))
    }

    pub(crate) fn write_all(self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match rustix::io::write(self.fd(), bytes) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => bytes = &bytes[written..],
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => {
                    _ = rustix::event::poll(&mut [PollFd::new(&self.fd(), PollFlags::OUT)], None);
                }
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(())
    }
}

/// Whether both streams lead to one place, as after `2>&1`.
pub(crate) fn are_joined() -> bool {
    let [out, err] = [Stream::Out, Stream::Err]
        .map(|stream| fstat(stream.fd()).map(|stat| (stat.st_dev, stat.st_ino)));
    out.is_ok() && out == err
}

/// Whether `pipe` can be kept, and leave half of the limit on descriptors free even once
/// `workers` more have started.
pub(crate) fn can_spare(pipe: &Pipe, workers: usize) -> bool {
    // A new descriptor has the lowest number that is free.
    let needed = pipe.0.as_raw_fd() as u64 + 2 * workers as u64;
    getrlimit(Resource::Nofile).current.is_none_or(|limit| needed < limit / 2)
}
