//! Pruning stops the work of an objective of any kind.

use pipeln::tune::{Pruner, Record, Study, Trial};

use super::*;
use crate::common::*;
use crate::support::*;

fn study(total: u64) -> Study {
    Study::minimize(line()).pruner(Pruner::halving()).trials(total).in_memory().unwrap()
}

/// Trial 0 gives six good scores. The others give one good score, and bad ones without end. Each
/// score is logged as it is made.
fn epochs(log: &Log) -> pipeln::Step<Trial, f64, impl pipeln::kind::Workers + use<>> {
    k::with(log.clone()).flat_map(|log: &mut Log, trial: Trial| {
        let (log, number) = (log.clone(), trial.number());
        many!((0..if number == 0 { 6 } else { u64::MAX }).map(move |epoch| {
            log.add(number);
            if number == 0 || epoch == 0 { 0.0 } else { 1.0 }
        }))
    })
}

watched! {
    fn a_pruned_trial_makes_no_further_score() {
        for serial in [false, true] {
            let (log, _folder) = Log::new();
            let stage = study(4).run(epochs(&log).maxsize(1000));
            let records = if serial { stage.serial() } else { stage }.wait().unwrap();
            assert!(records.iter().map(Record::is_pruned).eq([false, true, true, true]));
            assert!(records[1..].iter().all(|record| record.scores() == [0.0, 1.0, 1.0, 1.0]));
            assert_eq!(["0", "1", "2", "3"].map(|number| log.count(number)), [6, 4, 4, 4]);
        }
    }

    fn many_trials_are_pruned_at_once() {
        let study = study(40);
        let first = study.ask().unwrap().unwrap();
        assert!((0..5000).all(|_| study.report(&first, 0.0).unwrap()));
        study.tell(&first, 0.0).unwrap();

        let objective = k::flat_map(|trial: Trial| {
            // A trial gets past 0, 1 or 2 rounds, and then falls behind all those before it.
            let good = [0, 1, 4][trial.number() as usize % 3];
            many!((0..u64::MAX).map(move |n| if n < good { 0.0 } else { trial.number() as f64 }))
        });
        let records = (study.run(objective.workers(8)) | k::ordered()).wait().unwrap();
        assert!(records.iter().all(Record::is_pruned));
        assert_eq!(records, study.records().unwrap()[1..]);
    }

    fn a_worker_keeps_its_state_when_its_trial_is_pruned() {
        let objective = k::with(0.0).flat_map(|trials: &mut f64, _: Trial| {
            *trials += 1.0;
            many!([*trials; 3])
        });
        let records = study(3).run(objective).wait().unwrap();
        assert!(records.iter().map(Record::scores).eq([&[1.0; 3][..], &[2.0], &[3.0]]));
    }

    fn a_trial_that_has_done_all_its_work_is_not_pruned() {
        let once = k::map(f!(|trial: Trial| trial.number() as f64));
        let late = k::flat_map(|trial: Trial| many!([0.0, 0.0, 0.0, trial.number() as f64]));
        for records in [study(3).run(once).wait(), study(3).run(late).wait()] {
            assert!(records.unwrap().iter().map(Record::score).eq([0.0, 1.0, 2.0].map(Some)));
        }
    }

    fn a_trial_that_fails_on_its_way_keeps_its_scores() {
        let objective = k::try_flat_map(|_: Trial| try_many!([Ok(2.0), Ok(1.0), Err("diverged")]));
        let record = &study(1).run(objective).wait().unwrap()[0];
        assert_failed(record, "diverged");
        assert_eq!((record.scores(), record.is_pruned()), (&[2.0, 1.0][..], false));
    }
}
