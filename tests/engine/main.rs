//! What the scheduler and the life of an attempt promise on every kind: limits, endings, errors,
//! and that the ways in which steps are made fast cannot be seen.
#![allow(unreachable_pub)]

#[path = "../faults/alone.rs"]
#[allow(dead_code)]
mod alone;
#[path = "../common/mod.rs"]
mod common;

mod chains;
mod clocks;
mod joined;
mod long_polls;
mod multiplexing;
#[cfg(unix)]
mod program;
mod threads;

use common::{all_kinds, suite, worker_kinds};

all_kinds!(attempts, "attempts.rs");
worker_kinds!(workers, "workers.rs");
