//! The socket between a parent and its worker, which carries bytes and shared files.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::{Errno, FdFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::memory::SharedFile;

/// A write to a process that has died must not raise `SIGPIPE`. Apple has a socket option instead.
#[cfg(not(target_vendor = "apple"))]
pub(super) const QUIET: SendFlags = SendFlags::NOSIGNAL;
#[cfg(target_vendor = "apple")]
pub(super) const QUIET: SendFlags = SendFlags::empty();

/// The parent's end, which does not block, and the worker's.
pub(super) fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let (ours, theirs) = UnixStream::pair()?;
    #[cfg(target_vendor = "apple")]
    for end in [&ours, &theirs] {
        rustix::net::sockopt::set_socket_nosigpipe(end, true)?;
    }
    ours.set_nonblocking(true)?;
    Ok((ours.into(), theirs.into()))
}

/// Sends `bytes`, and with them `file`.
pub(super) fn send(
    socket: BorrowedFd<'_>,
    mut bytes: &[u8],
    mut file: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    /// Only the parent's end can be full, and only if the worker has stopped reading.
    const PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

    while !bytes.is_empty() {
        let sent = match file {
            None => rustix::net::send(socket, bytes, QUIET),
            Some(file) => {
                let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
                let (mut control, files) = (SendAncillaryBuffer::new(&mut space), [file]);
                control.push(SendAncillaryMessage::ScmRights(&files));
                rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, QUIET)
            }
        };
        match sent {
            Ok(sent) => (bytes, file) = (&bytes[sent..], None),
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => {
                let mut room = [PollFd::new(&socket, PollFlags::OUT)];
                if rustix::event::poll(&mut room, Some(&PATIENCE)) == Ok(0) {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}

pub(super) fn send_file(socket: BorrowedFd<'_>, file: &SharedFile) -> io::Result<()> {
    send(socket, &(file.len as u64).to_ne_bytes(), Some(file.fd.as_fd()))
}

/// A worker's end.
pub(crate) struct ParentChannel(pub(super) UnixStream);

impl ParentChannel {
    pub(crate) fn send(&self, byte: u8) -> io::Result<()> {
        send(self.0.as_fd(), &[byte], None)
    }

    /// Waits until it has filled `bytes`.
    pub(crate) fn receive(&self, bytes: &mut [u8]) -> io::Result<()> {
        (&self.0).read_exact(bytes)
    }

    /// An error may also mean that the worker has no descriptor to spare.
    pub(crate) fn receive_file(&self) -> io::Result<SharedFile> {
        #[cfg(target_os = "linux")]
        let flags = RecvFlags::CMSG_CLOEXEC;
        #[cfg(not(target_os = "linux"))]
        let flags = RecvFlags::empty();

        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut control, mut len) = (RecvAncillaryBuffer::new(&mut space), [0; 8]);
        let receive =
            || rustix::net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut len)], &mut control, flags);
        let received = match rustix::io::retry_on_intr(receive) {
            Ok(message) => message.bytes,
            // With no descriptor to spare, macOS drops the file and leaves the bytes to be read.
            Err(Errno::MSGSIZE | Errno::MFILE) => 0,
            Err(cause) => return Err(cause.into()),
        };
        self.receive(&mut len[received..])?;
        let fd = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        let fd = fd.ok_or(Errno::MFILE)?;
        if !super::portable::is_linux() {
            rustix::io::fcntl_setfd(&fd, FdFlags::CLOEXEC)?;
        }
        Ok(SharedFile { fd, len: u64::from_ne_bytes(len) as usize })
    }
}
