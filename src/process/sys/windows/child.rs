//! A worker process, as its parent sees it.
//!
//! The worker and all that it starts are in a job, which Windows ends when its one handle is
//! closed: by a drop, or by the parent's death. The worker inherits only its standard streams.
//! Every other handle is duplicated straight into it, so that no other child can get one.

use std::fmt;
use std::io::{self, PipeWriter, Write};
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::process::Command;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::{
    DUPLICATE_SAME_ACCESS, DuplicateHandle, FALSE, NTSTATUS, STATUS_ACCESS_VIOLATION,
    STATUS_ILLEGAL_INSTRUCTION, STATUS_STACK_BUFFER_OVERRUN, STATUS_STACK_OVERFLOW, WAIT_TIMEOUT,
};
use windows_sys::Win32::System::Console::GetConsoleCP;
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_BREAKAWAY_OK,
    JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
    JOBOBJECT_EXTENDED_LIMIT_INFORMATION, JobObjectExtendedLimitInformation,
    SetInformationJobObject, TerminateJobObject,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW, GetCurrentProcess, WaitForSingleObject,
};

use super::handle::{check, own};
use super::memory::SharedFile;
use super::poller::Pipe;

/// The exit code of a worker that was killed, as `taskkill` gives it.
pub(super) const KILLED: u32 = 1;

/// How long a worker whose channel has closed may take to be done with exiting.
const EXIT_MILLIS: u32 = 1_000;

/// Dropping it kills the worker, and the processes that it has started.
pub(crate) struct Child {
    process: std::process::Child,
    job: OwnedHandle,
    to_worker: PipeWriter,
    from_worker: Pipe,
    has_hung_up: bool,
}

fn create_job() -> io::Result<OwnedHandle> {
    let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    // A crash must not wait behind a dialog, and a program that asks to be a daemon may be one.
    limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        | JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION
        | JOB_OBJECT_LIMIT_BREAKAWAY_OK;
    // SAFETY: the handle is new, and the limits are of the class and the size that are named.
    unsafe {
        let job = own(CreateJobObjectW(null(), null()))?;
        let (class, len) = (JobObjectExtendedLimitInformation, size_of_val(&limits) as u32);
        check(SetInformationJobObject(
            job.as_raw_handle(),
            class,
            (&raw const limits).cast(),
            len,
        ))?;
        Ok(job)
    }
}

impl Child {
    /// Runs `command` with the channel as its standard input, and sends it `file`.
    pub(crate) fn spawn(mut command: Command, file: &SharedFile) -> io::Result<Self> {
        let (job, (their_input, to_worker)) = (create_job()?, io::pipe()?);
        let (from_worker, their_output) = Pipe::new()?;
        // SAFETY: it takes no argument, and gives 0 if the program has no console.
        let no_window = if unsafe { GetConsoleCP() } == 0 { CREATE_NO_WINDOW } else { 0 };
        // In a new group it ignores Ctrl-C from its first instruction on, and so do its children.
        let process = command
            .creation_flags(CREATE_NEW_PROCESS_GROUP | no_window)
            .stdin(their_input)
            .spawn()?;
        drop(command);

        let mut child = Self { process, job, to_worker, from_worker, has_hung_up: false };
        // The worker runs none of the user's code until it has its handles, and ends if the
        // parent dies first.
        // SAFETY: both handles are open.
        let assigned = unsafe {
            AssignProcessToJobObject(child.job.as_raw_handle(), child.process.as_raw_handle())
        };
        let greeted = check(assigned)
            .and_then(|()| child.send_handle(their_output.as_handle()))
            .and_then(|()| child.send_file(file));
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
        // SAFETY: the handle is open.
        unsafe { TerminateJobObject(self.job.as_raw_handle(), KILLED) };
        // It may never have joined the job.
        let _ = self.process.kill();
        Exit(self.process.wait().ok().and_then(|status| status.code()).filter(|_| has_exited))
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
