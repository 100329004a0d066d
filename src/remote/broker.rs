//! The connection, and the thread on which all talk with the broker happens.
//!
//! No code of the user's runs on that thread, so signs of life go out however busy, blocked or
//! short-lived the user's runtime is.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Client, ClientError, ConnectError, ConnectErrorKind, Event, ServerError};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{broadcast, oneshot, watch};

use super::address::Address;
use super::options::Options;
use crate::engine::StepContext;
use crate::{Error, Result};

const RECONNECT_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Broker {
    pub(super) client: Client,
    pub(super) options: Options,
    pub(super) hosts: String,
    runtime: Handle,
    state: watch::Receiver<ConnectionState>,
    /// What the broker said when it denied something, which it does not say to the one who asked.
    denials: broadcast::Sender<String>,
    _keeps_thread: Arc<oneshot::Sender<()>>,
}

#[derive(Clone, Copy)]
struct ConnectionState {
    up: bool,
    since: Instant,
    login_refused: bool,
}

impl Broker {
    pub(super) async fn connect(url: &str, options: Options) -> Result<Arc<Self>> {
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
        keeps_thread: Arc<oneshot::Sender<()>>,
    ) -> Result<Arc<Self>> {
        let hosts = address.hosts();
        let (changes, state) = watch::channel(ConnectionState {
            up: true,
            since: Instant::now(),
            login_refused: false,
        });
        let denials = broadcast::Sender::new(16);
        let denied = denials.clone();
        let connecting = options
            .security(address.login)?
            .name("pipeln")
            .ping_interval(Duration::from_secs(5))
            .reconnect_delay_callback(|tries| RECONNECT_EVERY * u32::from(tries > 1))
            .event_callback(move |event| {
                note(event, &changes, &denied);
                std::future::ready(())
            })
            .connect(address.servers);
        let client = connecting.await.map_err(|error| explain(&error, &hosts))?;
        if !client.server_info().jetstream {
            let cause = format!("the broker at {hosts} has JetStream off; start it with `-js`");
            return Err(Error::config(cause));
        }
        let runtime = Handle::current();
        let broker =
            Self { client, options, hosts, runtime, state, denials, _keeps_thread: keeps_thread };
        Ok(Arc::new(broker))
    }

    /// Runs `future` on the connection's thread, in the span of `context`, which a panic stops.
    pub(super) fn spawn(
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
    pub(super) fn up_since(&self) -> Option<Instant> {
        let state = *self.state.borrow();
        state.up.then_some(state.since)
    }

    /// Runs `work` until `context` stops. It stops the context if `work` fails, or the broker stays away
    /// for too long or denies something that `job` needs.
    pub(super) async fn supervise(
        &self,
        job: &str,
        context: &StepContext,
        work: impl Future<Output = Result<()>>,
    ) {
        let outcome = tokio::select! {
            biased;
            () = context.scope.token().cancelled() => Ok(()),
            error = self.denial(job) => Err(error),
            error = self.outage(job) => Err(error),
            outcome = work => outcome,
        };
        // The pipeline's error and not an item's, which `skip_errors` would hide.
        let _ = outcome.map_err(|error| context.fail(error));
    }

    async fn outage(&self, job: &str) -> Error {
        let (mut state, broker, patience) =
            (self.state.clone(), &self.hosts, self.options.give_up_after);
        loop {
            let _ = state.wait_for(|state| !state.up).await;
            tracing::warn!(target: "pipeln", job, broker, "lost the broker; reconnecting");
            let restored = async { state.wait_for(|state| state.up).await.is_ok() };
            if tokio::time::timeout(patience, restored).await != Ok(true) {
                break;
            }
            tracing::info!(target: "pipeln", job, broker, "reconnected to the broker");
        }
        match state.borrow().login_refused {
            true => Error::config(format!("the broker at {broker} now refuses the credentials")),
            false => Error::failed(format!("lost the broker at {broker} for over {patience:?}")),
        }
    }

    async fn denial(&self, job: &str) -> Error {
        let (mut denials, job) = (self.denials.subscribe(), job.to_lowercase());
        let ours = |text: &str| {
            let text = text.to_lowercase();
            let names_stream =
                |word: &str| word.split_once("pipeln-").is_some_and(|(_, rest)| rest == job);
            text.contains(&format!("pipeln.{job}."))
                || text.contains("_inbox.")
                || text.split(['.', '"']).any(names_stream)
        };
        loop {
            match denials.recv().await {
                Ok(text) if ours(&text) => {
                    let hosts = &self.hosts;
                    return Error::config(format!("the broker at {hosts} denied access: {text}"));
                }
                Err(broadcast::error::RecvError::Closed) => std::future::pending().await,
                _ => {}
            }
        }
    }

    /// Runs the final messages of a pipeline or worker, which a broken connection must not prolong.
    pub(super) async fn shut_down(&self, words: impl Future<Output = ()>) {
        let said = async {
            words.await;
            let _ = self.client.flush().await;
        };
        if self.up_since().is_some() {
            let _ = tokio::time::timeout(Duration::from_secs(5), said).await;
        }
    }
}

/// A number that no other pipeline or worker has, on any machine.
pub(super) fn unique() -> u64 {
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

fn note(event: Event, state: &watch::Sender<ConnectionState>, denials: &broadcast::Sender<String>) {
    match event {
        Event::Connected | Event::Disconnected => {
            let up = event == Event::Connected;
            if state.borrow().up != up {
                state.send_replace(ConnectionState {
                    up,
                    since: Instant::now(),
                    login_refused: false,
                });
            }
        }
        // Why an attempt to reconnect has failed, which the client gives only as text.
        Event::ClientError(ClientError::Other(why)) => {
            let refused = why == ConnectErrorKind::AuthorizationViolation.to_string();
            state.send_modify(|state| state.login_refused = refused);
        }
        Event::ServerError(ServerError::Other(text))
            if text.to_lowercase().contains("permissions violation") =>
        {
            let _ = denials.send(text);
        }
        _ => {}
    }
}

fn explain(error: &ConnectError, hosts: &str) -> Error {
    let tls_failed = std::iter::successors(Some(error as &dyn std::error::Error), |e| e.source())
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref())
        .any(|cause| cause.is::<async_nats::rustls::Error>());
    match error.kind() {
        ConnectErrorKind::AuthorizationViolation => {
            Error::config(format!("the broker at {hosts} refused the credentials, or needs some"))
        }
        ConnectErrorKind::Authentication => Error::config("the NKey seed is not valid"),
        kind if tls_failed || kind == ConnectErrorKind::Tls => {
            Error::config(format!("could not set up TLS with the broker at {hosts}: {error}"))
        }
        _ => Error::failed(format!("could not reach the broker at {hosts}: {error}")),
    }
}
