//! The interface on Windows.

mod child;
mod command;
mod executable;
mod handle;
mod job;
mod memory;
pub(crate) mod output;
mod poller;
pub(crate) mod worker;

pub(crate) use child::{Child, Exit};
pub(crate) use command::Command;
pub(crate) use executable::Executable;
pub(super) use executable::is_in_executable;
pub(crate) use memory::{Mapping, SharedFile};
pub(crate) use poller::{Pipe, Poller};
pub(crate) use worker::ParentChannel;
