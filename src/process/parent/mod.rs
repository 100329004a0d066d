//! A `process` step in the program that runs it.

mod driver;
mod events;
mod exchange;
mod message;
mod output;
mod payload;
mod stream_lock;
mod template;
mod work;
mod worker;

pub(super) use work::ProcessWork;
