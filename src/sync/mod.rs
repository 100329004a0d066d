//! Steps that have no workers: for cheap work.
//!
//! The function runs on demand and in order, on whichever thread pulls from the step. That may be
//! one of the runtime's, so it should not block. At the end of a pipeline it runs one item for
//! each read. `workers` and `maxsize` are accepted and ignored.
//!
//! ```
//! use pipeln::prelude::*;
//!
//! let odd = (0..) | sync::filter(|x: &u32| x % 2 == 1) | sync::map(|x: u32| x * x);
//! assert_eq!(odd.into_iter().nth(2).transpose()?, Some(25));
//! # Ok::<(), pipeln::Error>(())
//! ```

mod verbs;
mod work;

pub use verbs::{
    Stateful, each, filter, flat_map, fold, map, on_start, ordered, try_each, try_filter,
    try_flat_map, try_fold, try_map, try_on_start, with,
};
