//! The interface on Unix.

mod child;
mod image;
mod memory;
mod poller;
mod worker;

pub(crate) use child::Child;
pub(super) use image::is_in_executable;
pub(crate) use memory::{Mapping, SharedFile};
pub(crate) use poller::Poller;
pub(crate) use worker::{ParentChannel, die, is_privileged, prepare_worker, stdin_is_channel};
