//! What sources and steps count and measure about themselves.

pub(crate) mod cpu;
mod memory;
mod meter;
mod sampler;
mod usage;

pub(crate) use memory::resident;
pub(crate) use meter::{Meter, Observer, Profile, Role, Yield, record};
pub(crate) use sampler::{Sampler, Throttle};
pub(super) use usage::Phase;
pub(crate) use usage::{Occupancy, Usage};
