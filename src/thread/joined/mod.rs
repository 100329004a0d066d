//! Cheap `thread` steps that follow each other, run item by item on one thread.
//!
//! What one step allocates the next then frees while it is still in the core's cache, and in the
//! allocator's. Each step keeps its pool, and the scheduler says batch by batch whether it lends
//! the thread a place. If a batch is overdue, a new thread takes over as the first step's worker,
//! and the running item becomes an ordinary item of the step that it is in.

mod batch;
mod joint;
mod step;
mod worker;

pub(super) use joint::Joint;
pub(super) use worker::JoinedWorker;
