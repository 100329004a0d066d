//! What goes wrong in pipelines, and the options that deal with it.
#![allow(unreachable_pub)]

#[cfg(target_os = "linux")]
#[path = "../common/census.rs"]
mod census;
#[path = "../common/mod.rs"]
mod common;

mod alone;
#[cfg(unix)]
mod builds;
#[cfg(target_os = "linux")]
mod corrupt;
mod crashes;
mod crossing;
mod drain;
mod memory;
#[cfg(target_os = "linux")]
mod resources;
mod script;
mod short;
mod signals;
mod tasks;

use common::{all_kinds, suite, worker_kinds};

all_kinds!(errors, "errors.rs");
all_kinds!(options, "options.rs");
worker_kinds!(hangs, "hangs.rs");
