//! Reaching the broker: addresses, TLS, credentials and permissions.

use std::path::Path;
use std::process::Command;

use data_encoding::BASE64URL_NOPAD;
use nkeys::KeyPair;
use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{self, Cluster, Options};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa};
use serde_json::{Value, json};
use tracing::Level;

use crate::common::{ms, watched};
use crate::support::*;

const REFUSED: &str = "refused the credentials";

fn connect(url: &str) -> pipeln::Result<Cluster> {
    futures::executor::block_on(remote::connect(url))
}

#[track_caller]
fn assert_works(cluster: pipeln::Result<Cluster>) {
    let cluster = cluster.unwrap();
    let _worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x + 1)));
    assert_eq!(([1] | cluster.step(NUMBERS)).wait().unwrap(), [2]);
}

/// Writes `NAME.pem` for a new authority, and `NAME-HOLDER.pem` and `.key` for two that it signs.
fn certify(folder: &Path, name: &str) {
    let write = |file: String, text: String| std::fs::write(folder.join(file), text).unwrap();
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    let authority =
        CertifiedIssuer::self_signed(params, rcgen::KeyPair::generate().unwrap()).unwrap();
    write(format!("{name}.pem"), authority.pem());
    for holder in ["server", "client"] {
        let key = rcgen::KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        write(format!("{name}-{holder}.pem"), params.signed_by(&key, &authority).unwrap().pem());
        write(format!("{name}-{holder}.key"), key.serialize_pem());
    }
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let encode = |part: Value| BASE64URL_NOPAD.encode(part.to_string().as_bytes());
    let (iss, sub) = (issuer.public_key(), subject.public_key());
    let claims = json!({ "iss": iss, "sub": sub, "name": "test", "iat": 1, "nats": nats });
    let text =
        format!("{}.{}", encode(json!({ "typ": "JWT", "alg": "ed25519-nkey" })), encode(claims));
    format!("{text}.{}", BASE64URL_NOPAD.encode(&issuer.sign(text.as_bytes()).unwrap()))
}

/// The text of a `.creds` file for a new user of `account`.
fn credentials(account: &KeyPair) -> String {
    let user = KeyPair::new_user();
    let rights = json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 });
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    block("NATS USER JWT", jwt(account, &user, rights))
        + &block("USER NKEY SEED", user.seed().unwrap())
}

/// A server that trusts the users of `account`.
fn operated(account: &KeyPair) -> Server {
    let (operator, system) = (KeyPair::new_operator(), KeyPair::new_account());
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "conn": -1,
        "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1,
    });
    Server::with(&format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {{ {}: {}, {}: {} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        system.public_key(),
        jwt(&operator, &system, json!({ "type": "account", "version": 2 })),
        account.public_key(),
        jwt(&operator, account, json!({ "type": "account", "version": 2, "limits": limits })),
    ))
}

/// Logs in with each kind of credentials, right and wrong. Gives the secrets, and all that was shown.
fn try_every_login() -> (Vec<String>, String) {
    let mut shown = String::new();
    let mut attempt = |url: String, options: Options, refusal: Option<&str>| {
        shown += &format!("{options:?}\n");
        let outcome = futures::executor::block_on(options.connect(url));
        shown += &format!("{outcome:?}\n");
        match refusal {
            Some(words) => assert_error(outcome, ErrorKind::Config, words),
            None => assert_works(outcome),
        }
    };
    let (new, refused) = (Options::new, Some(REFUSED));

    let server = Server::with("authorization { token: hush-token }");
    attempt(server.url(), new().token("hush-token"), None);
    attempt(format!("nats://hush-token@{}", server.address()), new(), None);
    attempt(server.url(), new().token("hush-other"), refused);
    attempt(server.url(), new(), refused);

    let server = Server::with(r#"authorization { user: ann, password: "hush/p@ss" }"#);
    attempt(server.url(), new().user_and_password("ann", "hush/p@ss"), None);
    attempt(format!("nats://ann:hush%2Fp%40ss@{}", server.address()), new(), None);
    attempt(format!("ann:hush/p@ss@{}", server.address()), new(), None);
    attempt(format!("nats://ann:hush-other@{}", server.address()), new(), refused);
    attempt(format!("http://ann:hush@{}", server.address()), new(), Some("not of the form"));

    let (user, stranger) = (KeyPair::new_user(), KeyPair::new_user().seed().unwrap());
    let server =
        Server::with(&format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key()));
    attempt(server.url(), new().nkey(user.seed().unwrap() + "\n"), None);
    attempt(server.url(), new().nkey(&stranger), refused);
    attempt(server.url(), new().nkey("SUhush"), Some("seed is not valid"));

    let account = KeyPair::new_account();
    let (server, ours, theirs) =
        (operated(&account), credentials(&account), credentials(&KeyPair::new_account()));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &ours).unwrap();
    attempt(server.url(), new().credentials(&ours), None);
    attempt(server.url(), new().credentials_file(file.path()), None);
    attempt(server.url(), new().credentials(&theirs), refused);
    attempt(server.url(), new().credentials("hush"), Some("JWT and seed"));
    attempt(server.url(), new().credentials_file(&ours), Some("cannot read the credentials file"));

    let lines = ours.lines().chain(theirs.lines()).filter(|line| line.len() > 50).map(Into::into);
    (lines.chain(["hush".into(), user.seed().unwrap(), stranger]).collect(), shown)
}

/// `config` confines the user `shrink` to the job of that name.
fn assert_confined(config: &str) {
    let server = Server::with(&config.replace("$SHRINK_PASSWORD", "pass"));
    let cluster = server.connect_with(Options::new().user_and_password("shrink", "pass"));

    let job = remote::Job::<String, String>::new("shrink");
    let _worker = Worker::start(cluster.serve(job, sync::map(|text: String| text)));
    let items = vec!["small".to_owned(), "large".repeat(300_000)];
    assert!((items.clone() | cluster.step(job)).wait().unwrap() == items);

    assert_error(([1] | cluster.step(NUMBERS)).wait(), ErrorKind::Config, "denied access");
    let other = cluster.serve(NUMBERS, sync::map(|x: u64| x));
    assert_error(other.wait(), ErrorKind::Config, "denied access");
    assert!((items.clone() | cluster.step(job)).wait().unwrap() == items);
}

watched! {
    fn each_kind_of_credentials_works_and_no_secret_is_shown_or_logged() {
        // Logging all there is needs a process of its own.
        if std::env::var_os("PIPELN_TEST_ALONE").is_none() {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args([std::thread::current().name().unwrap(), "--exact"]);
            let output = command.env("PIPELN_TEST_ALONE", "1").output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout);
            return assert!(said.contains("1 passed"), "{said}");
        }
        let logs = Logs::record(Level::TRACE);
        let (secrets, shown) = try_every_login();
        let all = shown + &logs.text();
        assert!(all.contains("CONNECT"), "the client's own logs are among them");
        for secret in secrets {
            assert_eq!(all.lines().find(|line| line.contains(&secret)), None);
        }
    }

    fn tls_checks_both_sides() {
        let folder = tempfile::tempdir().unwrap();
        let file = |name: &str| folder.path().join(name);
        certify(folder.path(), "ours");
        certify(folder.path(), "theirs");
        // From a server's own folder, in a form that a server for any system reads.
        let beside = |name: &str| format!("../{}/{name}", folder.path().file_name().unwrap().display());
        let tls = |more: &str| {
            let (certificate, key) = (beside("ours-server.pem"), beside("ours-server.key"));
            Server::with(&format!("tls {{ cert_file: {certificate:?}, key_file: {key:?}, timeout: 30\n{more} }}"))
        };
        let trusting = |name| Options::new().root_certificates(file(name));

        let server = tls("");
        assert_works(server.try_connect(trusting("ours.pem")));
        for options in [trusting("theirs.pem"), trusting("missing.pem"), Options::new()] {
            assert_error(server.try_connect(options), ErrorKind::Config, "TLS");
        }

        let server = tls(&format!("verify: true, ca_file: {:?}", beside("ours.pem")));
        let showing = |name| {
            let (certificate, key) = (format!("{name}-client.pem"), format!("{name}-client.key"));
            trusting("ours.pem").client_certificate(file(&certificate), file(&key))
        };
        assert_works(server.try_connect(showing("ours")));
        for options in [showing("theirs"), showing("missing"), trusting("ours.pem")] {
            assert_error(server.try_connect(options), ErrorKind::Config, "TLS");
        }

        let plain = Server::start();
        assert_error(plain.try_connect(trusting("ours.pem")), ErrorKind::Config, "TLS");
        assert_error(connect(&format!("tls://{}", plain.address())), ErrorKind::Config, "TLS");
    }

    fn a_broker_that_is_not_there_or_not_fit_is_an_error() {
        // Bound, so that the port is nobody else's, but not listening.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let closed = socket.local_addr().unwrap().to_string();
        assert_error(connect(&closed), ErrorKind::Failed, &format!("could not reach the broker at {closed}"));

        let server = Server::start();
        assert_works(connect(&format!("nats://{closed}, {}", server.url())));
        assert_error(connect(&Server::without_jetstream().url()), ErrorKind::Config, "`-js`");
        for url in ["", "nats://", "nats://127.0.0.1:port", "ws://127.0.0.1:1"] {
            assert_error(connect(url), ErrorKind::Config, "not of the form");
        }
    }

    fn credentials_that_are_revoked_in_mid_run_are_an_error() {
        let mut server = Server::with("authorization { token: old }");
        let cluster = server.connect_with(Options::new().token("old").give_up_after(ms(3000)));
        let stage = ([1] | cluster.step(NUMBERS)).start();
        server.configure("authorization { token: new }");
        server.kill();
        server.resume();
        assert_error(stage.wait(), ErrorKind::Config, "now refuses the credentials");
    }

    fn the_permissions_in_the_manual_suffice_and_others_are_denied_clearly() {
        let manual = include_str!("../../docs/remote.md");
        let (_, rest) = manual.split_once("```text\nauthorization").unwrap();
        assert_confined(&format!("authorization{}", rest.split_once("```").unwrap().0));
    }

    fn so_do_the_permissions_that_the_first_release_asked_for() {
        assert_confined(include_str!("fixtures/permissions-v1.conf"));
    }
}
