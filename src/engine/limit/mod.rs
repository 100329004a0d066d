//! Limits that steps and pipelines share.
//!
//! An attempt takes what it needs of its limits in an order that all steps share, so that they
//! cannot deadlock. Rates are charged last and together, at the moment that it begins.

mod handle;
mod lapse;
mod ledger;
mod permit;
mod set;

pub use handle::Limit;
pub(super) use lapse::Lapsing;
pub(super) use permit::Part;
pub(crate) use permit::Permit;
pub(super) use set::Limits;
