//! Looking at processes and ending them, on any system.

use std::process::Command;

pub use system::{is_dead, kill, peak_memory, press_ctrl_c};

const SLEEPER: &str = "PIPELN_TEST_SLEEPER";

/// A program that does nothing for longer than any test waits: this one, stopped before `main`.
pub fn sleeper() -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env(SLEEPER, "1");
    command
}

#[allow(unsafe_code)]
#[ctor::ctor(unsafe)]
fn sleep_if_asked() {
    if std::env::var_os(SLEEPER).is_some() {
        std::thread::sleep(2 * super::PATIENCE);
        std::process::exit(0);
    }
}

/// Ends the calling process as a kill from outside would.
pub fn die() -> ! {
    kill(std::process::id());
    loop {
        std::thread::park();
    }
}

/// Whether the crate uses what only Linux has, and not its fallbacks.
pub fn is_linux() -> bool {
    cfg!(target_os = "linux") && std::env::var_os("PIPELN_PORTABLE").is_none_or(|on| on != "1")
}

#[cfg(unix)]
pub use system::{heed_keyboard, is_stopped, signal};

#[cfg(unix)]
mod system {
    use std::fmt::Display;
    use std::os::unix::process::CommandExt;

    use rustix::process::{Pid, Signal, kill_process};

    pub fn signal(pid: u32, signal: Signal) {
        kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    }

    pub fn kill(pid: u32) {
        let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
    }

    /// Lets Ctrl-C and Ctrl-Z reach `command`. A suite that runs in the background has inherited
    /// their signals as ignored.
    #[allow(unsafe_code)]
    pub fn heed_keyboard(command: &mut std::process::Command) {
        // SAFETY: these are plain system calls, which install no handler.
        unsafe {
            command.pre_exec(|| {
                for signal in [libc::SIGINT, libc::SIGTSTP] {
                    libc::signal(signal, libc::SIG_DFL);
                }
                Ok(())
            });
        }
    }

    /// Does what a terminal does, to the group that `leader` leads.
    pub fn press_ctrl_c(leader: u32) {
        rustix::process::kill_process_group(Pid::from_raw(leader as i32).unwrap(), Signal::INT)
            .unwrap();
    }

    fn state(pid: impl Display) -> Option<char> {
        if cfg!(target_os = "linux") {
            let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            return stat.rsplit_once(") ")?.1.chars().next();
        }
        let mut ps = std::process::Command::new("ps");
        let state = ps.args(["-o", "stat=", "-p", &pid.to_string()]).output().unwrap().stdout;
        state.trim_ascii().first().map(|&state| state.into())
    }

    /// Whether a process has ended, whether or not it has been reaped.
    pub fn is_dead(pid: impl Display) -> bool {
        state(pid).is_none_or(|state| state == 'Z')
    }

    pub fn is_stopped(pid: impl Display) -> bool {
        state(pid) == Some('T')
    }

    /// The most bytes that this process has had resident.
    #[allow(unsafe_code)]
    pub fn peak_memory() -> usize {
        // There, `getrusage` would count the peak of the process that started this one.
        if cfg!(target_os = "linux") {
            let status = std::fs::read_to_string("/proc/self/status").unwrap();
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
            return line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() << 10;
        }
        // SAFETY: zeroes are a valid `rusage`, which the call only fills in.
        let peak = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage.ru_maxrss as usize
        };
        if cfg!(target_vendor = "apple") { peak } else { peak << 10 }
    }
}

#[cfg(windows)]
#[allow(unsafe_code)]
mod system {
    use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};

    use windows_sys::Win32::Foundation::WAIT_OBJECT_0;
    use windows_sys::Win32::System::Console::*;
    use windows_sys::Win32::System::ProcessStatus::*;
    use windows_sys::Win32::System::Threading::*;

    const PRESS: &str = "PIPELN_TEST_CTRL_C";

    /// Does what the console of `pid` does. Only a process on that console can, so one is started.
    pub fn press_ctrl_c(pid: u32) {
        let mut presser = std::process::Command::new(std::env::current_exe().unwrap());
        assert!(presser.env(PRESS, pid.to_string()).status().unwrap().success());
    }

    #[ctor::ctor(unsafe)]
    fn press_if_asked() {
        let Ok(pid) = std::env::var(PRESS) else { return };
        // SAFETY: none of the calls takes a pointer that is not null.
        let is_pressed = unsafe {
            FreeConsole();
            AttachConsole(pid.parse().unwrap()) != 0
                && SetConsoleCtrlHandler(None, 1) != 0
                && GenerateConsoleCtrlEvent(CTRL_C_EVENT, 0) != 0
        };
        std::process::exit((!is_pressed).into());
    }

    fn open(pid: u32) -> Option<OwnedHandle> {
        // SAFETY: a handle that is not null is new.
        unsafe {
            let handle = OpenProcess(PROCESS_SYNCHRONIZE | PROCESS_TERMINATE, 0, pid);
            (!handle.is_null()).then(|| OwnedHandle::from_raw_handle(handle))
        }
    }

    pub fn kill(pid: u32) {
        // SAFETY: the handle is open.
        open(pid).map(|process| unsafe { TerminateProcess(process.as_raw_handle(), 1) });
    }

    pub fn is_dead(pid: impl std::fmt::Display) -> bool {
        // SAFETY: the handle is open.
        let has_ended = |process: OwnedHandle| unsafe {
            WaitForSingleObject(process.as_raw_handle(), 0) == WAIT_OBJECT_0
        };
        open(pid.to_string().parse().unwrap()).is_none_or(has_ended)
    }

    /// The most bytes that this process has had resident.
    pub fn peak_memory() -> usize {
        let mut counters = PROCESS_MEMORY_COUNTERS::default();
        let len = size_of_val(&counters) as u32;
        // SAFETY: the call fills in no more than the size that it is given.
        assert_ne!(unsafe { K32GetProcessMemoryInfo(GetCurrentProcess(), &mut counters, len) }, 0);
        counters.PeakWorkingSetSize
    }
}
