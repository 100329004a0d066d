//! The four kinds, the ways to read a stage, and the bounds.

#[path = "../common/mod.rs"]
mod common;

mod mixing;
mod property;
mod reading;
mod sources;

use common::{all_kinds, suite, worker_kinds};

all_kinds!(verbs, "verbs.rs");
all_kinds!(state, "state.rs");
worker_kinds!(workers, "workers.rs");
