//! Runs a step on other machines, through a NATS JetStream broker.
//!
//! A [`Job`] names the work. Each worker machine [serves](Cluster::serve) it with an ordinary
//! step, and the pipeline has a [remote step](Cluster::step) where that step used to be.
//!
//! ```no_run
//! use pipeln::prelude::*;
//! use pipeln::remote::{self, Job};
//!
//! const SQUARE: Job<u64, u64> = Job::new("square");
//!
//! # async fn both() -> pipeln::Result<()> {
//! let cluster = remote::connect("nats://127.0.0.1:4222").await?;
//!
//! // On each worker machine:
//! cluster.serve(SQUARE, thread::map(|x: u64| x * x).workers(8)).await?;
//!
//! // In the pipeline:
//! let squares = ((0..1_000) | cluster.step(SQUARE).workers(64) | sync::ordered()).await?;
//! # Ok(()) }
//! ```
//!
//! An item runs at least once, and its results reach the reader exactly once. `docs/remote.md`
//! has the guarantees, the limits, and what to permit on the broker.

mod cluster;
mod failure;
mod job;
mod nats;
mod options;
mod pipeline;
#[cfg(all(test, not(pipeln_loom)))]
mod simulation;
mod wire;
mod worker;

pub use cluster::{Cluster, connect};
pub use job::Job;
pub use options::Options;
pub use worker::Serve;
