//! The connection, and the thread on which all talk with the broker happens.
//!
//! No code of the user's runs on that thread, so signs of life go out however busy, blocked or
//! short-lived the user's runtime is.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Client;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, broadcast, oneshot};

use super::account::Account;
use super::address::Address;
use super::events::{self, Events};
use super::requests::{Api, Requests};
use crate::engine::{Scope, StepContext, wake_fn};
use crate::remote::options::Options;
use crate::{Error, Result};

const RECONNECT_EVERY: Duration = Duration::from_millis(250);
const MAX_PING_INTERVAL: Duration = Duration::from_secs(5);
const MIN_PING_INTERVAL: Duration = Duration::from_secs(1);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Broker {
    pub(crate) client: Client,
    pub(crate) api: Api,
    pub(crate) options: Options,
    pub(crate) hosts: String,
    /// As it was when the connection was first made.
    pub(super) account: Account,
    runtime: Handle,
    events: Arc<Events>,
    _keeps_thread: Arc<oneshot::Sender<()>>,
}

impl Broker {
    pub(crate) async fn connect(url: &str, options: Options) -> Result<Arc<Self>> {
        let address = Address::parse(url)?;
        let (runtime, keeps_thread) = start_thread().await?;
        // Shared, so that the thread outlives a failed attempt until its error has been read.
        let keeps_thread = Arc::new(keeps_thread);
        let opening = runtime.spawn(Self::open(address, options, keeps_thread.clone()));
        opening.await.map_err(|cause| Error::refused("connect to the broker", cause))?
    }

    async fn open(
        address: Address,
        options: Options,
        _keeps_thread: Arc<oneshot::Sender<()>>,
    ) -> Result<Arc<Self>> {
        let (hosts, events) = (address.hosts(), Arc::new(Events::new()));
        let theirs = events.clone();
        // The client leaves a node after three intervals of silence, which is then about when the
        // broker would take this side for dead.
        let ping_interval =
            (options.redeliver_after / 3).clamp(MIN_PING_INTERVAL, MAX_PING_INTERVAL);
        let connecting = options
            .security(address.login)?
            .name("pipeln")
            .ping_interval(ping_interval)
            .reconnect_delay_callback(|tries| RECONNECT_EVERY * u32::from(tries > 1))
            .event_callback(move |event| {
                theirs.record(event);
                std::future::ready(())
            })
            .connect(address.servers);
        let client = connecting.await.map_err(|error| events::explain(&error, &hosts))?;

        let domain = options.domain.as_deref();
        let finding = async {
            let api =
                Api::new(Requests::new(client.clone(), events.requests.clone()).await?, domain);
            Account::find(&api, domain).await.map(|account| (api, account))
        };
        let (api, account) =
            finding.await.map_err(|failure| failure.into_error("use JetStream", &hosts))?;
        let runtime = Handle::current();
        Ok(Arc::new(Self { client, api, options, hosts, account, runtime, events, _keeps_thread }))
    }

    /// Runs `future` on the connection's thread, in the span of `context`, which a panic stops.
    pub(crate) fn spawn(
        &self,
        context: StepContext,
        future: impl Future<Output = ()> + Send + 'static,
    ) {
        // A program that exits on an error lets the final messages go out first.
        let hold = context.scope.hold();
        let mut future = Box::pin(async move {
            future.await;
            drop(hold);
        });
        self.runtime.spawn(std::future::poll_fn(move |cx| {
            let polled = context.guard(|| context.env.in_span(|| future.as_mut().poll(cx)));
            polled.unwrap_or(std::task::Poll::Ready(()))
        }));
    }

    /// When the connection was last made, or `None` while it is broken.
    pub(crate) fn up_since(&self) -> Option<Instant> {
        let state = *self.events.state.borrow();
        state.up.then_some(state.since)
    }

    /// Runs `work` until the step stops. It stops the step if `work` fails, or the broker stays
    /// away for too long or denies something that `job` needs.
    pub(crate) async fn supervise(
        &self,
        job: &str,
        context: &StepContext,
        work: impl Future<Output = Result<()>>,
    ) {
        let outcome = tokio::select! {
            biased;
            () = interrupted(&context.scope) => Ok(()),
            error = self.denial(job) => Err(error),
            error = self.limit_passed() => Err(error),
            error = self.outage(job) => Err(error),
            outcome = work => outcome,
        };
        // The pipeline's error and not an item's, which `skip_errors` would hide.
        let _ = outcome.map_err(|error| context.fail(error));
    }

    async fn outage(&self, job: &str) -> Error {
        let (mut state, broker) = (self.events.state.subscribe(), &self.hosts);
        let limit = self.options.give_up_after;
        loop {
            let _ = state.wait_for(|state| !state.up).await;
            tracing::warn!(target: "pipeln", job, broker, "lost the broker; reconnecting");
            let restored = async { state.wait_for(|state| state.up).await.is_ok() };
            if tokio::time::timeout(limit, restored).await != Ok(true) {
                break;
            }
            tracing::info!(target: "pipeln", job, broker, "reconnected to the broker");
        }
        match state.borrow().login_refused {
            true => Error::config(format!("the broker at {broker} now refuses the credentials")),
            false => Error::failed(format!("lost the broker at {broker} for over {limit:?}")),
        }
    }

    /// The broker does not say whose message or subscription it has dropped, so this ends all that
    /// use the connection.
    async fn limit_passed(&self) -> Error {
        let mut limits = self.events.limits.subscribe();
        loop {
            // It can only lag, as `self` has the sender.
            if let Ok(limit) = limits.recv().await {
                return events::limit_passed(limit, &self.hosts);
            }
        }
    }

    async fn denial(&self, job: &str) -> Error {
        let mut denials = self.events.denials.subscribe();
        loop {
            match denials.recv().await {
                Ok(text) if events::is_needed_by(job, &text) => {
                    let hosts = &self.hosts;
                    return Error::config(format!("the broker at {hosts} denied access: {text}"));
                }
                Err(broadcast::error::RecvError::Closed) => std::future::pending().await,
                _ => {}
            }
        }
    }

    /// Sends the final messages of a pipeline or worker, which a broken connection must not prolong.
    pub(crate) async fn shut_down(&self, messages: impl Future<Output = ()>) {
        let sent = async {
            messages.await;
            let _ = self.client.flush().await;
        };
        if self.up_since().is_some() {
            let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, sent).await;
        }
    }
}

/// Ends once the scope has stopped, and does not leave its running items to finish.
async fn interrupted(scope: &Scope) {
    scope.token().cancelled().await;
    let changed = Arc::new(Notify::new());
    let theirs = changed.clone();
    scope.on_interrupt(wake_fn(move || theirs.notify_one()));
    while scope.is_finishing() {
        changed.notified().await;
    }
}

/// A number that no other pipeline or worker has, on any machine.
pub(crate) fn unique() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

/// Starts a runtime that lives until the sender is dropped.
async fn start_thread() -> Result<(Handle, oneshot::Sender<()>)> {
    let refused = |cause| Error::refused("start the connection's thread", cause);
    let (keeps_thread, released) = oneshot::channel();
    let (built, handle) = oneshot::channel();
    let thread = std::thread::Builder::new().name("pipeln-remote".into()).spawn(move || {
        match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = built.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(released);
            }
            Err(error) => drop(built.send(Err(error))),
        }
    });
    thread.map_err(refused)?;
    let handle = handle.await.map_err(std::io::Error::other).flatten().map_err(refused)?;
    Ok((handle, keeps_thread))
}
