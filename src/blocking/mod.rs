//! What `process`, `thread` and `sync` share: a blocking function with its state, and a way to
//! run one on the thread that pulls.

mod inline;
mod runner;
mod runner_cell;

pub(crate) use inline::Inline;
pub(crate) use runner::{Hooks, Runner, Started, results};
pub(crate) use runner_cell::RunnerCell;
