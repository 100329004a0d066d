//! A waker for a thread that is waiting on a socket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::engine::wake_fn;

pub(crate) struct Poller {
    ends: Arc<Ends>,
    waker: Waker,
}

/// The end to listen at, and the one to write to if that is another.
struct Ends(OwnedFd, Option<OwnedFd>);

#[cfg(target_os = "linux")]
fn ends() -> io::Result<Ends> {
    use rustix::event::{EventfdFlags, eventfd};

    Ok(Ends(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?, None))
}

#[cfg(not(target_os = "linux"))]
fn ends() -> io::Result<Ends> {
    let (listen, ring) = std::os::unix::net::UnixStream::pair()?;
    listen.set_nonblocking(true)?;
    ring.set_nonblocking(true)?;
    Ok(Ends(listen.into(), Some(ring.into())))
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let ends = Arc::new(ends()?);
        // Weak, so that a waker that is left somewhere keeps no descriptor open.
        let theirs = Arc::downgrade(&ends);
        let waker = wake_fn(move || {
            if let Some(ends) = theirs.upgrade() {
                // If it is full, a wake-up is pending already.
                let _ = rustix::io::write(ends.1.as_ref().unwrap_or(&ends.0), &1u64.to_ne_bytes());
            }
        });
        Ok(Self { ends, waker })
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Waits for the waker.
    pub(crate) fn park(&self) {
        self.wait(None, None);
    }

    /// Waits for the waker, `socket` or the time, and says whether the socket can be read.
    pub(super) fn wait(&self, socket: Option<BorrowedFd<'_>>, limit: Option<Duration>) -> bool {
        let woken = self.ends.0.as_fd();
        let mut waits =
            [woken, socket.unwrap_or(woken)].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        // An interruption is a spurious wake-up, which every caller allows for.
        let _ = rustix::event::poll(&mut waits, limit.as_ref());
        if !waits[0].revents().is_empty() {
            let _ = rustix::io::read(woken, &mut [0; 64]);
        }
        socket.is_some() && !waits[1].revents().is_empty()
    }

    pub(crate) fn block_on<R>(&self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
        loop {
            if let Poll::Ready(value) = poll(&mut Context::from_waker(&self.waker)) {
                return value;
            }
            self.park();
        }
    }
}
