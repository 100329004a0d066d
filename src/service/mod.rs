//! Services: steps that answer callers, and not a reader.
//!
//! ```text
//! callers ──▶ queue ──▶ (batch) ──▶ intake ──▶ the user's steps ──▶ answers ──▶ callers
//!                                     ╰──── whom to answer, by the item's place ────╯
//! ```
//!
//! It is an ordinary pipeline, which a task on the shared runtime reads.

mod answering;
mod call;
mod queue;
mod reply;

use std::fmt;
use std::sync::Arc;

use crate::chain::Chain;
use crate::engine::{Meter, runtime};
use crate::{Monitor, Stage, Step, flow, kind};
use answering::Answer;
pub use call::Call;
use queue::{Handle, Queue};
use reply::{Batches, OneByOne};

/// Steps that answer calls, from any number of threads and tasks. It comes from [`service`] or
/// [`batch_service`].
///
/// Clones share the workers, which end with the last clone and the last [`Call`]. Dropping that
/// does not wait for them. If a call that was dropped is still inside, they end as those of a
/// dropped stage do.
///
/// ```
/// use pipeln::prelude::*;
///
/// let double = pipeln::service(thread::map(|x: u32| x * 2).workers(2));
/// let theirs = double.clone();
/// let caller = std::thread::spawn(move || theirs.call(1).wait());
/// assert_eq!(double.call(21).wait()?, 42);
/// assert_eq!(caller.join().unwrap()?, 2);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub struct Service<T, U> {
    handle: Arc<Handle<T, U>>,
    /// The last node of the pipeline's graph.
    meter: Arc<Meter>,
}

/// Starts `step` as a [`Service`], which gives each caller its own item's result.
///
/// `step` is a worker step, a `zip`, or a chain of those, with any of their options. The workers
/// start now, on the library's shared runtime. An item's error reaches its caller alone, as if
/// each step had `skip_errors`. An error of the whole step, such as a `Config` error or one in
/// `on_start`, reaches every caller from then on.
///
/// ```
/// # #[tokio::main] async fn main() -> pipeln::Result<()> {
/// use pipeln::prelude::*;
///
/// let parse = pipeln::service(process::try_map(|text: String| text.parse::<u32>()));
/// assert!(parse.call("x".into()).await.is_err());
/// assert_eq!(parse.call("7".into()).await?, 7);
/// # Ok(()) }
/// ```
pub fn service<T, U, K>(step: Step<T, U, K>) -> Service<T, U>
where
    T: Send + 'static,
    U: Send + 'static,
{
    let answer = Answer::new(Chain::new(step.nodes), OneByOne::<T, U>::new());
    Service::start(|calls| calls.pipe(Step::<_, ()>::new(answer)))
}

/// Like [`service`], with the calls gathered by `batch` for a step that takes many at once.
///
/// `step` gives a result for each item, in their order. A batch that fails, or that gives another
/// number of results, fails its own callers. Without a [`max_wait`](Step::max_wait), a batch waits
/// 50 ms for more calls. Results for padding are dropped, and `drop_incomplete` is a `Config`
/// error. A dropped call is left out of a batch that has not closed, unless that is padded.
///
/// ```
/// use pipeln::prelude::*;
/// use std::time::Duration;
///
/// let lengths = pipeln::batch_service(
///     flow::batch(32).max_wait(Duration::from_millis(5)),
///     thread::map(|texts: Vec<String>| texts.iter().map(String::len).collect()),
/// );
/// assert_eq!(lengths.call("four".into()).wait()?, 4);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn batch_service<T, U, K>(
    batch: Step<T, Vec<T>, kind::Batch>,
    step: Step<Vec<T>, Vec<U>, K>,
) -> Service<T, U>
where
    T: Send + 'static,
    U: Send + 'static,
{
    let (batch, padded) = flow::batch_of_calls(batch);
    let answer = Answer::new(Chain::new(step.nodes), Batches::<T, U>::new(padded));
    Service::start(|calls| calls.pipe(batch).pipe(Step::<_, ()>::new(answer)))
}

impl<T: Send + 'static, U: Send + 'static> Service<T, U> {
    fn start(attach: impl FnOnce(Stage<reply::Request<T, U>>) -> Stage<()>) -> Self {
        let queue = Arc::new(Queue::new());
        let stage = attach(queue.source()).start();
        let (meter, handle) = (stage.meter().clone(), Arc::new(Handle(queue.clone())));
        match runtime::shared() {
            Ok(runtime) => drop(runtime.spawn(queue.run(stage))),
            Err(error) => queue.fail(error),
        }
        Self { handle, meter }
    }

    /// Gives `item` to the step, and its result through `.await` or [`wait`](Call::wait).
    ///
    /// Calls go in as the step has room, in the order in which they were first polled. Of several
    /// results the first counts.
    ///
    /// # Errors
    ///
    /// The item's error, once its attempts are used up. `Failed` if it gives no result. The
    /// step's error, if the service has stopped.
    ///
    /// # Cancel safety
    ///
    /// A call that is dropped before its item has begun is not run. One that has begun runs on.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> pipeln::Result<()> {
    /// use pipeln::prelude::*;
    ///
    /// let square = pipeln::service(thread::map(|x: u32| x * x).workers(2));
    /// assert_eq!(tokio::try_join!(square.call(3), square.call(4))?, (9, 16));
    /// # Ok(()) }
    /// ```
    pub fn call(&self, item: T) -> Call<T, U> {
        Call::new(self.handle.clone(), item)
    }
}

impl<T, U> Service<T, U> {
    /// Starts keeping time, as [`Stage::monitor`] does on a stage that has started.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let double = pipeln::service(thread::map(|x: u32| x * 2));
    /// let monitor = double.monitor();
    /// double.call(1).wait()?;
    /// assert_eq!(monitor.report().steps()[0].items_out(), 1);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn monitor(&self) -> Monitor {
        Monitor::of(&self.meter)
    }
}

impl<T, U> Clone for Service<T, U> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), meter: self.meter.clone() }
    }
}

impl<T, U> fmt::Debug for Service<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Service({})", crate::monitor::chain(&self.meter))
    }
}
