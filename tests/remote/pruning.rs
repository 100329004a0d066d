//! A study prunes trials that run on remote workers.

use pipeln::prelude::*;
use pipeln::remote::Job;
use pipeln::tune::{Distribution, Pruner, Record, Space, Study, Trial};

use crate::common::watched;
use crate::support::*;

const TRAIN: Job<Trial, f64> = Job::new("train");

fn study(total: u64) -> Study {
    let space = Space::new().add("x", Distribution::real(0.0..=1.0));
    Study::minimize(space).pruner(Pruner::halving()).trials(total).in_memory().unwrap()
}

watched! {
    fn a_remote_objective_with_one_score_is_not_pruned() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(TRAIN, sync::map(|t: Trial| t.number() as f64)));
        let records = study(3).run(cluster.step(TRAIN)).wait().unwrap();
        assert!(records.iter().map(Record::score).eq([0.0, 1.0, 2.0].map(Some)));
    }
}
