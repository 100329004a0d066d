//! A worker process, as its parent sees it.
//!
//! The worker and all that it starts are in a job, which Windows ends when its one handle is
//! closed: by a drop, or by the parent's death. The worker inherits only its standard streams.
//! Every other handle is duplicated straight into it, so that no other child can get one.

use std::fmt;
use std::io::{self, PipeWriter, Write};
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{
    DUPLICATE_SAME_ACCESS, DuplicateHandle, FALSE, NTSTATUS, STATUS_ACCESS_VIOLATION,
    STATUS_ILLEGAL_INSTRUCTION, STATUS_STACK_BUFFER_OVERRUN, STATUS_STACK_OVERFLOW, WAIT_TIMEOUT,
};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetExitCodeProcess, INFINITE, WaitForSingleObject,
};

use super::command::Command;
use super::handle::check;
use super::job::Job;
use super::memory::SharedFile;
use super::poller::Pipe;

/// How long a worker whose channel has closed may take to be done with exiting.
const EXIT_MILLIS: u32 = 1_000;

/// Dropping it kills the worker, and the processes that it has started.
pub(crate) struct Child {
    process: OwnedHandle,
    job: Job,
    to_worker: PipeWriter,
    from_worker: Pipe,
    has_hung_up: bool,
}

impl Child {
    /// Runs `command` with the channel as its standard input, and sends it `file`.
    pub(crate) fn spawn(command: Command, file: &SharedFile) -> io::Result<Self> {
        let (job, (their_input, to_worker)) = (Job::new()?, io::pipe()?);
        let (from_worker, their_output) = Pipe::new()?;
        let process = command.spawn(their_input.into(), &job)?;
        let mut child = Self { process, job, to_worker, from_worker, has_hung_up: false };
        let greeted =
            child.send_handle(their_output.as_handle()).and_then(|()| child.send_file(file));
        // One that has died already is found out like any other, with its exit code.
        if child.has_exited() { Ok(child) } else { greeted.map(|()| child) }
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.to_worker.write_all(bytes)
    }

    pub(crate) fn send_file(&mut self, file: &SharedFile) -> io::Result<()> {
        self.send_handle(file.handle.as_handle())?;
        self.send(&(file.len as u64).to_ne_bytes())
    }

    fn send_handle(&mut self, handle: BorrowedHandle<'_>) -> io::Result<()> {
        let (ours, worker, mut theirs) =
            (handle.as_raw_handle(), self.process.as_raw_handle(), null_mut());
        // SAFETY: the handles are open, and the new one belongs to the worker.
        check(unsafe {
            DuplicateHandle(
                GetCurrentProcess(),
                ours,
                worker,
                &mut theirs,
                0,
                FALSE,
                DUPLICATE_SAME_ACCESS,
            )
        })?;
        self.send(&(theirs.addr() as u64).to_ne_bytes())
    }

    /// What to wait on before [`receive`](Self::receive).
    pub(crate) fn channel(&self) -> &Pipe {
        &self.from_worker
    }

    /// Appends the bytes that the worker has sent. `false` if it is gone.
    pub(crate) fn receive(&mut self, out: &mut Vec<u8>) -> bool {
        self.has_hung_up = self.from_worker.read(out).is_none();
        !self.has_hung_up
    }

    pub(crate) fn has_exited(&self) -> bool {
        self.exits_within(0)
    }

    fn exits_within(&self, millis: u32) -> bool {
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(self.process.as_raw_handle(), millis) != WAIT_TIMEOUT }
    }

    /// Ends the worker and all that it has started.
    pub(crate) fn kill(&mut self) -> Exit {
        // Its own exit code must not be overwritten.
        let has_exited = self.exits_within(if self.has_hung_up { EXIT_MILLIS } else { 0 });
        self.job.end();
        // Its memory is lent to others next.
        self.exits_within(INFINITE);
        let mut code = 0;
        // SAFETY: the handle is open.
        let is_known = unsafe { GetExitCodeProcess(self.process.as_raw_handle(), &raw mut code) };
        Exit((has_exited && is_known != FALSE).then_some(code as NTSTATUS))
    }

    /// The same for a worker that has done its work.
    pub(crate) fn finish(&mut self, _had_children: bool) {
        self.kill();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The exit code of a process that ended by itself. It displays as a predicate: "exited with code 1".
pub(crate) struct Exit(Option<NTSTATUS>);

impl Exit {
    /// Rust aborts by `__fastfail`, whose code is that of an overrun, and C's `abort` exits with 3.
    pub(crate) fn may_be_abort(&self) -> bool {
        matches!(self.0, Some(STATUS_STACK_BUFFER_OVERRUN | 3))
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(code) = self.0 else { return f.write_str("was killed") };
        let name = match code {
            STATUS_ACCESS_VIOLATION => " (access violation)",
            STATUS_ILLEGAL_INSTRUCTION => " (illegal instruction)",
            STATUS_STACK_OVERFLOW => " (stack overflow)",
            STATUS_STACK_BUFFER_OVERRUN => " (abort)",
            // The severity of an error, and the system's own facility.
            _ if code as u32 >> 16 == 0xc000 => "",
            _ => return write!(f, "exited with code {code}"),
        };
        write!(f, "was ended by exception {code:#010X}{name}")
    }
}
