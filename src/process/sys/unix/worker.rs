//! What a worker process does to itself.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Once, OnceLock};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::process::{self, Signal, WaitId, WaitIdOptions};

use super::channel::ParentChannel;
use super::descendants::{Descendants, Tracking};
use super::memory::SharedFile;
use super::portable::is_linux;
use super::signals;

/// What the parent sends ahead.
struct Greeting {
    tracking: Tracking,
    parent: u64,
    has_sigpipe: bool,
}

static GREETING: OnceLock<Greeting> = OnceLock::new();

/// Whether this process may be a worker, and this copy of the crate the one to run it.
pub(crate) fn can_connect() -> bool {
    static HERE: u8 = 0;
    rustix::net::sockopt::socket_type(io::stdin()).is_ok()
        && super::image::is_in_executable((&raw const HERE).addr())
}

/// Whether the program gained rights when it started, also through file capabilities.
pub(crate) fn is_privileged() -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: it only reads a table that the kernel filled in before the program started.
    if unsafe { libc::getauxval(libc::AT_SECURE) != 0 } {
        return true;
    }
    process::getuid() != process::geteuid() || process::getgid() != process::getegid()
}

/// Gives the channel, which must never be dropped, and the file that the parent has sent ahead.
pub(crate) fn connect() -> io::Result<(ParentChannel, SharedFile)> {
    // The socket moves out of the way of the user's code, which gets an empty standard input.
    let channel = ParentChannel(rustix::io::fcntl_dupfd_cloexec(io::stdin(), 3)?.into());
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;

    let mut words = [[0; 8]; 3];
    channel.receive(words.as_flattened_mut())?;
    let [tracking, parent, has_sigpipe] = words.map(u64::from_ne_bytes);
    let tracking = Tracking::from_number(tracking);
    signals::defer_to_parent(channel.0.as_raw_fd(), tracking == Tracking::OwnGroup);
    tracking.begin();
    let _ = GREETING.set(Greeting { tracking, parent, has_sigpipe: has_sigpipe != 0 });
    #[cfg(target_os = "linux")]
    if is_linux() {
        // A worker that is stopped could not see that its parent has gone.
        let _ = process::set_parent_process_death_signal(Some(Signal::CONT));
        take_the_programs_name();
    }
    let file = channel.receive_file()?;
    Ok((channel, file))
}

/// The kernel names a process for the path that it was started by, which here ends in `exe`.
#[cfg(target_os = "linux")]
fn take_the_programs_name() {
    let line = std::env::args_os().next().map(std::path::PathBuf::from).unwrap_or_default();
    let name =
        line.file_name().and_then(|name| std::ffi::CString::new(name.as_encoded_bytes()).ok());
    if let Some(name) = name {
        // SAFETY: the call copies at most 16 bytes of a string that ends in a zero.
        unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) };
    }
}

/// Runs the worker's life on a stack as large as a main thread's.
pub(crate) fn run(life: impl FnOnce() + Send + 'static) {
    life();
}

/// Arranges for this process to end when its parent does.
pub(crate) fn watch_parent(channel: Arc<ParentChannel>) -> io::Result<()> {
    let Some(greeting) = GREETING.get() else { return Ok(()) };
    if greeting.has_sigpipe {
        signals::end_with_closed_output();
    }
    // The parent-death signal would follow the thread that spawned us; the socket does not. But
    // where descriptors can leak to the program's other children, it may never be closed.
    let look_every = (!is_linux()).then_some(Timespec { tv_sec: 1, tv_nsec: 0 });
    let is_orphan =
        || process::getppid().is_none_or(|id| id.as_raw_pid() as u64 != greeting.parent);
    spawn_helper("pipeln-watchdog", move || {
        let mut hang_up = [PollFd::new(&channel.0, PollFlags::HUP)];
        loop {
            match rustix::event::poll(&mut hang_up, look_every.as_ref()) {
                Err(Errno::INTR) => {}
                Ok(0) if !is_orphan() => {}
                _ => die(),
            }
        }
    })
}

/// Starts a thread that takes no part in the user's work.
pub(crate) fn spawn_helper(name: &str, f: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let helper = || {
        signals::block_all();
        f();
    };
    std::thread::Builder::new().name(name.into()).spawn(helper).map(drop)
}

/// Ends this worker and the processes that it has started, because the parent is gone.
pub(crate) fn die() -> ! {
    static ENDING: Once = Once::new();
    ENDING.call_once(|| {
        let Some(&Greeting { tracking, .. }) = GREETING.get() else { return };
        if has_had_children() {
            Descendants::find(process::getpid(), tracking, false).end();
        }
        if tracking == Tracking::OwnGroup {
            let _ = process::kill_process_group(process::getpid(), Signal::KILL);
        }
    });
    kill_self()
}

/// Ends this worker at once, and leaves the rest to the parent.
pub(crate) fn kill_self() -> ! {
    let _ = process::kill_process(process::getpid(), Signal::KILL);
    // On some systems the signal takes a moment to reach every thread.
    loop {
        std::thread::park();
    }
}

fn usage(who: libc::c_int) -> libc::rusage {
    // SAFETY: zeroes are a valid `rusage`, which the call only fills in.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    }
}

/// If not, there is no need to look for descendants.
pub(crate) fn has_had_children() -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    !matches!(process::waitid(WaitId::All, options), Err(Errno::CHILD))
        || usage(libc::RUSAGE_CHILDREN).ru_maxrss != 0
}

/// Makes [`resumptions`] count.
pub(crate) fn count_resumptions() {
    signals::count_resumptions();
}

/// How often this process has been stopped and continued, as by Ctrl-Z and `fg`.
#[inline]
pub(crate) fn resumptions() -> u32 {
    signals::resumptions()
}

/// Measures the most resident memory that this process has had.
pub(crate) struct PeakMemory {
    #[cfg(target_os = "linux")]
    status: Option<std::fs::File>,
    /// What `getrusage` said at the start. On Linux that is the parent's peak.
    inherited: usize,
}

impl PeakMemory {
    pub(crate) fn new() -> Self {
        Self {
            #[cfg(target_os = "linux")]
            status: is_linux().then(|| std::fs::File::open("/proc/self/status").ok()).flatten(),
            inherited: Self::by_usage(),
        }
    }

    /// The peak in bytes, if it is above `limit`.
    pub(crate) fn above(&self, limit: usize) -> Option<usize> {
        let peak = Some(Self::by_usage()).filter(|&peak| peak > limit)?;
        #[cfg(target_os = "linux")]
        if let Some(own) = self.by_status() {
            return (own > limit).then_some(own);
        }
        (peak > self.inherited).then_some(peak)
    }

    fn by_usage() -> usize {
        let unit = if cfg!(target_vendor = "apple") { 1 } else { 1024 };
        (usage(libc::RUSAGE_SELF).ru_maxrss as usize).saturating_mul(unit)
    }

    #[cfg(target_os = "linux")]
    fn by_status(&self) -> Option<usize> {
        let mut text = [0; 4096];
        let len = rustix::io::pread(self.status.as_ref()?, &mut text, 0).ok()?;
        let text = String::from_utf8_lossy(&text[..len]);
        let kib = text.split_once("VmHWM:")?.1.split_whitespace().next()?;
        kib.parse::<usize>().ok()?.checked_mul(1024)
    }
}
