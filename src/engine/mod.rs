//! What every kind and shape is written against. `docs/architecture.md` gives the picture.

mod any_pull;
mod attempt;
mod cancellation;
mod chunk;
pub(crate) mod clock;
mod context;
mod contract;
mod inline_task;
mod limit;
mod lock;
mod metrics;
mod poll_watchdog;
pub(crate) mod pool;
mod probe;
mod pull;
mod pull_size;
mod rules;
mod run_time;
pub(crate) mod runtime;
pub(crate) mod scheduler;
mod scope;
pub(crate) mod timer;
mod unwind;
mod worker;

pub(crate) use any_pull::AnyPull;
pub(crate) use attempt::{Attempt, Begin, Decision};
pub(crate) use cancellation::cancelled_when;
pub use cancellation::is_cancelled;
pub(crate) use chunk::Chunk;
pub(crate) use context::{Env, StepContext};
pub(crate) use inline_task::{InlineTask, InlineTasks};
pub use limit::Limit;
pub(crate) use limit::Permit;
pub(crate) use lock::{CachePadded, Condvar, Mutex, MutexGuard, wake_fn};
pub(crate) use metrics::{
    Meter, Observer, Occupancy, Profile, Role, Sampler, Throttle, Usage, Yield, cpu, record,
    resident,
};
pub(crate) use pull::{BoxOutlet, BoxPull, Demand, Mark, Outlet, Pull, Pulled};
pub(crate) use pull_size::{PullSize, Stopwatch};
pub(crate) use rules::{Rules, in_time, timed_out};
pub(crate) use run_time::RunTime;
pub(crate) use scheduler::tuning::MAX_CHUNK;
pub(crate) use scheduler::{Flow, Window};
pub(crate) use scope::{GRACE, Hold, Scope, Settling, Stopped};
pub(crate) use timer::Timer;
pub(crate) use unwind::{catch, discard};
pub use worker::{Status, Worker};
