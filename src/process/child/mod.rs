//! Inside a worker process.

mod events;
mod link;
mod memory;
mod serve;
mod start;

pub(super) use serve::{Done, Parts, Start, Verb, serve, start_runner};
pub(super) use start::{marker, missed_init, on_init};
