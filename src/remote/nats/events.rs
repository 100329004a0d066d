//! What the client says about its connection, and what that means for those who use it.

use std::sync::Arc;
use std::time::Instant;

use async_nats::{ClientError, ConnectError, ConnectErrorKind, Event, ServerError};
use tokio::sync::{broadcast, watch};

use super::requests::OpenRequests;
use crate::Error;
use crate::engine::Mutex;
use crate::remote::failure::{Cause, Failure};

/// What the broker says of a connection that passes a limit, and the limit's name.
const LIMITS: [(&str, &str); 5] = [
    ("maximum subscriptions", "max_subscriptions"),
    ("maximum payload", "max_payload"),
    ("maximum control line", "max_control_line"),
    ("maximum connections", "max_connections"),
    ("maximum account active connections", "max_connections"),
];

#[derive(Clone, Copy)]
pub(super) struct ConnectionState {
    pub(super) up: bool,
    pub(super) since: Instant,
    pub(super) login_refused: bool,
}

pub(super) struct Events {
    pub(super) state: watch::Sender<ConnectionState>,
    /// What the broker said when it denied a subject.
    pub(super) denials: broadcast::Sender<String>,
    /// The limits that the connection has passed.
    pub(super) limits: broadcast::Sender<&'static str>,
    pub(super) requests: Arc<Mutex<OpenRequests>>,
}

impl Events {
    pub(super) fn new() -> Self {
        let state = ConnectionState { up: true, since: Instant::now(), login_refused: false };
        Self {
            state: watch::Sender::new(state),
            denials: broadcast::Sender::new(16),
            limits: broadcast::Sender::new(1),
            requests: Arc::default(),
        }
    }

    pub(super) fn record(&self, event: Event) {
        match event {
            Event::Connected => self.set_up(true),
            Event::Disconnected => {
                self.set_up(false);
                let failure = Failure::new(Cause::Disconnected, "the connection broke");
                self.requests.lock().fail(|_| true, &failure);
            }
            // Why an attempt to reconnect has failed, which the client gives only as text.
            Event::ClientError(ClientError::Other(why)) => {
                let refused = why == ConnectErrorKind::AuthorizationViolation.to_string();
                self.state.send_modify(|state| state.login_refused = refused);
            }
            Event::ServerError(ServerError::Other(text)) => self.server_error(text),
            _ => {}
        }
    }

    fn set_up(&self, up: bool) {
        if self.state.borrow().up != up {
            self.state.send_replace(ConnectionState {
                up,
                since: Instant::now(),
                login_refused: false,
            });
        }
    }

    fn server_error(&self, text: String) {
        let lower = text.to_lowercase();
        if lower.contains("permissions violation") {
            let named = |subject: &str| lower.contains(&format!("\"{}\"", subject.to_lowercase()));
            self.requests
                .lock()
                .fail(named, &Failure::setting(format!("it denied access: {text}")));
            let _ = self.denials.send(text);
        } else if let Some(limit) = limit_in(&lower) {
            let _ = self.limits.send(limit);
        }
    }
}

fn limit_in(text: &str) -> Option<&'static str> {
    LIMITS.iter().find(|(words, _)| text.contains(words)).map(|(_, limit)| *limit)
}

/// Whether `job` cannot do without what was denied. Some calls only make it faster or tidier.
pub(super) fn is_needed_by(job: &str, denial: &str) -> bool {
    let (job, text) = (job.to_lowercase(), denial.to_lowercase());
    let names_stream = |word: &str| word.split_once("pipeln-").is_some_and(|(_, rest)| rest == job);
    let named =
        text.contains(&format!("pipeln.{job}.")) || text.split(['.', '"']).any(names_stream);
    let optional = [".direct.get.", ".stream.msg.delete.", ".stream.msg.get.pipeln-"];
    let named = named && !text.contains(".space_pipeln-");
    text.contains("_inbox.")
        || named && !optional.iter().any(|call| text.contains(&format!(".api{call}")))
}

pub(super) fn limit_passed(limit: &str, hosts: &str) -> Error {
    Error::config(format!("the broker at {hosts} has too low a `{limit}`"))
}

pub(super) fn explain(error: &ConnectError, hosts: &str) -> Error {
    let tls_failed = std::iter::successors(Some(error as &dyn std::error::Error), |e| e.source())
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref())
        .any(|cause| cause.is::<async_nats::rustls::Error>());
    if let Some(limit) = limit_in(&error.to_string().to_lowercase()) {
        return limit_passed(limit, hosts);
    }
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
