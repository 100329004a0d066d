//! Steps that run async functions: for work that mostly waits.
//!
//! Up to `workers` futures are in flight, spread over the runtime's cores. The closure is cloned
//! for each item, so `async move |x| ..` can capture a client or an `Arc` as it is. Put anything
//! that is costly to clone in an `Arc`, or make it the worker's state.
//!
//! ```
//! use pipeln::prelude::*;
//! use std::{sync::Arc, time::Duration};
//!
//! let host = Arc::new(String::from("example.org"));
//! let fetch = task::map(async move |id: u32| {
//!     tokio::time::sleep(Duration::from_millis(10)).await;
//!     format!("{host}/{id}")
//! });
//! assert_eq!(((0..1_000) | fetch.workers(1_000)).wait()?.len(), 1_000);
//! # Ok::<(), pipeln::Error>(())
//! ```

mod attempt_timer;
mod hooks;
mod item;
mod multiplex;
mod verb;
mod verbs;
mod work;
mod worker;

#[cfg(feature = "remote")]
pub(crate) use work::expanding;

pub use verbs::{
    Stateful, each, filter, flat_map, fold, map, on_start, ordered, try_each, try_filter,
    try_flat_map, try_fold, try_map, try_on_start, with,
};
