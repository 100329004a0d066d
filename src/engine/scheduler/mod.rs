//! The engine's decisions. Nothing here has an item, a lock, a waker or a clock.

mod autoscale;
mod budget;
mod reorder;
pub(crate) mod tuning;
mod window;

pub(crate) use autoscale::{Autoscale, Round};
pub(crate) use budget::Budget;
pub(crate) use reorder::Reorder;
pub(crate) use window::{BatchSize, Window, fit};
