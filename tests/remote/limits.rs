//! Each limit that a server, an account, a stream or a consumer can have: the job runs, or ends
//! with an error that names the limit.

use pipeln::ErrorKind::{self, Config, Failed};
use pipeln::prelude::*;
use pipeln::remote::Options;
use serde_json::{Value, json};

use crate::common::{ms, watched};
use crate::support::*;

type Outcome = Result<(), (ErrorKind, &'static str)>;
const RUNS: Outcome = Ok(());

/// Runs small, middling and large items through a worker, and checks what comes of it. The
/// default `give_up_after` is past the watchdog's time, so an error must come without it.
fn check(server: &Server, options: Options, expected: Outcome) {
    let sizes = [[10; 40], [2000; 40]].concat().into_iter().chain([100_000, 1_100_000, 1_100_000]);
    let items = Vec::from_iter(sizes.map(noise));
    let job = async {
        let cluster = options.connect(server.url()).await?;
        let worker = cluster.serve(BYTES, task::map(async |bytes: Vec<u8>| bytes).workers(32));
        let stage = items.clone() | cluster.step(BYTES).workers(32) | sync::ordered();
        tokio::select! {
            ended = worker => Err(ended.unwrap_err()),
            results = stage => results,
        }
    };
    match expected {
        Ok(()) => assert!(block_on(job).unwrap() == items),
        Err((kind, words)) => assert_error(block_on(job), kind, words),
    }
}

/// The configuration of a server whose clients all land in an account with these settings.
fn account(settings: &str) -> String {
    format!(
        "accounts {{ A {{ users: [{{ user: a, password: a }}], {settings} }} }}\nno_auth_user: a"
    )
}

fn on_servers(
    cases: impl IntoIterator<Item = (&'static str, Outcome)>,
    config: fn(&str) -> String,
) {
    let named = cases.into_iter().map(|(setting, expected)| (setting, (config(setting), expected)));
    side_by_side(named, |(config, expected)| {
        check(&Server::with(&config), Options::new(), expected)
    });
}

/// Each case has the settings, in JSON, with which `make` makes something before the job begins.
fn on_made(cases: impl IntoIterator<Item = (&'static str, Outcome)>, make: fn(&Probe, Value)) {
    side_by_side(cases.into_iter().map(|case| (case.0, case)), |(settings, expected)| {
        let server = Server::start();
        make(&server.probe(), serde_json::from_str(&format!("{{{settings}}}")).unwrap());
        check(&server, Options::new(), expected);
    });
}

watched! {
    fn the_limits_of_a_servers_jetstream() {
        let cases = [
            ("limits { max_request_batch: 25 }", RUNS),
            ("limits { max_request_batch: 1 }", RUNS),
            ("limits { max_ack_pending: 2 }", RUNS),
            ("limits { duplicate_window: 1s }", RUNS),
            ("limits { max_ha_assets: 1 }", RUNS),
            ("max_file_store: 1500000", RUNS),
            ("max_file_store: 500000", Err((Failed, "`max_file_store`"))),
            ("max_memory_store: 1", RUNS),
        ];
        on_servers(cases, |setting| format!("jetstream {{ {setting} }}"));
    }

    fn the_limits_of_a_connection() {
        let cases = [
            ("max_payload: 1024", RUNS),
            ("max_payload: 200", Err((Config, "`max_payload`"))),
            ("max_payload: 262144, max_pending: 524288", RUNS),
            ("max_subscriptions: 5", RUNS),
            ("max_subscriptions: 2", Err((Config, "`max_subscriptions`"))),
            ("max_control_line: 512", RUNS),
            ("max_control_line: 64", Err((Config, "`max_control_line`"))),
            ("max_connections: 1", RUNS),
        ];
        on_servers(cases, str::to_owned);
        let cases = [
            ("max_payload: 65536", RUNS),
            ("max_subscriptions: 2", Err((Config, "`max_subscriptions`"))),
        ];
        on_servers(cases, |setting| account(&format!("jetstream: enabled, limits {{ {setting} }}")));
    }

    fn a_connection_too_many_is_a_config_error() {
        for config in ["max_connections: 1".into(), account("jetstream: enabled, limits { max_connections: 1 }")] {
            let server = Server::with(&config);
            let _first = server.connect();
            assert_error(server.try_connect(Options::new()), Config, "`max_connections`");
        }
    }

    fn the_limits_of_an_account() {
        let cases = [
            ("max_file: 1500000", RUNS),
            ("max_file: 500000", Err((Failed, "`max_file`"))),
            ("max_file: 0, max_mem: 10000000", Err((Config, "`max_file`"))),
            ("max_streams: 2", RUNS),
            ("max_streams: 1", Err((Config, "`max_streams`"))),
            ("max_consumers: 1", RUNS),
            ("max_ack_pending: 2", RUNS),
            ("max_bytes_required: true", Err((Config, "`remote::Options::max_bytes`"))),
        ];
        on_servers(cases, |setting| account(&format!("jetstream {{ {setting} }}")));
        let elsewhere = "accounts { A { users: [{ user: a, password: a }] }, B { jetstream: enabled } }\nno_auth_user: a";
        check(&Server::with(elsewhere), Options::new(), Err((Config, "JetStream not enabled for account")));
    }

    fn max_bytes_limits_both_streams_and_meets_an_account_that_requires_it() {
        let settings = "max_bytes_required: true, disk_max_stream_bytes: 3000000, max_file: 5000000";
        let cases = [
            ("enough", (2_000_000, RUNS)),
            ("less than an item", (500_000, Err((Failed, "`max_bytes`")))),
            ("more than a stream may have", (4_000_000, Err((Config, "`disk_max_stream_bytes`")))),
            ("more than two may have", (2_900_000, Err((Config, "`max_file`")))),
        ];
        side_by_side(cases, |(bytes, expected)| {
            let server = Server::with(&account(&format!("jetstream {{ {settings} }}")));
            check(&server, Options::new().max_bytes(bytes), expected);
            for stream in ["pipeln-bytes", "OBJ_pipeln-bytes"].into_iter().filter(|_| expected.is_ok()) {
                assert_eq!(server.probe().stream(stream)["config"]["max_bytes"], bytes);
            }
        });
    }

    fn a_consumer_too_many_is_a_config_error() {
        let server = Server::with(&account("jetstream { max_consumers: 1 }"));
        let probe = server.probe();
        probe.make_stream("bytes", json!({}));
        let config = json!({ "durable_name": "other", "ack_policy": "explicit" });
        probe.api("CONSUMER.CREATE.pipeln-bytes.other", json!({ "stream_name": "pipeln-bytes", "config": config }));
        check(&server, Options::new(), Err((Config, "`max_consumers`")));
    }

    fn the_settings_of_the_jobs_stream() {
        let cases = [
            (r#""max_msg_size": 65536"#, RUNS),
            (r#""max_msg_size": 1000"#, RUNS),
            (r#""max_msgs": 3"#, RUNS),
            (r#""max_msgs": 3, "discard": "old""#, RUNS),
            (r#""max_msgs_per_subject": 3"#, RUNS),
            (r#""max_bytes": 20000"#, RUNS),
            (r#""max_consumers": 1, "storage": "memory", "deny_purge": true, "deny_delete": true"#, RUNS),
            (r#""retention": "limits""#, RUNS),
            (r#""retention": "interest""#, RUNS),
            (r#""subjects": ["pipeln.bytes.work.>"]"#, RUNS),
            (r#""subjects": ["pipeln.bytes.jobs.*"]"#, Err((Config, "lacks `pipeln.bytes.work.*` among its `subjects`"))),
            (r#""no_ack": true"#, Err((Config, "`no_ack`"))),
        ];
        on_made(cases, |probe, settings| probe.make_stream("bytes", settings));
        let taken = [(r#""subjects": ["pipeln.*.work.*"]"#, Err((Config, "another stream has the job's `subjects`")))];
        on_made(taken, |probe, settings| probe.make_stream("other", settings));
    }

    fn the_settings_of_the_jobs_object_store() {
        let cases = [
            (r#""max_msg_size": 16384"#, RUNS),
            (r#""max_bytes": 1500000"#, RUNS),
            (r#""max_bytes": 500000"#, Err((Failed, "`max_bytes`"))),
            (r#""max_msgs": 8"#, RUNS),
            (r#""max_msgs": 3"#, Err((Failed, "`max_msgs`"))),
            (r#""max_msgs_per_subject": 1"#, Err((Failed, "`max_msgs_per_subject`"))),
            (r#""storage": "memory", "allow_direct": true"#, RUNS),
            (r#""deny_delete": true"#, RUNS),
            (r#""deny_purge": true, "allow_rollup_hdrs": false"#, Err((Config, "`deny_purge`"))),
            (r#""subjects": ["elsewhere"]"#, Err((Config, "`subjects`"))),
        ];
        on_made(cases, |probe, settings| probe.make_object_store("bytes", settings));
    }

    fn the_settings_of_the_jobs_consumer() {
        let cases = [
            (r#""max_batch": 3"#, RUNS),
            (r#""max_expires": 100000000"#, RUNS),
            (r#""max_bytes": 1000"#, RUNS),
            (r#""max_waiting": 2"#, RUNS),
            (r#""max_ack_pending": 1"#, RUNS),
            (r#""max_deliver": 1, "headers_only": true"#, RUNS),
            (r#""deliver_subject": "elsewhere""#, Err((Config, "delete the consumer `workers`"))),
        ];
        on_made(cases, |probe, mut config| {
            probe.make_stream("bytes", json!({}));
            (config["durable_name"], config["ack_policy"]) = ("workers".into(), "explicit".into());
            let request = json!({ "stream_name": "pipeln-bytes", "config": config });
            assert_eq!(probe.api("CONSUMER.CREATE.pipeln-bytes.workers", request)["error"], Value::Null);
        });
    }

    fn a_stream_that_changes_in_mid_run_is_followed_or_refused() {
        let server = Server::start();
        let (cluster, probe, (sender, items)) = (server.connect(), server.probe(), pipeln::channel(1));
        let _worker = Worker::start(cluster.serve(BYTES, sync::map(|bytes: Vec<u8>| bytes)));
        let mut results = (items | cluster.step(BYTES).skip_errors()).into_iter();
        let mut echo = || {
            sender.blocking_send(noise(100_000)).unwrap();
            results.next().unwrap()
        };
        let change = |setting: &str, value: Value| {
            let mut config = probe.stream("pipeln-bytes")["config"].clone();
            config[setting] = value;
            assert_eq!(probe.api("STREAM.UPDATE.pipeln-bytes", config)["error"], Value::Null);
        };
        echo().unwrap();
        change("max_msg_size", 65536.into());
        assert!(echo().unwrap() == noise(100_000));
        change("subjects", json!(["elsewhere"]));
        assert_error(echo(), Config, "`subjects`");
    }

    fn a_sealed_stream_is_a_config_error() {
        let server = Server::start();
        let probe = server.probe();
        probe.make_stream("bytes", json!({}));
        let mut config = probe.stream("pipeln-bytes")["config"].clone();
        config["sealed"] = true.into();
        probe.api("STREAM.UPDATE.pipeln-bytes", config);
        check(&server, Options::new(), Err((Config, "`sealed`")));
    }

    fn requests_for_work_that_stay_refused_end_the_worker() {
        let server = Server::start();
        let probe = server.probe();
        probe.make_stream("numbers", json!({}));
        let config = json!({ "durable_name": "workers", "ack_policy": "explicit", "max_waiting": 1 });
        probe.api("CONSUMER.CREATE.pipeln-numbers.workers", json!({ "stream_name": "pipeln-numbers", "config": config }));
        let _other = probe.subscribe("other");
        block_on(probe.0.publish_with_reply("$JS.API.CONSUMER.MSG.NEXT.pipeln-numbers.workers", "other", "1".into())).unwrap();
        probe.await_workers("numbers", 1);

        let cluster = server.connect_with(Options::new().give_up_after(ms(1000)));
        assert_error(cluster.serve(NUMBERS, sync::map(|x: u64| x)).wait(), Failed, "`max_waiting`");
    }
}
