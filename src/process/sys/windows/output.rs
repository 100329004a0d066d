//! The program's standard output and error, beneath the standard library's locks and buffers.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::mem::ManuallyDrop;
use std::os::windows::io::{AsRawHandle, FromRawHandle, RawHandle};

use windows_sys::Win32::Foundation::CompareObjectHandles;
use windows_sys::Win32::Storage::FileSystem::{FILE_TYPE_DISK, FILE_TYPE_PIPE, GetFileType};

use super::poller::Pipe;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Out,
    Err,
}

impl Stream {
    /// Null if the program has no such stream.
    fn handle(self) -> RawHandle {
        match self {
            Self::Out => io::stdout().as_raw_handle(),
            Self::Err => io::stderr().as_raw_handle(),
        }
    }

    /// Whether it is a file or a pipe: not a console, another device, or closed.
    pub(crate) fn is_redirected(self) -> bool {
        // The terminals of MSYS2 and Cygwin are pipes, which the standard library can tell.
        let is_terminal = match self {
            Self::Out => io::stdout().is_terminal(),
            Self::Err => io::stderr().is_terminal(),
        };
        // SAFETY: it only looks the handle up, and fails for one that is not open.
        !is_terminal
            && matches!(unsafe { GetFileType(self.handle()) }, FILE_TYPE_DISK | FILE_TYPE_PIPE)
    }

    pub(crate) fn write_all(self, bytes: &[u8]) -> io::Result<()> {
        if self.handle().is_null() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        // SAFETY: the handle is the program's own, and is not closed here.
        ManuallyDrop::new(unsafe { File::from_raw_handle(self.handle()) }).write_all(bytes)
    }
}

/// Whether both streams lead to one place, as after `2>&1`, which duplicates a handle.
pub(crate) fn are_joined() -> bool {
    // SAFETY: it only looks the handles up, and fails for one that is not open.
    unsafe { CompareObjectHandles(Stream::Out.handle(), Stream::Err.handle()) != 0 }
}

/// Handles do not run out.
pub(crate) fn can_spare(_: &Pipe, _workers: usize) -> bool {
    true
}
