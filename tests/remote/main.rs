//! Remote steps and workers, against a real `nats-server`.
#![allow(unreachable_pub)]

#[path = "../common/mod.rs"]
mod common;

mod access;
mod additions;
mod batches;
mod cluster;
mod example;
mod failures;
mod first_release;
mod large;
mod limits;
mod messages;
mod options;
#[cfg(feature = "tune")]
mod pruning;
mod server;
mod sharing;
mod streams;
mod support;

use common::{all_kinds, suite};

all_kinds!(serving, "serving.rs");
