//! What this process has running and open, from `/proc`.
#![allow(dead_code)]

use std::time::{Duration, Instant};

use pipeln::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Census {
    threads: usize,
    descriptors: usize,
    children: usize,
}

/// The fields of a process's `stat` that follow its name, from its state on.
pub fn stat(pid: impl std::fmt::Display) -> Option<Vec<String>> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').map(Into::into).collect())
}

/// This process's children, zombies included.
pub fn children() -> Vec<u32> {
    let names = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| name.to_str()?.parse::<u32>().ok());
    let me = std::process::id().to_string();
    pids.filter(|pid| stat(pid).is_some_and(|fields| fields[1] == me)).collect()
}

impl Census {
    /// Starts the shared runtime, which stays for good, and counts once all else has gone.
    pub fn at_rest() -> Self {
        futures::stream::iter([0]).into_stage().wait().unwrap();
        Self::now()
    }

    fn now() -> Self {
        let count = |folder| std::fs::read_dir(folder).unwrap().count();
        Self {
            threads: count("/proc/self/task"),
            descriptors: count("/proc/self/fd"),
            children: children().len(),
        }
    }

    /// Waits until the counts are these again.
    #[track_caller]
    pub fn is_restored(self) {
        let until = Instant::now() + Duration::from_secs(20);
        while Self::now() != self {
            assert!(Instant::now() < until, "a leak: {:?} after {self:?}", Self::now());
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
