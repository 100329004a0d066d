//! What only worker processes have: shared buffers, a memory limit, and a process's own streams,
//! signals and start. With `PIPELN_PORTABLE=1`, Linux runs the fallbacks for other systems.
#![allow(unreachable_pub)]

#[path = "../faults/alone.rs"]
#[allow(dead_code)]
mod alone;
#[path = "../common/mod.rs"]
mod common;

mod buffers;
mod encoded;
mod events;
mod memory;
mod output;
#[cfg(unix)]
mod signals;
mod starting;
#[cfg(target_os = "linux")]
mod terminal;
mod tools;
