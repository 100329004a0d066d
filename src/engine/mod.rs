//! What every kind and shape is written against. `docs/architecture.md` gives the picture.

mod chunk;
mod context;
mod inline_task;
mod limit;
mod lock;
mod metrics;
pub(crate) mod pool;
mod probe;
mod pull;
mod pull_size;
mod rules;
pub(crate) mod runtime;
pub(crate) mod scheduler;
mod scope;
mod timer;
mod worker;

pub(crate) use chunk::{Chunk, discard};
pub(crate) use context::{Env, StepContext, catch};
pub(crate) use inline_task::{InlineTask, InlineTasks};
pub use limit::Limit;
pub(crate) use limit::{Limits, Permit};
pub(crate) use lock::{CachePadded, Mutex, MutexGuard, wake_fn};
pub(crate) use metrics::{
    Meter, Observer, Occupancy, Profile, Role, Sampler, Throttle, Usage, Yield, cpu, record,
    resident,
};
pub(crate) use pull::{AnyPull, BoxOutlet, BoxPull, Demand, Flow, Mark, Outlet, Pull, Pulled};
pub(crate) use pull_size::{PullSize, Stopwatch};
pub(crate) use rules::{Attempt, Decision, Rules, in_time, timed_out};
pub(crate) use scheduler::Window;
pub(crate) use scheduler::tuning::MAX_CHUNK;
pub(crate) use scope::{GRACE, Hold, Scope, Settling, Stopped};
pub(crate) use timer::Timer;
pub use worker::{Status, Worker};
