//! The interface on Unix. What only Linux has is used where [`is_linux`](portable::is_linux)
//! says so, and has a fallback that any Unix can run.

mod channel;
mod child;
mod descendants;
mod executable;
#[cfg_attr(target_vendor = "apple", path = "mach_o.rs")]
#[cfg_attr(not(target_vendor = "apple"), path = "elf.rs")]
mod image;
mod memory;
pub(crate) mod output;
mod poller;
mod portable;
mod signals;
pub(crate) mod worker;

pub(crate) use std::process::Command;

pub(crate) use channel::ParentChannel;
pub(crate) use child::{Child, Exit};
pub(crate) use executable::Executable;
pub(super) use image::is_in_executable;
pub(crate) use memory::{Mapping, SharedFile};
pub(crate) use poller::{Pipe, Poller};
