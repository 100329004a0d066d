//! What passes from a thread that is given up to the one that replaces it.

use std::sync::Arc;

use super::joined::Joint;
use crate::blocking::Runner;
use crate::engine::pool::WorkerHandle;
use crate::{Result, Worker};

/// Makes a worker's runner, on the thread that will use it.
pub(super) type MakeRunner<T, U> =
    Arc<dyn Fn(Worker) -> Result<Box<dyn Runner<T, U>>> + Send + Sync>;

/// All of a worker that is not tied to its thread.
pub(super) struct HandOff<T: Send + 'static, U: Send + 'static> {
    pub(super) handle: WorkerHandle<T, U>,
    pub(super) make_runner: MakeRunner<T, U>,
    /// Set if the step can be joined to others.
    pub(super) joint: Option<Arc<Joint<U>>>,
}
