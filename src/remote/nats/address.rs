//! Takes the secrets out of a broker's URL before anything else sees it.

use async_nats::ServerAddr;
use percent_encoding::percent_decode_str;

use crate::remote::options::Login;
use crate::{Error, Result};

pub(super) struct Address {
    pub(super) servers: Vec<ServerAddr>,
    pub(super) login: Option<Login>,
}

impl Address {
    pub(super) fn parse(urls: &str) -> Result<Self> {
        let mut address = Self { servers: Vec::new(), login: None };
        for url in split(urls) {
            let (scheme, rest) = url.trim().split_once("://").unwrap_or(("nats", url.trim()));
            // By hand, because a URL parser takes a password with a `/` in it for a host.
            let (login, host) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
            let host = host.strip_suffix('/').unwrap_or(host);
            let plain = !host.is_empty() && !host.contains(['/', '?', '#']);
            if !(plain && matches!(scheme, "nats" | "tls")) {
                return Err(malformed());
            }
            address.servers.push(format!("{scheme}://{host}").parse().map_err(|_| malformed())?);
            address.login = address.login.or(login.map(read_login));
        }
        Ok(address)
    }

    /// The hosts and ports, for messages.
    pub(super) fn hosts(&self) -> String {
        let hosts = self.servers.iter().map(|at| format!("{}:{}", at.host(), at.port()));
        hosts.collect::<Vec<_>>().join(", ")
    }
}

/// Splits at commas, except for those that may be part of a secret.
fn split(urls: &str) -> Vec<&str> {
    let (mut pieces, mut start) = (Vec::new(), 0);
    for (comma, _) in urls.match_indices(',') {
        let rest = urls[comma + 1..].trim_start();
        if !rest.contains('@') || rest.starts_with("nats://") || rest.starts_with("tls://") {
            pieces.push(&urls[start..comma]);
            start = comma + 1;
        }
    }
    pieces.push(&urls[start..]);
    pieces
}

fn read_login(text: &str) -> Login {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    match text.split_once(':') {
        Some((user, password)) => Login::Password(decode(user), decode(password)),
        None => Login::Token(decode(text)),
    }
}

/// Does not quote the URL, since there is no telling which part of it is secret.
fn malformed() -> Error {
    Error::config("the broker's URL is not of the form nats://host:port or tls://host:port")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_secret_is_taken_for_a_host() {
        for secret in ["12/34", "a@b", "1,2", "a#b?c", "a:b"] {
            let address = Address::parse(&format!("nats://me:{secret}@one:1, two")).unwrap();
            assert_eq!(address.hosts(), "one:1, two:4222");
            assert!(matches!(address.login, Some(Login::Password(_, read)) if read == secret));
        }
    }

    #[test]
    fn each_url_of_a_list_may_have_the_login() {
        let address = Address::parse("tls://a%20b@one,tls://a%20b@two/").unwrap();
        assert_eq!(address.hosts(), "one:4222, two:4222");
        assert!(matches!(address.login, Some(Login::Token(token)) if token == "a b"));
    }
}
