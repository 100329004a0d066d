//! Real clusters of three servers, and leaf nodes.

use pipeln::ErrorKind;
use pipeln::prelude::*;
use pipeln::remote::{Cluster, Job, Options};
use serde_json::json;
use tracing::Level;

use crate::common::{eventually, ms, sorted, watched};
use crate::support::*;

/// Gives its item's number, and its bytes back.
const ECHO: Job<(u64, Vec<u8>), (u64, Vec<u8>)> = Job::new("echo");
const WORK: &str = "pipeln-echo";
const OBJECTS: &str = "OBJ_pipeln-echo";
const LARGE: usize = 1_100_000;

fn serve(cluster: &Cluster) -> Worker {
    Worker::start(cluster.serve(ECHO, thread::map(|item: (u64, Vec<u8>)| item).workers(2)))
}

/// Runs `count` items of `size` bytes, calls `midway` after a quarter, and accounts for each.
fn run(cluster: &Cluster, count: u64, size: usize, midway: impl FnOnce()) {
    let (bytes, mut midway) = (noise(size), Some(midway));
    let items = (0..count).zip(std::iter::repeat(bytes.clone()));
    let in_flight = if size < LARGE { 64 } else { 4 };
    let mut numbers = Vec::new();
    for result in pipeln::from_iter(items) | cluster.step(ECHO).workers(in_flight).maxsize(0) {
        let (number, echoed) = result.unwrap();
        assert!(echoed == bytes);
        numbers.push(number);
        if numbers.len() as u64 == count.div_ceil(4) {
            midway.take().unwrap()();
        }
    }
    assert_eq!(sorted(numbers), Vec::from_iter(0..count));
}

fn ready(nodes: Nodes) -> Nodes {
    let probe = nodes.0[0].probe();
    eventually("the cluster has a leader", || probe.api("INFO", ().into())["error"].is_null());
    nodes
}

fn lose_the_leader((stream, lose): (&str, fn(&mut Server))) {
    let mut nodes = ready(Nodes::three());
    let (url, probe) = (nodes.url(), nodes.0[0].probe());
    // One worker begins on each node, so one of them loses its own.
    let workers = nodes.0.iter().map(|node| serve(&node.connect_with(lease(4))));
    let _workers = Vec::from_iter(workers);
    let (count, size) = if stream == WORK { (4000, 10) } else { (24, LARGE) };
    run(&connect_to(&url, lease(4)).unwrap(), count, size, || {
        let info = probe.stream(stream);
        assert_eq!(info["config"]["num_replicas"], 3);
        let consumer = probe.api("CONSUMER.INFO.pipeln-echo.workers", ().into());
        assert_eq!(consumer["cluster"]["replicas"].as_array().unwrap().len(), 2);
        lose(&mut nodes.0[info["cluster"]["leader"].as_str().unwrap().parse::<usize>().unwrap()]);
    });
}

watched! {
    fn every_item_arrives_once_though_the_leader_is_killed() {
        let kill = Server::kill as fn(&mut _);
        side_by_side([("small", (WORK, kill)), ("large", (OBJECTS, kill))], lose_the_leader);
    }

    #[cfg(unix)]
    fn every_item_arrives_once_though_the_leader_freezes() {
        let freeze = Server::freeze as fn(&mut _);
        side_by_side([("small", (WORK, freeze)), ("large", (OBJECTS, freeze))], lose_the_leader);
    }

    fn a_cluster_without_a_majority_is_an_error_on_both_sides() {
        let mut nodes = ready(Nodes::three());
        // A new stream or consumer may take longer than 2 s to elect its first leader.
        let patient = nodes.0[0].connect();
        let first = Worker::start(patient.serve(NUMBERS, sync::map(|x: u64| x)));
        assert_eq!(([1] | patient.step(NUMBERS)).wait().unwrap(), [1]);
        first.drain.cancel();
        first.join().unwrap();

        let cluster = nodes.0[0].connect_with(Options::new().give_up_after(ms(2000)));
        let worker = Worker::start(cluster.serve(NUMBERS, sync::map(|x: u64| x)));
        let mut results = ((0..) | cluster.step(NUMBERS).workers(4).skip_errors()).into_iter();
        results.next().unwrap().unwrap();

        nodes.0[1..].iter_mut().for_each(Server::kill);
        assert_error(results.find(Result::is_err).unwrap(), ErrorKind::Failed, "could not queue an item");
        assert_error(worker.join(), ErrorKind::Failed, "at the broker");
    }

    fn a_stream_with_one_replica_is_left_as_it_is_with_a_warning_unless_it_is_asked_for() {
        let (nodes, logs) = (ready(Nodes::three()), Logs::record(Level::WARN));
        let probe = nodes.0[0].probe();
        probe.make_stream("unreplicated", json!({ "num_replicas": 1 }));
        for (job, options, warnings) in [("unreplicated", Options::new(), 2), ("asked", Options::new().replicas(1), 0)] {
            let cluster = nodes.0[1].connect_with(options);
            let _worker = Worker::start(cluster.serve(Job::new(job), sync::map(|x: u64| x)));
            assert_eq!(([1] | cluster.step(Job::<u64, u64>::new(job))).wait().unwrap(), [1]);
            assert_eq!(probe.stream(&format!("pipeln-{job}"))["config"]["num_replicas"], 1);
            assert_eq!(logs.count(job, "one replica on a cluster"), warnings);
        }
    }

    fn a_run_does_not_fill_the_nodes_which_would_not_recover() {
        const JOB: Job<Vec<u8>, usize> = Job::new("filling");
        let nodes = ready(Nodes::with(&[true; 3], "jetstream { max_file_store: 20000000 }"));
        let (cluster, probe, logs) = (nodes.0[0].connect(), nodes.0[0].probe(), Logs::record(Level::WARN));
        assert_error(([vec![0; 25_000_000]] | cluster.step(JOB)).wait(), ErrorKind::Failed, "`max_file_store`");

        let stage = (vec![noise(2_000_000); 12] | cluster.step(JOB).workers(12)).start();
        // Nothing is taken out until the run has stored all that it will.
        let stored = || probe.stream("OBJ_pipeln-filling")["state"]["bytes"].as_u64().unwrap_or(0);
        eventually("it is stuck", || stored() > 6_000_000 && logs.count("filling", "nobody serves") > 0);
        assert!(stored() < 16_000_000);

        let _worker = Worker::start(cluster.serve(JOB, sync::map(|bytes: Vec<u8>| bytes.len())));
        assert_eq!(stage.wait().unwrap(), [2_000_000; 12]);
        eventually("the store empties", || stored() == 0);
    }

    fn more_replicas_than_nodes_are_a_config_error() {
        let cluster = Server::start();
        let stage = [1] | cluster.connect_with(Options::new().replicas(3)).step(NUMBERS);
        assert_error(stage.wait(), ErrorKind::Config, "`remote::Options::replicas`");
    }

    fn a_node_without_jetstream_serves_as_a_way_in_and_the_others_share_the_replicas() {
        let nodes = ready(Nodes::with(&[true, true, false], ""));
        let cluster = nodes.0[2].connect();
        let _worker = serve(&cluster);
        run(&cluster, 2, LARGE, || ());
        let probe = nodes.0[0].probe();
        assert_eq!([WORK, OBJECTS].map(|stream| probe.stream(stream)["config"]["num_replicas"].clone()), [2, 2]);
    }

    fn a_leaf_node_reaches_its_hub_by_the_domain() {
        let port = free_port();
        let hub = Server::with(&format!("jetstream {{ domain: hub }}\nleafnodes {{ listen: 127.0.0.1:{port} }}"));
        let remote = format!("leafnodes {{ remotes: [{{ url: \"nats://127.0.0.1:{port}\" }}] }}");
        let leaf = Server::launch(&remote, false);
        let wrong = [("none", (Options::new(), "`remote::Options::domain`")), ("other", (Options::new().domain("pub"), "`pub`"))];
        side_by_side(wrong, |(options, words)| assert_error(leaf.try_connect(options), ErrorKind::Config, words));

        let (on_leaf, on_hub) = (leaf.connect_with(Options::new().domain("hub")), hub.connect());
        for (pipeline, worker) in [(&on_leaf, &on_hub), (&on_hub, &on_leaf)] {
            let _worker = serve(worker);
            run(pipeline, 200, 10, || ());
            run(pipeline, 3, LARGE, || ());
        }
    }
}
