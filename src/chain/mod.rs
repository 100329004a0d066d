//! Steps that run inside another step, and the one way to follow an item through them.
//!
//! Each step reports its marks to a tracker. `recurse` only counts them. For `zip` and services, a
//! [`lineage`] turns them into marks about the chain's own items, so a chain is traced as one
//! worker step is.

mod lineage;
mod lone;
mod marked;
#[cfg(all(test, not(pipeln_loom)))]
mod simulation;
mod steps;
mod traced;

pub(crate) use lone::Lone;
pub(crate) use marked::Marked;
pub(crate) use steps::Chain;
