//! The messages, version 1. Numbers are big-endian; `tests.rs` has a sample of each.
//!
//! Each begins with `pl`, the version (2 bytes), an id (8) and the form of its body (1).
//!
//! Queued work of version 1 must open in every later release, so no form may change. A new form
//! may be added if it is sent only to those who read it, or is sent anew when they do not. Any other
//! new layout takes a new version, and this one stays readable.

mod batch;
mod headers;
mod message;
mod notice;
mod part;
mod report;
#[cfg(test)]
mod tests;

pub(super) use batch::*;
pub(super) use headers::*;
pub(super) use message::*;
pub(super) use notice::*;
pub(super) use part::*;
pub(super) use report::*;
