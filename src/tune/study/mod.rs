//! A search in progress.
//!
//! [`Study`] is the public handle. A [`Session`](session::Session) hands out trials and takes them
//! back, under the lock of the [`State`](state::State), which decides what comes next. The
//! [`Store`](store::Store) is the one source of truth about trials, also for a study in memory. In
//! a pipeline, the [`Driver`](driver::Driver) stands between a session and the objective.

mod builder;
mod clock;
mod driver;
mod handle;
mod run;
mod run_lock;
mod session;
mod state;
mod status;
mod store;
mod tables;

pub use builder::StudyBuilder;
pub use handle::Study;
pub use status::{StopReason, StudyStatus};
