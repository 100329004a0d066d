//! Every system call of `process`, behind one interface.
//!
//! Each system has a folder that provides these names, and nothing outside this module knows
//! which one it runs on.
//!
//! | Name | Is |
//! |---|---|
//! | [`Executable`], [`Command`], [`Portable`] | how to start this program again, and how to name its functions there |
//! | [`Child`], [`Exit`] | a worker and the processes that it starts, as the parent sees them |
//! | [`ParentChannel`], [`worker`] | the parent as a worker sees it, and what a worker does to itself |
//! | [`Pipe`], [`Poller`], [`output`] | waiting for a worker, and passing on what it prints |
//! | [`SharedFile`], [`Mapping`] | memory that both sides have |
#![allow(unsafe_code)]

mod blocking;
mod function;
mod signature;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub(crate) use function::{Offsets, Portable};
#[cfg(unix)]
use unix as system;
#[cfg(windows)]
use windows as system;

pub(super) use system::{
    Child, Command, Executable, Exit, Mapping, ParentChannel, Pipe, Poller, SharedFile, output,
    worker,
};
