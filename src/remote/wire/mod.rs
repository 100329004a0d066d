//! The messages, version 1. Numbers are big-endian; `tests.rs` has a sample of each.
//!
//! Each begins with `pl`, the version (2 bytes), an id (8) and the form of its body (1).
//!
//! Queued work of version 1 must open in every later release, so nothing here may change: a new
//! layout takes a new version, and this one stays readable.

mod message;
mod report;
#[cfg(test)]
mod tests;

pub(super) use message::*;
pub(super) use report::*;
