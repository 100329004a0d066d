//! Quick items share a message, and are still each on their own.

use pipeln::prelude::*;

use crate::common::{Log, eventually, ms, sorted, watched};
use crate::support::*;

fn messages(server: &Server, job: &str) -> u64 {
    server.probe().stream(&format!("pipeln-{job}"))["state"]["last_seq"].as_u64().unwrap()
}

watched! {
    fn quick_items_share_messages_and_fail_one_by_one() {
        let server = Server::start();
        let cluster = server.connect();
        let step = sync::try_map(|x: u64| if x % 100 == 7 { Err("no") } else { Ok(x) });
        let _worker = Worker::start(cluster.serve(NUMBERS, step));
        let stage = (0..5000) | cluster.step(NUMBERS).workers(256).skip_errors() | sync::ordered();
        assert!(stage.wait().unwrap().into_iter().eq((0..5000).filter(|x| x % 100 != 7)));
        assert!(messages(&server, "numbers") < 4000);
    }

    fn slow_items_go_singly() {
        let server = Server::start();
        let cluster = server.connect();
        let step = thread::map(|x: u64| {
            std::thread::sleep(ms(3));
            x
        });
        let _worker = Worker::start(cluster.serve(NUMBERS, step.workers(16)));
        assert_eq!(((0..400) | cluster.step(NUMBERS).workers(64)).wait().unwrap().len(), 400);
        assert!(messages(&server, "numbers") >= 400);
    }

    fn the_rest_of_a_batch_runs_elsewhere_when_its_worker_is_killed() {
        Program::part(lease(1), |cluster| {
            let step = sync::map(|(log, x): (Log, u64)| {
                if x == 1500 {
                    log.add("stuck");
                    await_line(&log, "never");
                }
                x
            });
            cluster.serve(LOGGED, step).wait().unwrap();
        });
        let server = Server::start();
        let (cluster, doomed, (log, _folder)) = (server.connect_with(lease(1)), Program::start(&server), Log::new());
        let stage = logged(&log, 0..2000) | cluster.step(LOGGED).workers(256);
        let reader = std::thread::spawn(|| stage.wait());
        eventually("the worker is stuck", || log.count("stuck") == 1);

        drop(doomed);
        let _heir = Worker::start(cluster.serve(LOGGED, sync::map(|(_, x): (Log, u64)| x)));
        assert_eq!(sorted(reader.join().unwrap().unwrap()), Vec::from_iter(0..2000));
        eventually("the queue empties", || server.probe().queued("logged") == 0);
    }
}
