//! [`Buffer`], and the shared memory behind it.
//!
//! The parent cuts every block from its `pool`, and counts the owners. Its `lender` is the owner
//! on a worker's behalf, until that worker's `borrower` releases the block or the worker dies.
#![allow(unsafe_code)]

mod borrower;
mod lender;
mod number;
mod pool;
mod shared;
mod slice;
mod tokens;

pub(super) use borrower::Borrower;
pub(super) use lender::Lender;
pub use number::Number;
pub(super) use pool::Block;
pub(super) use shared::Shared;
pub use slice::Buffer;
pub(super) use tokens::{Incoming, Outgoing};
