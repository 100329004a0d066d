//! A job: processes that Windows ends together, at the latest when its one handle is closed.

use std::io;
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};

use windows_sys::Win32::Foundation::FALSE;
use windows_sys::Win32::System::JobObjects::{
    CreateJobObjectW, JOB_OBJECT_LIMIT_BREAKAWAY_OK, JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION,
    JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE, JOBOBJECT_EXTENDED_LIMIT_INFORMATION,
    JobObjectBasicProcessIdList, JobObjectExtendedLimitInformation, QueryInformationJobObject,
    SetInformationJobObject, TerminateJobObject,
};
use windows_sys::Win32::System::Threading::{
    OpenProcess, PROCESS_SYNCHRONIZE, WaitForSingleObject,
};

use super::handle::{check, own};

/// The exit code of a process that was killed, as `taskkill` gives it.
pub(super) const KILLED: u32 = 1;

/// A killed process lives until its pending I/O is cancelled, which a driver can put off.
const TIME_TO_END: Duration = Duration::from_secs(1);

pub(super) struct Job(OwnedHandle);

/// `JOBOBJECT_BASIC_PROCESS_ID_LIST`, with room for more than one id.
#[repr(C)]
struct ProcessIds {
    assigned: u32,
    listed: u32,
    ids: [usize; 256],
}

impl Job {
    pub(super) fn new() -> io::Result<Self> {
        let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
        // A crash must not wait behind a dialog, and a program that asks to be a daemon may be one.
        limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
            | JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION
            | JOB_OBJECT_LIMIT_BREAKAWAY_OK;
        let (class, len) = (JobObjectExtendedLimitInformation, size_of_val(&limits) as u32);
        // SAFETY: the handle is new, and the limits are of the class and the size that are named.
        unsafe {
            let job = own(CreateJobObjectW(null(), null()))?;
            let limits = (&raw const limits).cast();
            check(SetInformationJobObject(job.as_raw_handle(), class, limits, len))?;
            Ok(Self(job))
        }
    }

    pub(super) fn as_handle(&self) -> BorrowedHandle<'_> {
        self.0.as_handle()
    }

    /// Kills its processes and waits for them: until one has ended, the files that it has open
    /// cannot be replaced, as by a retry.
    pub(super) fn end(&self) {
        let (processes, until) = (self.processes(), Instant::now() + TIME_TO_END);
        // SAFETY: the handle is open.
        unsafe { TerminateJobObject(self.0.as_raw_handle(), KILLED) };
        for process in processes {
            let millis = until.saturating_duration_since(Instant::now()).as_millis() as u32;
            // SAFETY: the handle is open.
            unsafe { WaitForSingleObject(process.as_raw_handle(), millis) };
        }
    }

    /// As many as the list holds, to wait for.
    fn processes(&self) -> Vec<OwnedHandle> {
        let mut list = ProcessIds { assigned: 0, listed: 0, ids: [0; _] };
        let (class, len) = (JobObjectBasicProcessIdList, size_of_val(&list) as u32);
        // SAFETY: the call fills in no more than the size that it is given.
        unsafe {
            let list = (&raw mut list).cast();
            QueryInformationJobObject(self.0.as_raw_handle(), class, list, len, null_mut());
        }
        // SAFETY: the handle is new.
        let open = |&id| unsafe { own(OpenProcess(PROCESS_SYNCHRONIZE, FALSE, id as u32)).ok() };
        list.ids.iter().take(list.listed as usize).filter_map(open).collect()
    }
}
