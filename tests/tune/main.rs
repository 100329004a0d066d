//! The `tune` module, as its users see it.

#[path = "../common/mod.rs"]
mod common;

mod branches;
mod chains;
mod crash;
mod distributions;
mod examples;
mod files;
mod pruners;
mod reports;
mod running;
mod samplers;
mod spaces;
mod splits;
mod steering;
mod studies;
mod support;

use common::{all_kinds, suite, worker_kinds};

all_kinds!(objectives, "objectives.rs");
all_kinds!(pruning, "pruning.rs");
worker_kinds!(workers, "workers.rs");
