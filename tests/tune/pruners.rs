//! Which trials are pruned, and what is kept of them.

use pipeln::tune::{Pruner, Record, Sampler, Study, StudyBuilder};

use crate::support::{assert_mistake, line, scratch, x};

/// Runs one trial with these scores, for as long as it may.
fn follow(study: &Study, scores: &[f64]) -> Record {
    let trial = study.ask().unwrap().unwrap();
    let _ = scores.iter().all(|&score| study.report(&trial, score).unwrap());
    study.tell(&trial, *scores.last().unwrap()).unwrap()
}

/// The number of scores after which the trial was pruned.
fn pruned_after(study: &Study, scores: &[f64]) -> Option<usize> {
    let record = follow(study, scores);
    record.is_pruned().then_some(record.scores().len())
}

fn study(pruner: Pruner) -> Study {
    Study::minimize(line()).sampler(Sampler::random()).pruner(pruner).in_memory().unwrap()
}

#[test]
fn the_median_waits_for_five_trials_and_then_stops_those_that_are_worse() {
    for (builder, sign) in [(Study::minimize(line()), 1.0), (Study::maximize(line()), -1.0)] {
        let study = builder.pruner(Pruner::median()).in_memory().unwrap();
        let after = |scores: [f64; 3]| pruned_after(&study, &scores.map(|score| sign * score));
        for level in [1.0, 2.0, 3.0, 4.0, 5.0] {
            assert_eq!(after([level + 2.0, level + 1.0, level]), None);
        }
        assert_eq!(after([5.1, 0.0, 0.0]), Some(1));
        assert_eq!(after([5.0, 4.1, 0.0]), Some(2));
        assert_eq!(after([f64::NAN, 0.0, 0.0]), Some(1));
        // It is the best score so far that counts.
        assert_eq!(after([3.0, 9.0, 9.0]), None);
    }
}

#[test]
fn halving_keeps_the_best_quarter_at_each_round() {
    let study = study(Pruner::halving());
    let curve = |first: f64, fourth: f64| [first, 99.0, 99.0, fourth, fourth];
    assert_eq!(pruned_after(&study, &curve(1.0, 1.0)), None);
    for worse in [9.0, 8.0, 7.0, 6.0, 5.0, 4.0] {
        assert_eq!(pruned_after(&study, &curve(worse, 0.0)), Some(1));
    }
    assert_eq!(pruned_after(&study, &curve(3.0, 2.0)), Some(4), "second of eight, then of two");
    assert_eq!(pruned_after(&study, &curve(3.5, 0.0)), Some(1), "third of nine");
}

#[test]
fn halving_keeps_a_trial_that_does_as_well_as_the_best_one_did() {
    let study = study(Pruner::halving());
    assert_eq!(pruned_after(&study, &[9.0, 0.0]), None);
    assert_eq!(pruned_after(&study, &[1.0, 1.0]), None);
    assert_eq!(pruned_after(&study, &[8.0, 0.5]), None);
    assert_eq!(pruned_after(&study, &[9.5, 0.0]), Some(1));
}

#[test]
fn halving_compares_with_running_trials_and_not_with_failed_ones() {
    let study = study(Pruner::halving());
    let [a, b, c] = [(); 3].map(|()| study.ask().unwrap().unwrap());
    assert!(study.report(&a, 1.0).unwrap() && !study.report(&b, 2.0).unwrap());
    assert_eq!(study.fail(&a, "out of memory").unwrap().scores(), [1.0]);
    assert!(study.report(&c, 1.5).unwrap());
}

#[test]
fn the_options_put_pruning_off() {
    let after = |pruner: Pruner| {
        let study = study(pruner);
        follow(&study, &[1.0; 9]);
        [&[2.0; 9], &[0.0, 0.0, 0.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0]].map(|s| pruned_after(&study, s))
    };
    assert_eq!(after(Pruner::halving_by(2).after_scores(3)), [Some(3), Some(6)]);
    assert_eq!(after(Pruner::halving().after_trials(2)), [None, Some(4)]);
    assert_eq!(after(Pruner::median().after_trials(1).after_scores(5)), [Some(5), None]);
    assert_mistake(Study::minimize(line()).pruner(Pruner::halving_by(1)).in_memory(), &["not 1"]);
}

#[test]
fn a_pruned_trial_is_recorded_at_once_and_is_never_the_best() {
    let (_folder, path) = scratch();
    let open =
        || Study::minimize(line()).pruner(Pruner::halving()).target(3.0).open(&path).unwrap();
    let first = follow(&open(), &[1.0, f64::INFINITY, f64::NAN, 5.0]);

    let study = open();
    let trial = study.ask().unwrap().unwrap();
    assert!(!study.report(&trial, 2.0).unwrap());
    let records = Study::load(&path).unwrap().records().unwrap();
    let pruned = &records[1];
    assert_eq!((pruned.is_pruned(), pruned.score(), pruned.error()), (true, None, None));
    assert_eq!((&records[0], pruned.scores()), (&first, &[2.0][..]));
    assert!(pruned.to_string().ends_with("pruned after 1 score"));

    assert!(!study.report(&trial, 0.0).unwrap());
    assert_eq!(study.tell(&trial, 0.0).unwrap(), *pruned);
    assert_eq!(study.top(9).unwrap(), [first]);
    assert_eq!(study.status().unwrap().stop_reason(), None);
    assert_mistake(study.report(records[0].trial(), 0.0), &["trial 0 is not running"]);

    let json = serde_json::to_string(&records).unwrap();
    assert_eq!(serde_json::from_str::<Vec<Record>>(&json).unwrap(), records);
}

#[test]
fn without_a_pruner_all_scores_are_kept_and_the_final_one_once() {
    let study = Study::minimize(line()).in_memory().unwrap();
    assert_eq!(follow(&study, &[3.0, 2.0]).scores(), [3.0, 2.0]);
    let [a, b, c] = [(); 3].map(|()| study.ask().unwrap().unwrap());
    assert!(study.report(&a, 9.0).unwrap());
    assert_eq!(study.tell(&a, 8.0).unwrap().scores(), [9.0, 8.0]);
    assert_eq!(study.tell(&b, 7.0).unwrap().scores(), [7.0]);
    assert!(study.fail(&c, "no data").unwrap().scores().is_empty());
}

#[test]
fn halving_with_tpe_does_a_third_of_the_work_for_as_good_a_score() {
    let search = |builder: StudyBuilder| {
        let study = builder.trials(60).in_memory().unwrap();
        while let Some(trial) = study.ask().unwrap() {
            let loss = |epoch| 1.0 + (x(&trial) - 0.3).abs() + 1.0 / f64::from(epoch);
            let _ = (1..=50).all(|epoch| study.report(&trial, loss(epoch)).unwrap());
            study.tell(&trial, loss(50)).unwrap();
        }
        let work: usize = study.records().unwrap().iter().map(|r| r.scores().len()).sum();
        (work, study.best().unwrap().unwrap().score().unwrap())
    };
    for seed in 0..3 {
        let builder = Study::minimize(line()).seed(seed);
        let (whole, pruned) = (search(builder.clone()), search(builder.pruner(Pruner::halving())));
        assert!(pruned.0 * 3 <= whole.0 && pruned.1 <= whole.1 * 1.01, "{pruned:?} {whole:?}");
    }
}
