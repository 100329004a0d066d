//! Finds and ends the processes that a worker has started.
//!
//! A worker shares the program's process group, so that a terminal treats it as it does a thread.
//! Its descendants must therefore be known in some other way:
//!
//! - On Linux the worker sets its limit on file locks, which no kernel has enforced since 2.4, to
//!   a random number. Every descendant inherits that, whatever becomes of its parent, its group,
//!   its environment or its descriptors.
//! - Elsewhere they are found through their parents, which a crash of the worker cuts short. So
//!   where the program has no terminal, the worker has a group of its own as well.

use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getpgrp, kill_process};

/// How long they have between `SIGTERM` and `SIGKILL`.
const TIME_TO_CLEAN_UP: Duration = Duration::from_millis(500);

/// Processes that fork as fast as they are killed are not hunted for ever.
const MAX_SWEEPS: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tracking {
    Parents,
    OwnGroup,
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Tag(u64),
}

impl Tracking {
    /// For a new worker.
    pub(super) fn choose() -> Self {
        #[cfg(target_os = "linux")]
        if let Some(tag) = linux::new_tag() {
            return Self::Tag(tag);
        }
        static HAS_TERMINAL: LazyLock<bool> =
            LazyLock::new(|| std::fs::File::open("/dev/tty").is_ok());
        if *HAS_TERMINAL { Self::Parents } else { Self::OwnGroup }
    }

    pub(super) fn to_number(self) -> u64 {
        match self {
            Self::Parents => 0,
            Self::OwnGroup => 1,
            Self::Tag(tag) => tag,
        }
    }

    pub(super) fn from_number(number: u64) -> Self {
        match number {
            0 => Self::Parents,
            1 => Self::OwnGroup,
            tag => Self::Tag(tag),
        }
    }

    /// In the worker, before it can start anything.
    pub(super) fn begin(self) {
        #[cfg(target_os = "linux")]
        if let Self::Tag(tag) = self {
            linux::set_tag(tag);
        }
    }
}

struct Process {
    pid: Pid,
    parent: i32,
    group: i32,
}

impl Process {
    /// From the fields that follow the id in `ps` and in `/proc`. `None` for a zombie.
    fn parse<'a>(pid: i32, mut fields: impl Iterator<Item = &'a str>) -> Option<Self> {
        fields.next().filter(|state| !state.starts_with(['Z', 'X']))?;
        let mut number = || fields.next()?.parse().ok();
        Some(Self { pid: Pid::from_raw(pid)?, parent: number()?, group: number()? })
    }
}

pub(super) struct Descendants {
    worker: Pid,
    tracking: Tracking,
    /// Leave alone those that have made a group of their own, as a daemon does.
    spare_daemons: bool,
    living: Vec<Pid>,
}

impl Descendants {
    /// The worker must not have been reaped, or its id could be another's.
    pub(super) fn find(worker: Pid, tracking: Tracking, spare_daemons: bool) -> Self {
        let mut descendants = Self { worker, tracking, spare_daemons, living: Vec::new() };
        descendants.refresh();
        descendants
    }

    pub(super) fn is_empty(&self) -> bool {
        self.living.is_empty()
    }

    /// `SIGTERM`, a short wait, then `SIGKILL`.
    pub(super) fn end(mut self) {
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        let (until, mut pause) = (Instant::now() + TIME_TO_CLEAN_UP, Duration::from_millis(1));
        while !self.is_empty() && Instant::now() < until {
            std::thread::sleep(pause);
            pause = (2 * pause).min(TIME_TO_CLEAN_UP / 10);
            self.refresh();
        }
        for _ in 0..MAX_SWEEPS {
            if self.is_empty() {
                break;
            }
            self.signal(Signal::KILL);
            self.refresh();
        }
    }

    fn signal(&self, signal: Signal) {
        for &pid in &self.living {
            let _ = kill_process(pid, signal);
        }
    }

    fn refresh(&mut self) {
        let found = match self.tracking {
            #[cfg(target_os = "linux")]
            Tracking::Tag(tag) => linux::tagged(tag),
            _ => self.by_parents(),
        };
        let group = if self.tracking == Tracking::OwnGroup { self.worker } else { getpgrp() };
        let is_spared =
            |process: &Process| self.spare_daemons && process.group != group.as_raw_pid();
        let wanted =
            found.iter().filter(|process| process.pid != self.worker && !is_spared(process));
        self.living = wanted.map(|process| process.pid).collect();
    }

    fn by_parents(&self) -> Vec<Process> {
        let (mut found, mut rest) = (Vec::<Process>::new(), list_processes().unwrap_or_default());
        let worker = self.worker.as_raw_pid();
        loop {
            let is_related = |process: &mut Process| {
                [process.parent, process.group].contains(&worker)
                    || self.living.contains(&process.pid)
                    || found.iter().any(|parent| parent.pid.as_raw_pid() == process.parent)
            };
            let more: Vec<_> = rest.extract_if(.., is_related).collect();
            if more.is_empty() {
                return found;
            }
            found.extend(more);
        }
    }
}

/// Every process but the `ps` that lists them.
fn list_processes() -> Option<Vec<Process>> {
    let mut ps = Command::new("/bin/ps");
    ps.args(["-A", "-o", "pid=", "-o", "stat=", "-o", "ppid=", "-o", "pgid="]);
    let ps = {
        let _excluded = super::portable::exclude_spawns();
        ps.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().ok()?
    };
    let (own, listed) = (ps.id() as i32, ps.wait_with_output().ok()?.stdout);
    let process = |line: &str| {
        let mut fields = line.split_whitespace();
        Process::parse(fields.next()?.parse().ok().filter(|&pid| pid != own)?, fields)
    };
    Some(String::from_utf8_lossy(&listed).lines().filter_map(process).collect())
}

#[cfg(target_os = "linux")]
mod linux {
    use std::hash::{BuildHasher, RandomState};

    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    use super::*;

    pub(super) fn new_tag() -> Option<u64> {
        // A `/proc` of another namespace would list other ids than ours.
        static CAN_TAG: LazyLock<bool> = LazyLock::new(|| {
            let own = std::process::id().to_string();
            super::super::portable::is_linux()
                && std::fs::read_link("/proc/self").is_ok_and(|id| id.as_os_str() == own.as_str())
                && getrlimit(Resource::Locks).maximum.is_none()
        });
        // Far from any real limit, and from the numbers of the other ways of tracking.
        let random = RandomState::new().hash_one(std::process::id());
        CAN_TAG.then_some((random as usize >> 2 | 1 << (usize::BITS - 2)) as u64)
    }

    pub(super) fn set_tag(tag: u64) {
        let _ = setrlimit(Resource::Locks, Rlimit { current: Some(tag), maximum: None });
    }

    pub(super) fn tagged(tag: u64) -> Vec<Process> {
        let has_tag = |&pid: &i32| {
            let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
            // SAFETY: with no new limit, it only fills in `limit`.
            let read =
                unsafe { libc::prlimit64(pid, libc::RLIMIT_LOCKS, std::ptr::null(), &mut limit) };
            read == 0 && limit.rlim_cur == tag
        };
        let describe = |pid| {
            let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
            Process::parse(pid, String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' '))
        };
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(has_tag).filter_map(describe).collect()
    }
}
