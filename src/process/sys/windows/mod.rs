//! The interface on Windows.

mod child;
mod executable;
mod handle;
mod memory;
pub(crate) mod output;
mod poller;
pub(crate) mod worker;

pub(crate) use child::{Child, Exit};
pub(crate) use executable::Executable;
pub(super) use executable::is_in_executable;
pub(crate) use memory::{Mapping, SharedFile};
pub(crate) use poller::{Pipe, Poller};
pub(crate) use worker::ParentChannel;
