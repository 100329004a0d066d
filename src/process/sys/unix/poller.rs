//! Waiting for pipes, a waker and the time at once.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::{Errno, ioctl_fionbio};

use super::portable::exclude_spawns;
use crate::engine::wake_fn;

/// The end at which the parent reads from a worker. It never blocks.
pub(crate) struct Pipe(pub(super) OwnedFd);

impl Pipe {
    /// As much as a pipe holds, unless its writer has enlarged it.
    pub(crate) const CHUNK: usize = 64 << 10;
    const FIRST_READ: usize = 256;

    /// A pipe, and the end to write to.
    pub(crate) fn new() -> io::Result<(Self, File)> {
        let _excluded = exclude_spawns();
        let (reader, writer) = io::pipe()?;
        ioctl_fionbio(&reader, true)?;
        Ok((Self(reader.into()), OwnedFd::from(writer).into()))
    }

    /// Appends what has arrived, and says how much that was. It is under [`CHUNK`](Self::CHUNK)
    /// only if that was all. `None` once the other end is closed.
    pub(crate) fn read(&mut self, out: &mut Vec<u8>) -> Option<usize> {
        let mut total = 0;
        loop {
            // `out` grows with what arrives, so a worker that prints nothing costs no memory here.
            out.reserve(Self::FIRST_READ);
            match rustix::io::read(&self.0, spare_capacity(out)) {
                Ok(read @ 1..) => total += read,
                Err(Errno::AGAIN | Errno::INTR) => return Some(total),
                Ok(0) | Err(_) => return (total > 0).then_some(total),
            }
            if out.len() < out.capacity() || total >= Self::CHUNK {
                return Some(total);
            }
        }
    }
}

pub(crate) struct Poller {
    ends: Arc<Ends>,
    waker: Waker,
}

/// The end to listen at, and the one to write to if that is another.
struct Ends(OwnedFd, Option<File>);

fn ends() -> io::Result<Ends> {
    #[cfg(target_os = "linux")]
    if super::portable::is_linux() {
        use rustix::event::{EventfdFlags, eventfd};

        return Ok(Ends(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?, None));
    }
    let (reader, writer) = Pipe::new()?;
    ioctl_fionbio(&writer, true)?;
    Ok(Ends(reader.0, Some(writer)))
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let ends = Arc::new(ends()?);
        // Weak, so that a waker that is left somewhere keeps no descriptor open.
        let theirs = Arc::downgrade(&ends);
        let waker = wake_fn(move || {
            if let Some(ends) = theirs.upgrade() {
                let end = ends.1.as_ref().map_or(ends.0.as_fd(), AsFd::as_fd);
                // If it is full, a wake-up is pending already.
                let _ = rustix::io::write(end, &1u64.to_ne_bytes());
            }
        });
        Ok(Self { ends, waker })
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Waits for the waker, a pipe or the time, and says which pipes are worth reading. They are
    /// looked at in order, so whatever was written to a later one first is seen too.
    pub(crate) fn wait(&self, pipes: [Option<&Pipe>; 3], limit: Option<Duration>) -> [bool; 3] {
        let woken = self.ends.0.as_fd();
        let mut waits = [woken; 4].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let mut count = 1;
        let places = pipes.map(|pipe| {
            waits[count] = PollFd::new(&pipe?.0, PollFlags::IN);
            count += 1;
            Some(count - 1)
        });
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        // An interruption is a spurious wake-up, which every caller allows for.
        let _ = rustix::event::poll(&mut waits[..count], limit.as_ref());
        let is_ready = |place: usize| !waits[place].revents().is_empty();
        if is_ready(0) {
            let _ = rustix::io::read(woken, &mut [0; 64]);
        }
        places.map(|place| place.is_some_and(is_ready))
    }
}
