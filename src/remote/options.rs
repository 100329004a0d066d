//! [`Options`]: credentials, TLS, how to store a job, and how long to wait for what.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use async_nats::ConnectOptions;

use crate::{Error, Result};

/// How to connect to a broker. `Debug` shows no secret.
///
/// Of the kinds of credentials, the last one set is used, and it overrides any in the URL.
///
/// ```no_run
/// # async fn example() -> pipeln::Result<()> {
/// let cluster = pipeln::remote::Options::new()
///     .credentials_file("worker.creds")
///     .root_certificates("ca.pem")
///     .connect("tls://broker.internal:4222")
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use = "options do nothing until `connect` is called"]
pub struct Options {
    login: Option<Login>,
    roots: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
    pub(super) redeliver_after: Duration,
    pub(super) give_up_after: Duration,
    pub(super) replicas: Option<usize>,
    pub(super) max_bytes: Option<u64>,
    pub(super) domain: Option<String>,
}

#[derive(Clone)]
pub(super) enum Login {
    Token(String),
    Password(String, String),
    Nkey(String),
    Credentials(String),
    CredentialsFile(PathBuf),
}

impl Options {
    /// No credentials, and TLS only if the URL or the broker asks for it.
    ///
    /// ```
    /// let options = pipeln::remote::Options::new();
    /// ```
    pub fn new() -> Self {
        Self {
            login: None,
            roots: None,
            identity: None,
            redeliver_after: Duration::from_secs(8),
            give_up_after: Duration::from_secs(60),
            replicas: None,
            max_bytes: None,
            domain: None,
        }
    }

    /// Logs in with a token.
    ///
    /// ```no_run
    /// let options = pipeln::remote::Options::new().token(std::env::var("NATS_TOKEN")?);
    /// # Ok::<(), std::env::VarError>(())
    /// ```
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { login: Some(Login::Token(token.into())), ..self }
    }

    /// Logs in with a user's name and password.
    ///
    /// ```no_run
    /// let password = std::env::var("NATS_PASSWORD")?;
    /// let options = pipeln::remote::Options::new().user_and_password("worker", password);
    /// # Ok::<(), std::env::VarError>(())
    /// ```
    pub fn user_and_password(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { login: Some(Login::Password(user.into(), password.into())), ..self }
    }

    /// Logs in with the seed of a user's NKey, which begins with `SU`.
    ///
    /// ```no_run
    /// let options = pipeln::remote::Options::new().nkey(std::fs::read_to_string("user.nk")?);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn nkey(self, seed: impl Into<String>) -> Self {
        Self { login: Some(Login::Nkey(seed.into().trim().to_owned())), ..self }
    }

    /// Logs in with the text of a `.creds` file: a user's JWT and seed.
    ///
    /// ```no_run
    /// let options = pipeln::remote::Options::new().credentials(std::env::var("NATS_CREDS")?);
    /// # Ok::<(), std::env::VarError>(())
    /// ```
    pub fn credentials(self, text: impl Into<String>) -> Self {
        Self { login: Some(Login::Credentials(text.into())), ..self }
    }

    /// Logs in with a `.creds` file, which is read by [`connect`](Self::connect).
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().credentials_file("worker.creds");
    /// ```
    pub fn credentials_file(self, path: impl Into<PathBuf>) -> Self {
        Self { login: Some(Login::CredentialsFile(path.into())), ..self }
    }

    /// Insists on TLS, and trusts the authorities in this PEM file in place of the system's.
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().root_certificates("ca.pem");
    /// ```
    pub fn root_certificates(self, path: impl Into<PathBuf>) -> Self {
        Self { roots: Some(path.into()), ..self }
    }

    /// Insists on TLS, and shows the broker this certificate. Both files are PEM.
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().client_certificate("me.pem", "me.key");
    /// ```
    pub fn client_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    /// For workers: how long one may be silent before its items go to others. The default is 8 s.
    ///
    /// It does not limit an item's running time. A job has one such setting, that of the worker
    /// that began to serve it last. Less than 1 s or more than 10 minutes is a `Config` error.
    ///
    /// Pipelines and workers also leave a node that is silent for this long, within 3 to 15 s.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let options = pipeln::remote::Options::new().redeliver_after(Duration::from_secs(30));
    /// ```
    pub fn redeliver_after(self, silence: Duration) -> Self {
        Self { redeliver_after: silence, ..self }
    }

    /// How long the broker may be away, or refuse work, before pipelines and workers end with an
    /// error. It counts from the first failure; a request with no answer fails after about 3 s. The
    /// default is 60 s; `Duration::MAX` waits for ever.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let options = pipeln::remote::Options::new().give_up_after(Duration::MAX);
    /// ```
    pub fn give_up_after(self, outage: Duration) -> Self {
        Self { give_up_after: outage, ..self }
    }

    /// How many nodes of a cluster keep a copy of what a job stores: 1 to 5.
    ///
    /// The default is three, with which a job outlives any one node, or fewer if the broker has
    /// fewer. A number that the broker cannot give is a `Config` error when a stream is made. A
    /// stream that exists is left as it is.
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().replicas(5);
    /// ```
    pub fn replicas(self, count: usize) -> Self {
        Self { replicas: Some(count), ..self }
    }

    /// The most bytes that each of a job's two streams may hold: that of its work, and that of its
    /// large items. An account with `max_bytes_required` needs it.
    ///
    /// The broker sets this much aside for each replica. A pipeline that would pass it slows down,
    /// and an item that is larger by itself fails. A stream that exists is left as it is. Less than
    /// 1 KiB is a `Config` error.
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().max_bytes(1 << 30);
    /// ```
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Uses the JetStream of this domain, as a client of a leaf node must to reach its hub's.
    ///
    /// A domain that the broker does not know is a `Config` error from [`connect`](Self::connect).
    ///
    /// ```
    /// let options = pipeln::remote::Options::new().domain("hub");
    /// ```
    pub fn domain(self, name: impl Into<String>) -> Self {
        Self { domain: Some(name.into()), ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        let leases = Duration::from_secs(1)..=Duration::from_secs(600);
        let special = |c: char| c.is_whitespace() || c.is_control() || ".*>".contains(c);
        let fault = if !leases.contains(&self.redeliver_after) {
            "`redeliver_after` must be from 1 s to 10 minutes"
        } else if self.replicas.is_some_and(|count| !(1..=5).contains(&count)) {
            "`replicas` must be from 1 to 5"
        } else if self.max_bytes.is_some_and(|bytes| bytes < 1024) {
            "`max_bytes` must be at least 1024"
        } else if self.domain.as_ref().is_some_and(|name| name.is_empty() || name.contains(special))
        {
            "`domain` must be one word, with no `.`, `*` or `>`"
        } else {
            return Ok(());
        };
        Err(Error::config(fault))
    }

    /// The client's options for credentials and TLS.
    pub(super) fn security(&self, in_url: Option<Login>) -> Result<ConnectOptions> {
        let mut client = ConnectOptions::new();
        if let Some(roots) = self.roots.clone() {
            client = client.add_root_certificates(roots).require_tls(true);
        }
        if let Some((certificate, key)) = self.identity.clone() {
            client = client.add_client_certificate(certificate, key).require_tls(true);
        }
        let credentials = match self.login.clone().or(in_url) {
            None => return Ok(client),
            Some(Login::Token(token)) => return Ok(client.token(token)),
            Some(Login::Password(user, word)) => return Ok(client.user_and_password(user, word)),
            Some(Login::Nkey(seed)) => return Ok(client.nkey(seed)),
            Some(Login::Credentials(text)) => text,
            // The path is not quoted, in case the credentials were passed in its place.
            Some(Login::CredentialsFile(path)) => std::fs::read_to_string(path)
                .map_err(|why| Error::config(format!("cannot read the credentials file: {why}")))?,
        };
        let unreadable = |_| Error::config("the credentials do not hold a user's JWT and seed");
        client.credentials(&credentials).map_err(unreadable)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
