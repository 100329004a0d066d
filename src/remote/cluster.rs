//! [`Cluster`]: a connection, and the two things to do with it.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::job::Job;
use super::nats::Broker;
use super::options::Options;
use super::pipeline::RemoteWork;
use super::worker::Serve;
use crate::{Result, Step, kind};

/// Connects to the NATS server at `url`, which must have JetStream on (`nats-server -js`).
///
/// `url` is `nats://host:port`, or `tls://host:port` to insist on TLS, or several of those with
/// commas between them. It may hold `user:password@` or `token@`; [`Options`] has the other kinds
/// of credentials. Any executor can run this future.
///
/// # Errors
///
/// `Failed` if the broker cannot be reached. `Config` if the URL is malformed, credentials or
/// certificates are refused, or the account has no JetStream. No error holds a secret.
///
/// ```no_run
/// # async fn example() -> pipeln::Result<()> {
/// let cluster = pipeln::remote::connect("nats://127.0.0.1:4222").await?;
/// # Ok(()) }
/// ```
pub async fn connect(url: impl AsRef<str>) -> Result<Cluster> {
    Options::new().connect(url).await
}

impl Options {
    /// Like [`connect`](super::connect), with these options.
    ///
    /// ```no_run
    /// let connecting = pipeln::remote::Options::new().connect("nats://127.0.0.1:4222");
    /// let cluster = futures::executor::block_on(connecting)?;
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub async fn connect(self, url: impl AsRef<str>) -> Result<Cluster> {
        self.check()?;
        Ok(Cluster { broker: Broker::connect(url.as_ref(), self).await? })
    }
}

/// A connection to a broker, which is made again when it breaks. Clones share it.
///
/// It has a thread of its own, so it works whatever becomes of the runtime that connected. That
/// ends once the last clone, and every step and worker made from one, is gone.
///
/// ```no_run
/// use pipeln::remote::{self, Job};
///
/// let cluster = futures::executor::block_on(remote::connect("nats://127.0.0.1:4222"))?;
/// let squares = ((0..10) | cluster.step(Job::<u64, u64>::new("square"))).wait()?;
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone)]
pub struct Cluster {
    pub(super) broker: Arc<Broker>,
}

impl Cluster {
    /// A step that has its items run by whoever [serves](Self::serve) `job`.
    ///
    /// `workers` is the number of items in flight, queued at the broker or running: give it at
    /// least as many as all the machines have workers. `timeout` counts only the time for which
    /// an item runs there. `key_by` is a `Config` error, because the broker picks the machine.
    ///
    /// While nobody serves the job, items wait and a warning is logged. Dropping the stage
    /// withdraws them.
    ///
    /// ```no_run
    /// use pipeln::{prelude::*, remote::Job};
    /// use std::time::Duration;
    ///
    /// const WORDS: Job<String, usize> = Job::new("words");
    ///
    /// # async fn example(cluster: pipeln::remote::Cluster, pages: Vec<String>) -> pipeln::Result<()> {
    /// let count = cluster.step(WORDS).workers(64).timeout(Duration::from_secs(30)).retry(2);
    /// let counts = (pages | count | sync::ordered()).await?;
    /// # Ok(()) }
    /// ```
    pub fn step<T, U>(&self, job: Job<T, U>) -> Step<T, U, kind::Remote>
    where
        T: Serialize + Send + 'static,
        U: DeserializeOwned + Send + 'static,
    {
        Step::from_work(RemoteWork { broker: self.broker.clone(), job: job.name })
    }

    /// Runs the items of `job`, from any pipeline, through `step` with all its options.
    ///
    /// An item's error goes back to its pipeline, and serving goes on. An item may run more than
    /// once; a `flat_map` must then give the same results in the same order.
    ///
    /// ```no_run
    /// use pipeln::{prelude::*, remote::Job};
    ///
    /// const WORDS: Job<String, usize> = Job::new("words");
    ///
    /// # async fn example(cluster: pipeln::remote::Cluster) -> pipeln::Result<()> {
    /// let count = thread::map(|page: String| page.split_whitespace().count()).workers(8);
    /// cluster.serve(WORDS, count).await?;
    /// # Ok(()) }
    /// ```
    pub fn serve<T, U, K>(&self, job: Job<T, U>, step: Step<T, U, K>) -> Serve
    where
        T: DeserializeOwned + Send + 'static,
        U: Serialize + Send + 'static,
        K: kind::Workers,
    {
        Serve::new(self.broker.clone(), job.name, step)
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cluster").field(&self.broker.hosts).finish()
    }
}
