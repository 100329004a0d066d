//! Checkpoints: what is stored, what runs again, and what the file puts up with.

#[path = "../faults/alone.rs"]
#[allow(dead_code, unreachable_pub)]
mod alone;
#[cfg(target_os = "linux")]
#[path = "../common/census.rs"]
#[allow(unreachable_pub)]
mod census;
#[path = "../common/mod.rs"]
mod common;

mod files;
mod items;
// Permission bits, and locks that the close of any descriptor drops, are Unix's.
#[cfg(unix)]
mod locks;
mod programs;
mod property;
mod reading;
mod support;

use common::{all_kinds, suite, worker_kinds};

all_kinds!(verbs, "verbs.rs");
all_kinds!(failures, "failures.rs");
all_kinds!(shapes, "shapes.rs");
all_kinds!(watching, "watching.rs");
worker_kinds!(workers, "workers.rs");
