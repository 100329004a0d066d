//! Steps that reshape the flow of items, and have no workers of their own.
//!
//! They mix with every kind, and `ordered()` reaches through them all.
//!
//! ```
//! use pipeln::prelude::*;
//!
//! let sums = (1..) | flow::take(7) | flow::batch(3) | thread::map(|rows: Vec<u32>| rows.iter().sum::<u32>());
//! assert_eq!(sums.wait()?, [6, 15, 7]);
//! # Ok::<(), pipeln::Error>(())
//! ```

mod batch;
mod enumerate;
mod flatten;
mod fold;
mod keep_latest;
mod link;
mod recurse;
mod take;
mod unique;
mod zip;

pub use batch::batch;
pub(crate) use batch::batch_of_calls;
pub use enumerate::enumerate;
pub use flatten::flatten;
pub use fold::fold;
pub use keep_latest::keep_latest;
pub use recurse::recurse;
pub use take::take;
pub use unique::unique_by;
pub use zip::{zip, zip_all};
