//! Serving a job: the user's step in a pipeline of its own, between the broker's two ends.
//!
//! ```text
//!   broker -> broker loop -> in flight -> source -> step -> sink -> in flight -> pipeline
//! ```
//!
//! The broker loop runs on the connection's thread. Items are decoded in the source and results
//! encoded in the sink, on the user's side, and the two sides meet in [`InFlight`].

mod broker_loop;
mod ends;
mod in_flight;
mod item;
mod items;
mod messages;
mod pull_requests;
mod report_sender;
mod shared;
mod state;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::StreamExt;
use futures::task::AtomicWaker;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::nats::Broker;
use crate::engine::Mutex;
use crate::step::Event;
use crate::{Result, Stage, Step, kind};
pub(super) use in_flight::InFlight;
use shared::Shared;
#[cfg(all(test, not(pipeln_loom)))]
pub(super) use {
    messages::{Ack, Delivery, MessageKey},
    state::{Action, Outcome, Settings, WorkerState},
};

/// A worker, made by [`Cluster::serve`](super::Cluster::serve). It serves while it is awaited.
///
/// It ends after [`stop_on`](Self::stop_on), or with an error that is not an item's: `on_start`
/// fails, `max_errors` is passed, or the broker denies access or stays away for too long.
///
/// # Cancel safety
///
/// Dropping it cancels the step as dropping a stage does, and hands its items to other workers.
///
/// ```no_run
/// use pipeln::{prelude::*, remote::Job};
///
/// # async fn example(cluster: pipeln::remote::Cluster) {
/// let worker = tokio::spawn(cluster.serve(Job::new("double"), sync::map(|x: u64| 2 * x)));
/// worker.abort();
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a worker serves only while it is awaited"]
pub struct Serve(Stage<()>);

impl Serve {
    pub(super) fn new<T, U, K>(broker: Arc<Broker>, job: &'static str, step: Step<T, U, K>) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        U: Serialize + Send + 'static,
        K: kind::Workers,
    {
        let slots = step.nodes[0].link.profile().workers.1;
        let shared = Arc::new(Shared {
            in_flight: Mutex::new(InFlight::new(slots, broker.options.redeliver_after)),
            broker_loop: Notify::new(),
            source: AtomicWaker::new(),
            sink: AtomicWaker::new(),
            canceller: AtomicWaker::new(),
        });
        let (timeouts, cuts) = (shared.clone(), shared.clone());
        let step = step.set(|options| {
            options.rules.timeout.get_or_insert(Duration::MAX);
            options.rules.item_timeout =
                Some(Arc::new(move |seq| timeouts.in_flight.lock().timeout_of(seq)));
        });
        let events = step.events_cut_by(Arc::new(move || cuts.in_flight.lock().next_unwanted()));
        let sink: Step<Event<U>, ()> =
            Step::new(ends::SinkLink::<U>::new(broker, job, shared.clone()));
        Self(ends::source(shared) | events | sink)
    }

    /// When `future` ends, whatever its output: takes no more items, finishes those that are
    /// running, and ends normally.
    ///
    /// ```no_run
    /// use pipeln::{prelude::*, remote::Job};
    ///
    /// # async fn example(cluster: pipeln::remote::Cluster) -> pipeln::Result<()> {
    /// let worker = cluster.serve(Job::new("double"), thread::map(|x: u64| 2 * x));
    /// worker.stop_on(tokio::signal::ctrl_c()).await?;
    /// # Ok(()) }
    /// ```
    pub fn stop_on(self, future: impl Future + Send + 'static) -> Self {
        Self(self.0.stop_on(future))
    }

    /// Serves, and blocks until the worker ends. It needs no runtime.
    ///
    /// ```no_run
    /// use pipeln::{prelude::*, remote::{self, Job}};
    ///
    /// let cluster = futures::executor::block_on(remote::connect("nats://127.0.0.1:4222"))?;
    /// cluster.serve(Job::new("double"), thread::map(|x: u64| 2 * x)).wait()?;
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn wait(self) -> Result<()> {
        self.0.wait().map(drop)
    }
}

impl Future for Serve {
    type Output = Result<()>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // The stage yields nothing, so this is its error or its end.
        Poll::Ready(ready!(self.0.poll_next_unpin(cx)).unwrap_or(Ok(())))
    }
}
