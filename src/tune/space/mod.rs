//! Named distributions, and the samples drawn from them.
//!
//! A [`Space`] is what the user wrote. Checking it gives a [`Layout`], which turns samples into
//! numbers and back.

mod definition;
mod json;
mod known;
mod layout;
mod name;
mod reader;
mod sample;
mod sampling;
mod text;

pub use definition::Space;
pub(super) use known::Known;
pub(super) use layout::{Case, Layout, Setting};
pub use sample::Sample;
pub(super) use sample::is_misreading;
