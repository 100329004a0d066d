//! Steps that run on threads of their own: for blocking calls and for CPU work.
//!
//! ```
//! use pipeln::prelude::*;
//!
//! let sizes = ["Cargo.toml", "README.md"]
//!     | thread::try_map(|path: &str| std::fs::read(path)).workers(2)
//!     | thread::map(|bytes: Vec<u8>| bytes.len());
//! assert_eq!(sizes.wait()?.len(), 2);
//! # Ok::<(), pipeln::Error>(())
//! ```

mod hand_off;
mod joined;
mod verbs;
mod watchdog;
mod work;
mod worker;

pub use verbs::{
    Stateful, each, filter, flat_map, fold, map, on_start, ordered, try_each, try_filter,
    try_flat_map, try_fold, try_map, try_on_start, with,
};
