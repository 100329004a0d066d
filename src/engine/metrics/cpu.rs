//! The machine's cores, and the time that is spent on them.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Throttle;

pub(crate) fn cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// The CPU time of the calling thread, where the system tells it. Windows only counts ticks of
/// 16 ms, which is longer than most stretches.
fn thread_time() -> Option<Duration> {
    #[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd"))]
    return rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().ok();
    #[cfg(not(any(target_os = "linux", target_os = "macos", target_os = "freebsd")))]
    None
}

/// How long the calling thread has queued for a core, where the system tells it. Without this,
/// a computation on a crowded machine would pass for a wait.
fn queueing_time() -> Option<Duration> {
    use std::io::Read;

    if !cfg!(target_os = "linux") {
        return None;
    }
    let mut line = [0; 96];
    let len = std::fs::File::open("/proc/thread-self/schedstat").ok()?.read(&mut line).ok()?;
    let nanos = str::from_utf8(&line[..len]).ok()?.split(' ').nth(1)?;
    nanos.parse().ok().map(Duration::from_nanos)
}

/// How often the calling thread has gone to sleep, where the system tells it. Without this, the
/// time that a hypervisor takes from a computation would pass for a wait.
#[cfg(target_os = "linux")]
fn sleeps() -> Option<u64> {
    use nix::sys::resource::{UsageWho, getrusage};

    // Some emulations of Linux always give zero.
    static COUNTED: OnceLock<bool> = OnceLock::new();
    let count = || {
        let usage = getrusage(UsageWho::RUSAGE_THREAD).ok()?;
        u64::try_from(usage.voluntary_context_switches()).ok()
    };
    let counts_a_sleep = |_| {
        count() > Some(0) || {
            std::thread::sleep(Duration::from_micros(50));
            false
        }
    };
    COUNTED.get_or_init(|| (0..4).any(counts_a_sleep)).then(count)?
}

#[cfg(not(target_os = "linux"))]
fn sleeps() -> Option<u64> {
    None
}

/// Spaces out the stretches that are [examined](Stretch::start), as each costs microseconds.
pub(crate) fn examinations() -> Throttle {
    Throttle::new(Duration::from_millis(5), 4)
}

/// A stretch of one thread's time.
pub(crate) struct Stretch {
    examined: bool,
    queued: Option<Duration>,
    sleeps: Option<u64>,
    cpu: Duration,
    began: Instant,
}

/// What a [`Stretch`] went into, in seconds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Spent {
    pub(crate) wall: f64,
    pub(crate) cpu: f64,
    /// Of examined stretches only: the time on a core, and the time that none was wanted.
    pub(crate) computing: f64,
    pub(crate) blocked: f64,
}

impl Stretch {
    /// One that is `examined` also tells computing from being blocked.
    pub(crate) fn start(examined: bool) -> Option<Self> {
        let sleeps = examined.then(sleeps).flatten();
        let queued = examined.then(queueing_time).flatten();
        Some(Self { examined, queued, sleeps, cpu: thread_time()?, began: Instant::now() })
    }

    /// Must be called on the thread that started it.
    pub(crate) fn end(self) -> Spent {
        let wall = self.began.elapsed().as_secs_f64();
        let cpu = thread_time().unwrap_or_default().saturating_sub(self.cpu).as_secs_f64();
        if !self.examined {
            return Spent { wall, cpu, ..Spent::default() };
        }
        if self.sleeps.is_some() && self.sleeps == sleeps() {
            return Spent { wall, cpu, computing: cpu, blocked: 0.0 };
        }
        let queued = self.queued.and_then(|before| queueing_time()?.checked_sub(before));
        let blocked = wall - cpu - queued.unwrap_or_default().as_secs_f64();
        Spent { wall, cpu, computing: cpu, blocked: blocked.max(0.0) }
    }
}

impl std::ops::AddAssign for Spent {
    fn add_assign(&mut self, more: Self) {
        self.wall += more.wall;
        self.cpu += more.cpu;
        self.computing += more.computing;
        self.blocked += more.blocked;
    }
}

impl std::ops::Mul<f64> for Spent {
    type Output = Self;

    fn mul(self, share: f64) -> Self {
        let [wall, cpu, computing, blocked] =
            [self.wall, self.cpu, self.computing, self.blocked].map(|time| time * share);
        Self { wall, cpu, computing, blocked }
    }
}

impl std::ops::Sub for Spent {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        let less = |whole: f64, part: f64| (whole - part).max(0.0);
        Self {
            wall: less(self.wall, part.wall),
            cpu: less(self.cpu, part.cpu),
            computing: less(self.computing, part.computing),
            blocked: less(self.blocked, part.blocked),
        }
    }
}

impl Spent {
    /// The share of `working` seconds that went into computing, if anything is known of it.
    /// A task also works while it is not being polled, and so is in no stretch.
    pub(crate) fn computing_share(&self, working: f64, is_task: bool) -> Option<f64> {
        let examined = self.computing + self.blocked;
        let polled = if is_task { (self.wall / working).min(1.0) } else { 1.0 };
        (examined > 0.0).then(|| polled * self.computing / examined)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn stolen_time_is_no_wait() {
        let blocked = |_| {
            let mut stretch = Stretch::start(true).unwrap();
            stretch.began -= Duration::from_secs(1);
            stretch.end().blocked
        };
        // A page fault can put any thread to sleep.
        assert_eq!((0..20).map(blocked).fold(f64::MAX, f64::min), 0.0);
    }

    #[test]
    fn a_sleep_is_a_wait() {
        let blocked = |_| {
            let stretch = Stretch::start(true).unwrap();
            std::thread::sleep(Duration::from_millis(10));
            stretch.end().blocked
        };
        assert!((0..20).map(blocked).any(|seconds| seconds > 0.005));
    }
}
