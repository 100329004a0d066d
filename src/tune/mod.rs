//! Searches for the best settings: spaces, resumable studies, splits, and steps that are fitted.
//!
//! A [`Space`] names the [`Distribution`] of each setting. A [`Study`] draws [`Trial`]s from it
//! with a [`Sampler`], [runs](Study::run) them through a worker step of any kind, and keeps a
//! [`Record`] of each, in memory or in a file. A [`Splitter`] cross-validates a model in a trial,
//! and a [`Pruner`] stops the trials that lag. A [`Chain`] joins steps that [`Fit`] themselves to
//! data, and has a space made of theirs.
//!
//! ```
//! use pipeln::prelude::*;
//! use pipeln::tune::{Distribution, Space, Study, Trial};
//!
//! fn loss(trial: Trial) -> pipeln::Result<f64> {
//!     let (rate, depth): (f64, u32) = (trial.get("rate")?, trial.get("depth")?);
//!     Ok((rate.log10() + 2.0).abs() + f64::from(depth.abs_diff(7)))
//! }
//!
//! let space = Space::new()
//!     .add("rate", Distribution::real(1e-4..=1.0).log())
//!     .add("depth", Distribution::int(1..=12));
//! let study = Study::minimize(space).trials(60).in_memory()?;
//! study.run(thread::try_map(loss)).wait()?;
//!
//! let best = study.best()?.expect("a trial has a score");
//! assert_eq!(best.trial().get::<u32>("depth")?, 7);
//! # Ok::<(), pipeln::Error>(())
//! ```

mod chain;
mod custom;
mod direction;
mod distribution;
mod pruner;
mod random;
mod report;
mod sampler;
mod space;
mod spelling;
mod split;
mod study;
mod trial;

pub use chain::{Chain, Dataset, Fit, Fitted, Inverse};
pub use distribution::Distribution;
pub use pruner::Pruner;
pub use sampler::{History, Propose, Sampler};
pub use space::{Sample, Space};
pub use split::{Scores, Split, SplitRows, Splitter};
pub use study::{StopReason, Study, StudyBuilder, StudyStatus};
pub use trial::{Record, Trial};
