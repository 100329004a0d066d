#![doc = include_str!("../README.md")]

mod blocking;
mod branch;
mod chain;
#[cfg(feature = "checkpoint")]
pub mod checkpoint;
#[cfg_attr(not(any(unix, windows)), allow(dead_code))]
mod codec;
mod engine;
mod error;
pub mod flow;
#[cfg(all(test, pipeln_loom))]
mod models;
mod monitor;
#[cfg(any(unix, windows))]
pub mod process;
#[cfg(feature = "remote")]
pub mod remote;
mod results;
#[cfg(all(test, not(pipeln_loom)))]
mod seeds;
mod service;
mod source;
#[cfg(any(feature = "checkpoint", feature = "tune"))]
mod sqlite;
mod stage;
mod step;
pub mod sync;
pub mod task;
pub mod thread;
#[cfg(feature = "tune")]
pub mod tune;
mod verbs;

pub use branch::concat;
pub use engine::{Limit, Status, Worker, is_cancelled};
pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "progress")]
pub use monitor::suspend_bars;
pub use monitor::{Monitor, Report, StepReport};
pub use results::Rejected;
pub use service::{Call, Service, batch_service, service};
pub use source::{PipeExt, channel, from_iter, lines, lines_lossy, ticker, try_from_iter};
pub use stage::{Collect, IntoIter, Single, Stage};
pub use step::{Step, kind};
pub use verbs::ok;

/// What nearly every pipeline needs.
///
/// ```
/// use pipeln::prelude::*;
///
/// let squares: Stage<u32> = (1..4) | thread::map(|x: u32| x * x);
/// assert_eq!(squares.wait()?, [1, 4, 9]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub mod prelude {
    #[cfg(any(unix, windows))]
    pub use crate::process;
    pub use crate::{PipeExt, Stage, flow, sync, task, thread};
}

/// Compiles and runs the code in `docs/`.
#[cfg(doctest)]
mod pages {
    #[cfg(feature = "checkpoint")]
    #[doc = include_str!("../docs/checkpoint.md")]
    mod checkpoint {}
    #[doc = include_str!("../docs/errors.md")]
    mod errors {}
    #[doc = include_str!("../docs/failure.md")]
    mod failure {}
    #[doc = include_str!("../docs/guide.md")]
    mod guide {}
    #[doc = include_str!("../docs/process.md")]
    mod process {}
    #[doc = include_str!("../docs/recipes.md")]
    mod recipes {}
    #[doc = include_str!("../docs/shapes.md")]
    mod shapes {}
    #[cfg(feature = "remote")]
    #[doc = include_str!("../docs/remote.md")]
    mod remote {}
    #[cfg(feature = "tune")]
    #[doc = include_str!("../docs/fit.md")]
    mod fit {}
    #[cfg(feature = "tune")]
    #[doc = include_str!("../docs/tune.md")]
    mod tune {}
    #[doc = include_str!("../docs/watching.md")]
    mod watching {}
}
