//! Every system call of `process`, behind one interface.
#![allow(unsafe_code)]

mod function;
mod unix;

pub(crate) use function::{Offsets, Portable};
pub(super) use unix::{
    Child, Mapping, ParentChannel, Poller, SharedFile, die, is_privileged, prepare_worker,
    stdin_is_channel,
};
