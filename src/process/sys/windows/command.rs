//! Starts this program again, inside a job.
//!
//! The standard library cannot do that in one step. If the parent were killed between two, it
//! would leave a suspended process behind, with its output still open.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString, c_void};
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::path::Path;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::{HANDLE, HANDLE_FLAG_INHERIT, SetHandleInformation, TRUE};
use windows_sys::Win32::System::Console::GetConsoleCP;
use windows_sys::Win32::System::Environment::GetCommandLineW;
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW, CREATE_UNICODE_ENVIRONMENT, CreateProcessW,
    DeleteProcThreadAttributeList, EXTENDED_STARTUPINFO_PRESENT, InitializeProcThreadAttributeList,
    PROC_THREAD_ATTRIBUTE_HANDLE_LIST, PROC_THREAD_ATTRIBUTE_JOB_LIST, PROCESS_INFORMATION,
    STARTF_USESTDHANDLES, STARTUPINFOEXW, UpdateProcThreadAttribute,
};

use super::handle::{check, own};
use super::job::Job;

/// The part of [`std::process::Command`] that a worker needs. Its arguments are the program's own.
pub(crate) struct Command {
    program: Vec<u16>,
    /// By their names in capitals, which is the order that Windows wants.
    environment: BTreeMap<OsString, Vec<u16>>,
    folder: Option<Vec<u16>>,
    stdout: Option<OwnedHandle>,
    stderr: Option<OwnedHandle>,
}

fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

impl Command {
    pub(super) fn new(program: &Path) -> Self {
        let (program, environment) = (wide(program), BTreeMap::new());
        Self { program, environment, folder: None, stdout: None, stderr: None }
    }

    pub(crate) fn env(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        let entry = [name.as_ref(), value.as_ref()].join(OsStr::new("="));
        self.environment.insert(name.as_ref().to_ascii_uppercase(), wide(entry));
        self
    }

    pub(crate) fn current_dir(&mut self, folder: &Path) -> &mut Self {
        self.folder = Some(wide(folder));
        self
    }

    pub(crate) fn stdout(&mut self, to: impl Into<OwnedHandle>) -> &mut Self {
        self.stdout = Some(to.into());
        self
    }

    pub(crate) fn stderr(&mut self, to: impl Into<OwnedHandle>) -> &mut Self {
        self.stderr = Some(to.into());
        self
    }

    /// Gives the process, which inherits its three streams and nothing else.
    pub(super) fn spawn(self, stdin: OwnedHandle, job: &Job) -> io::Result<OwnedHandle> {
        // The program's own stream may be missing, or closed.
        let copy = |ours: BorrowedHandle<'_>| {
            ours.try_clone_to_owned().ok().filter(|copy| !copy.as_raw_handle().is_null())
        };
        let stdout = self.stdout.or_else(|| copy(io::stdout().as_handle()));
        let stderr = self.stderr.or_else(|| copy(io::stderr().as_handle()));
        let streams = [Some(stdin), stdout, stderr];
        let raw =
            streams.each_ref().map(|s| s.as_ref().map_or(null_mut(), AsRawHandle::as_raw_handle));
        let inherited: Vec<_> = raw.into_iter().filter(|handle| !handle.is_null()).collect();
        let jobs = [job.as_handle().as_raw_handle()];
        let mut attributes = Attributes::new(2)?;
        attributes.set(PROC_THREAD_ATTRIBUTE_HANDLE_LIST, &inherited)?;
        attributes.set(PROC_THREAD_ATTRIBUTE_JOB_LIST, &jobs)?;

        let mut startup =
            STARTUPINFOEXW { lpAttributeList: attributes.list(), ..Default::default() };
        let info = &mut startup.StartupInfo;
        (info.cb, info.dwFlags) = (size_of::<STARTUPINFOEXW>() as u32, STARTF_USESTDHANDLES);
        [info.hStdInput, info.hStdOutput, info.hStdError] = raw;
        // SAFETY: it takes no argument, and gives 0 if the program has no console.
        let no_window = if unsafe { GetConsoleCP() } == 0 { CREATE_NO_WINDOW } else { 0 };
        // In a new group it ignores Ctrl-C from its first instruction on, and so do its children.
        let flags = CREATE_NEW_PROCESS_GROUP | CREATE_UNICODE_ENVIRONMENT | no_window;
        let environment: Vec<_> = self.environment.into_values().flatten().chain([0]).collect();
        let (mut line, mut started) = (command_line(), PROCESS_INFORMATION::default());

        // SAFETY: the handles are open, the strings end in a zero and the environment in two, the
        // line may be written to, and the two handles that the call gives are new.
        unsafe {
            for &handle in &inherited {
                check(SetHandleInformation(handle, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT))?;
            }
            check(CreateProcessW(
                self.program.as_ptr(),
                line.as_mut_ptr(),
                null(),
                null(),
                TRUE,
                flags | EXTENDED_STARTUPINFO_PRESENT,
                environment.as_ptr().cast(),
                self.folder.as_ref().map_or(null(), |folder| folder.as_ptr()),
                (&raw const startup).cast(),
                &raw mut started,
            ))?;
            drop(own(started.hThread));
            own(started.hProcess)
        }
    }
}

/// The program's own, as it was given, and a zero.
fn command_line() -> Vec<u16> {
    // SAFETY: the line ends in a zero, and lasts as long as the program.
    unsafe {
        let line = GetCommandLineW();
        (0..).map(|at| line.add(at).read()).take_while(|&unit| unit != 0).chain([0]).collect()
    }
}

/// A list of attributes, which points to their values.
struct Attributes<'a> {
    /// Words, for their alignment.
    list: Box<[usize]>,
    values: std::marker::PhantomData<&'a [HANDLE]>,
}

impl<'a> Attributes<'a> {
    fn new(count: u32) -> io::Result<Self> {
        let mut len = 0;
        // SAFETY: the first call fails, and says how many bytes the second needs.
        unsafe {
            InitializeProcThreadAttributeList(null_mut(), count, 0, &raw mut len);
            let mut list = vec![0; len.div_ceil(size_of::<usize>())].into_boxed_slice();
            let start: *mut usize = list.as_mut_ptr();
            check(InitializeProcThreadAttributeList(start.cast(), count, 0, &raw mut len))?;
            Ok(Self { list, values: std::marker::PhantomData })
        }
    }

    fn list(&mut self) -> *mut c_void {
        self.list.as_mut_ptr().cast()
    }

    fn set(&mut self, attribute: u32, handles: &'a [HANDLE]) -> io::Result<()> {
        let (name, value, len) =
            (attribute as usize, handles.as_ptr().cast(), size_of_val(handles));
        // SAFETY: the list is initialised, and the handles outlive it.
        check(unsafe {
            UpdateProcThreadAttribute(self.list(), 0, name, value, len, null_mut(), null())
        })
    }
}

impl Drop for Attributes<'_> {
    fn drop(&mut self) {
        // SAFETY: the list is initialised.
        unsafe { DeleteProcThreadAttributeList(self.list()) };
    }
}
