//! What a worker process does to itself, and its channel to the parent.

use std::ffi::{c_char, c_int};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::windows::io::{AsHandle, AsRawHandle, OwnedHandle};
use std::sync::Arc;

use windows_sys::Win32::Foundation::{HANDLE, TRUE};
use windows_sys::Win32::Storage::FileSystem::{FILE_TYPE_PIPE, GetFileType};
use windows_sys::Win32::System::Console::{
    CTRL_BREAK_EVENT, STD_INPUT_HANDLE, SetConsoleCtrlHandler, SetStdHandle,
};
use windows_sys::Win32::System::Diagnostics::Debug::{
    GetErrorMode, SEM_FAILCRITICALERRORS, SEM_NOGPFAULTERRORBOX, SetErrorMode,
};
use windows_sys::Win32::System::ProcessStatus::{K32GetProcessMemoryInfo, PROCESS_MEMORY_COUNTERS};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, TerminateProcess};
use windows_sys::core::BOOL;

use super::handle::{check, own};
use super::job::KILLED;
use super::memory::SharedFile;

/// What a main thread has elsewhere. On Windows it has 1 MiB, which the codec's limits exceed.
const STACK_SIZE: usize = 8 << 20;

// The C runtime keeps standard input apart from the system.
unsafe extern "C" {
    fn _open(path: *const c_char, flags: c_int, ...) -> c_int;
    fn _dup2(from: c_int, to: c_int) -> c_int;
    fn _close(fd: c_int) -> c_int;
    fn _get_osfhandle(fd: c_int) -> isize;
}

/// A worker's end. Each direction has a pipe, since a read would hold up a write on one handle.
pub(crate) struct ParentChannel {
    from_parent: File,
    to_parent: File,
}

impl ParentChannel {
    pub(crate) fn send(&self, byte: u8) -> io::Result<()> {
        (&self.to_parent).write_all(&[byte])
    }

    /// Waits until it has filled `bytes`.
    pub(crate) fn receive(&self, bytes: &mut [u8]) -> io::Result<()> {
        (&self.from_parent).read_exact(bytes)
    }

    pub(crate) fn receive_file(&self) -> io::Result<SharedFile> {
        let handle = receive_handle(&self.from_parent)?;
        Ok(SharedFile { handle, len: receive_number(&self.from_parent)? })
    }
}

fn receive_number(mut from: &File) -> io::Result<usize> {
    let mut bytes = [0; 8];
    from.read_exact(&mut bytes).map(|()| u64::from_ne_bytes(bytes) as usize)
}

fn receive_handle(from: &File) -> io::Result<OwnedHandle> {
    // SAFETY: the parent has made this handle for us alone.
    unsafe { own(std::ptr::without_provenance_mut(receive_number(from)?)) }
}

/// Whether this process may be a worker, and this copy of the crate the one to run it.
pub(crate) fn can_connect() -> bool {
    static HERE: u8 = 0;
    // SAFETY: it only looks the handle up, and fails for one that is not open.
    let is_pipe = unsafe { GetFileType(io::stdin().as_raw_handle()) } == FILE_TYPE_PIPE;
    is_pipe && super::executable::is_in_executable((&raw const HERE).addr())
}

/// A program gains rights only through a prompt, and then has none of its caller's handles.
pub(crate) fn is_privileged() -> bool {
    false
}

/// Gives the channel, which must never be dropped, and the file that the parent has sent ahead.
pub(crate) fn connect() -> io::Result<(ParentChannel, SharedFile)> {
    /// Ctrl-Break is the program's to handle. If it ends, so does the worker.
    unsafe extern "system" fn ignore_break(event: u32) -> BOOL {
        (event == CTRL_BREAK_EVENT).into()
    }
    // SAFETY: the handler touches nothing, and the other calls take no pointer.
    unsafe {
        SetConsoleCtrlHandler(Some(ignore_break), TRUE);
        // No failure may wait behind a dialog.
        SetErrorMode(GetErrorMode() | SEM_FAILCRITICALERRORS | SEM_NOGPFAULTERRORBOX);
    }
    // The pipe moves out of the way of the user's code, to a handle that no child inherits.
    let from_parent = File::from(io::stdin().as_handle().try_clone_to_owned()?);
    empty_stdin()?;
    let to_parent = receive_handle(&from_parent)?.into();
    let channel = ParentChannel { from_parent, to_parent };
    let file = channel.receive_file()?;
    Ok((channel, file))
}

fn empty_stdin() -> io::Result<()> {
    const READ_ONLY: c_int = 0;
    // SAFETY: the path ends in a zero, and nothing has yet borrowed the handle that `_dup2` closes.
    unsafe {
        let null = _open(c"NUL".as_ptr(), READ_ONLY);
        if null < 0 || _dup2(null, 0) != 0 {
            return Err(io::Error::other("could not replace the standard input"));
        }
        if null != 0 {
            _close(null);
        }
        check(SetStdHandle(STD_INPUT_HANDLE, _get_osfhandle(0) as HANDLE))
    }
}

/// Runs the worker's life on a stack as large as a main thread's.
pub(crate) fn run(life: impl FnOnce() + Send + 'static) {
    match std::thread::Builder::new().name("main".into()).stack_size(STACK_SIZE).spawn(life) {
        Ok(thread) => _ = thread.join(),
        Err(cause) => {
            eprintln!("pipeln: a worker process could not start a thread: {cause}");
            std::process::exit(125);
        }
    }
}

/// The worker's job does that.
pub(crate) fn watch_parent(_: Arc<ParentChannel>) -> io::Result<()> {
    Ok(())
}

/// Starts a thread that takes no part in the user's work.
pub(crate) fn spawn_helper(name: &str, f: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(f).map(drop)
}

/// Ends this worker because the parent is gone, whose job ends the rest.
pub(crate) fn die() -> ! {
    kill_self()
}

/// Ends this worker at once, and leaves the rest to the parent.
pub(crate) fn kill_self() -> ! {
    // SAFETY: it takes no pointer, and for the calling process it does not return.
    unsafe { TerminateProcess(GetCurrentProcess(), KILLED) };
    std::process::abort();
}

/// It makes no difference to a job.
pub(crate) fn has_had_children() -> bool {
    true
}

/// A console cannot stop a program.
pub(crate) fn count_resumptions() {}

#[inline]
pub(crate) fn resumptions() -> u32 {
    0
}

/// Measures the most resident memory that this process has had.
pub(crate) struct PeakMemory(());

impl PeakMemory {
    pub(crate) fn new() -> Self {
        Self(())
    }

    /// The peak in bytes, if it is above `limit`.
    pub(crate) fn above(&self, limit: usize) -> Option<usize> {
        let mut counters = PROCESS_MEMORY_COUNTERS::default();
        counters.cb = size_of_val(&counters) as u32;
        // SAFETY: the call fills in no more than the size that it is given.
        check(unsafe {
            K32GetProcessMemoryInfo(GetCurrentProcess(), &raw mut counters, counters.cb)
        })
        .ok()?;
        Some(counters.PeakWorkingSetSize).filter(|&peak| peak > limit)
    }
}
