//! What each verb means, written once for `process`, `thread` and `sync`.
//!
//! A kind calls [`blocking_verbs`], which gives it the public functions and its `Stateful`, each
//! with docs and an example of that kind. `task` has signatures of its own, and shares [`docs`].

mod closures;
mod docs;
mod expand;
mod table;

pub(crate) use docs::{docs, example};
pub(crate) use expand::{closure, stateful_type, verbs};
pub(crate) use table::blocking_verbs;
