//! Waiting for pipes, a waker and the time at once.
//!
//! An anonymous pipe cannot be waited for. So each of these is a named one with a single instance,
//! on which a read is always under way, and the wait is for that read's event.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::mem::MaybeUninit;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::ptr::{NonNull, null, null_mut};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use windows_sys::Win32::Foundation::{
    ERROR_IO_INCOMPLETE, ERROR_IO_PENDING, FALSE, GENERIC_WRITE, GetLastError, TRUE,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_FIRST_PIPE_INSTANCE, FILE_FLAG_OVERLAPPED, FILE_READ_ATTRIBUTES, PIPE_ACCESS_INBOUND,
    ReadFile,
};
use windows_sys::Win32::System::IO::{CancelIoEx, GetOverlappedResult, OVERLAPPED};
use windows_sys::Win32::System::Pipes::{
    CreateNamedPipeW, PIPE_REJECT_REMOTE_CLIENTS, PIPE_TYPE_BYTE,
};
use windows_sys::Win32::System::Threading::{
    CreateEventW, INFINITE, SetEvent, WaitForMultipleObjects,
};

use super::handle::own;
use crate::engine::wake_fn;

/// The end at which the parent reads from a worker. It never blocks.
///
/// Windows cancels a read when the thread that began it ends, so a pipe stays on one thread.
pub(crate) struct Pipe {
    handle: OwnedHandle,
    /// Set when the read has ended.
    event: OwnedHandle,
    /// A box, which the system writes to while `is_reading`.
    read: NonNull<Read>,
    is_reading: bool,
}

struct Read {
    overlapped: OVERLAPPED,
    buffer: [u8; Pipe::CHUNK],
}

fn event(stays_set: bool) -> io::Result<OwnedHandle> {
    // SAFETY: it has no name and no attributes, and the handle is new.
    unsafe { own(CreateEventW(null(), stays_set.into(), FALSE, null())) }
}

impl Pipe {
    /// As much as a pipe holds.
    pub(crate) const CHUNK: usize = 64 << 10;

    /// A pipe, and the end to write to. No child inherits either.
    pub(crate) fn new() -> io::Result<(Self, File)> {
        let process = std::process::id();
        let name = format!(r"\\.\pipe\pipeln-{process}-{:x}", RandomState::new().hash_one(process));
        let wide: Vec<u16> = name.encode_utf16().chain([0]).collect();
        let access = PIPE_ACCESS_INBOUND | FILE_FLAG_OVERLAPPED | FILE_FLAG_FIRST_PIPE_INSTANCE;
        let (mode, size) = (PIPE_TYPE_BYTE | PIPE_REJECT_REMOTE_CLIENTS, Self::CHUNK as u32);
        // SAFETY: the name ends in a zero, and the handle is new.
        let handle = unsafe {
            own(CreateNamedPipeW(wide.as_ptr(), access, mode, 1, size, size, 0, null()))?
        };
        // The programs that a worker runs may ask what kind of pipe their output is.
        let rights = GENERIC_WRITE | FILE_READ_ATTRIBUTES;
        // There is one instance, so this fails if anybody else has connected.
        let (writer, event) = (File::options().access_mode(rights).open(name)?, event(true)?);
        let read = NonNull::from(Box::leak(Box::<Read>::new_uninit())).cast();
        let mut pipe = Self { handle, event, read, is_reading: false };
        pipe.begin_read();
        Ok((pipe, writer))
    }

    fn begin_read(&mut self) {
        let (read, event) = (self.read.as_ptr(), self.event.as_raw_handle());
        // SAFETY: no read is under way, and the box is not freed until this one has ended.
        unsafe {
            let (overlapped, buffer) = (&raw mut (*read).overlapped, &raw mut (*read).buffer);
            overlapped.write(OVERLAPPED { hEvent: event, ..OVERLAPPED::default() });
            let handle = self.handle.as_raw_handle();
            let has_ended =
                ReadFile(handle, buffer.cast(), Self::CHUNK as u32, null_mut(), overlapped);
            self.is_reading = has_ended != 0 || GetLastError() == ERROR_IO_PENDING;
            if !self.is_reading {
                // So that a wait does not miss the end of the pipe.
                SetEvent(event);
            }
        }
    }

    /// Appends what has arrived, and says how much that was. It is under [`CHUNK`](Self::CHUNK)
    /// only if that was all. `None` once the other end is closed.
    pub(crate) fn read(&mut self, out: &mut Vec<u8>) -> Option<usize> {
        let (before, read) = (out.len(), self.read.as_ptr());
        // A read ends with the first write, and later ones wait in the pipe for the next.
        for _ in 0..Self::CHUNK {
            if !self.is_reading || out.len() - before >= Self::CHUNK {
                break;
            }
            let mut len = 0;
            // SAFETY: this is the read that `begin_read` began. Once it has ended, the system has
            // filled that much of the buffer and no longer writes to it.
            unsafe {
                if GetOverlappedResult(
                    self.handle.as_raw_handle(),
                    &raw const (*read).overlapped,
                    &mut len,
                    FALSE,
                ) == 0
                {
                    self.is_reading = GetLastError() == ERROR_IO_INCOMPLETE;
                    break;
                }
                let buffer = (&raw const (*read).buffer).cast::<u8>();
                out.extend_from_slice(std::slice::from_raw_parts(buffer, len as usize));
            }
            self.begin_read();
        }
        Some(out.len() - before).filter(|&len| len > 0 || self.is_reading)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let (handle, read) = (self.handle.as_raw_handle(), self.read.as_ptr());
        // SAFETY: the box is freed only once the system has let go of it.
        unsafe {
            if self.is_reading {
                CancelIoEx(handle, &raw const (*read).overlapped);
                GetOverlappedResult(handle, &raw const (*read).overlapped, &mut 0, TRUE);
            }
            drop(Box::from_raw(read.cast::<MaybeUninit<Read>>()));
        }
    }
}

pub(crate) struct Poller {
    woken: Arc<OwnedHandle>,
    waker: Waker,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let woken = Arc::new(event(false)?);
        // Weak, so that a waker that is left somewhere keeps no handle open.
        let theirs = Arc::downgrade(&woken);
        let waker = wake_fn(move || {
            if let Some(woken) = theirs.upgrade() {
                // SAFETY: the handle is an open event.
                unsafe { SetEvent(woken.as_raw_handle()) };
            }
        });
        Ok(Self { woken, waker })
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Waits for the waker, a pipe or the time, and says which pipes are worth reading: all of
    /// them, as to look at one takes no system call.
    pub(crate) fn wait(&self, pipes: [Option<&Pipe>; 3], limit: Option<Duration>) -> [bool; 3] {
        let (mut events, mut count) = ([self.woken.as_raw_handle(); 4], 1);
        for pipe in pipes.iter().flatten() {
            events[count] = pipe.event.as_raw_handle();
            count += 1;
        }
        let millis = |limit: Duration| {
            limit.as_nanos().div_ceil(1_000_000).min((INFINITE - 1).into()) as u32
        };
        // SAFETY: that many handles are open events, all different.
        unsafe {
            WaitForMultipleObjects(
                count as u32,
                events.as_ptr(),
                FALSE,
                limit.map_or(INFINITE, millis),
            )
        };
        pipes.map(|pipe| pipe.is_some())
    }
}
