//! A `process` step in the program that runs it.

mod driver;
mod exchange;
mod message;
mod work;
mod worker;

pub(super) use work::ProcessWork;
