//! A study prunes trials that run on remote workers.

use pipeln::prelude::*;
use pipeln::remote::Job;
use pipeln::tune::{Distribution, Pruner, Record, Space, Study, Trial};

use crate::common::{Log, eventually, ms, watched};
use crate::support::*;

const TRAIN: Job<Trial, f64> = Job::new("train");

fn study(total: u64) -> Study {
    let space = Space::new().add("x", Distribution::real(0.0..=1.0));
    Study::minimize(space).pruner(Pruner::halving()).trials(total).in_memory().unwrap()
}

/// Logs when a trial's work is dropped.
struct Training(Log);

impl Drop for Training {
    fn drop(&mut self) {
        self.0.add("stopped");
    }
}

watched! {
    fn pruned_trials_stop_on_their_worker_while_the_study_goes_on() {
        let (server, (log, _folder), study) = (Server::start(), Log::new(), study(10));
        let first = study.ask().unwrap().unwrap();
        assert!((0..70).all(|_| study.report(&first, 0.0).unwrap()));
        study.tell(&first, 0.0).unwrap();

        let endless = thread::with(log.clone()).flat_map(|log: &mut Log, trial: Trial| {
            let training = Training(log.clone());
            std::iter::repeat_with(move || {
                let _ = &training;
                std::thread::sleep(ms(5));
                trial.number() as f64
            })
        });
        // Nine trials get their turn on three threads only if the pruned ones stop.
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(TRAIN, endless.workers(3)));
        let records = study.run(cluster.step(TRAIN).workers(3)).wait().unwrap();
        assert!(records.len() == 9 && records.iter().all(Record::is_pruned));
        eventually("all the work has stopped", || log.count("stopped") == 9);
    }

    fn a_remote_objective_with_one_score_is_not_pruned() {
        let server = Server::start();
        let cluster = server.connect();
        let _worker = Worker::start(cluster.serve(TRAIN, sync::map(|t: Trial| t.number() as f64)));
        let records = study(3).run(cluster.step(TRAIN)).wait().unwrap();
        assert!(records.iter().map(Record::score).eq([0.0, 1.0, 2.0].map(Some)));
    }
}
