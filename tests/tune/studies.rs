use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use pipeln::tune::{Record, Sampler, Space, Study, Trial};

use crate::support::{assert_mistake, everything, line, numbers, run, trials, x};

#[test]
fn a_study_and_its_trials_cross_threads_and_processes() {
    fn shareable<T: Clone + Send + Sync + 'static>() {}
    shareable::<(Study, Trial, Record, Space)>();
    fn unwind_safe<T: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    unwind_safe::<(Study, pipeln::tune::StudyBuilder, pipeln::tune::Splitter, Record)>();

    let trial = Study::minimize(everything()).in_memory().unwrap().ask().unwrap().unwrap();
    let json = serde_json::to_string(&trial).unwrap();
    assert_eq!(serde_json::from_str::<Trial>(&json).unwrap(), trial);
}

#[test]
fn the_best_trials_follow_the_direction_and_leave_out_failures() {
    let scores = [2.0, f64::NAN, f64::NEG_INFINITY, 5.0, 2.0];
    for (study, order) in
        [(Study::minimize(line()), [2, 0, 4, 3]), (Study::maximize(line()), [3, 0, 4, 2])]
    {
        let study = study.trials(5).in_memory().unwrap();
        assert_eq!(study.best().unwrap(), None);
        run(&study, |trial| scores[trial.number() as usize]);
        assert!(study.top(9).unwrap().iter().map(|record| record.trial().number()).eq(order));
        assert_eq!(study.best().unwrap().unwrap().trial().number(), order[0]);
    }
}

#[test]
fn failed_trials_are_recorded_and_the_study_goes_on() {
    let study = Study::minimize(line()).trials(30).in_memory().unwrap();
    let record = study.fail(&study.ask().unwrap().unwrap(), "out of memory").unwrap();
    run(&study, |_| f64::NAN);
    let records = study.records().unwrap();
    assert_eq!((records.len(), &records[0]), (30, &record));
    assert_eq!((record.score(), record.error()), (None, Some("out of memory")));
    assert_eq!(records[29].error(), Some("the score is NaN"));
}

#[test]
fn running_trials_count_towards_the_total() {
    let study = Study::minimize(line()).trials(3).in_memory().unwrap();
    let running: Vec<_> = std::iter::from_fn(|| study.ask().unwrap()).collect();
    for trial in running.iter().rev() {
        study.tell(trial, 0.0).unwrap();
    }
    assert_eq!(numbers(&trials(&study)), [0, 1, 2]);
    assert_mistake(study.tell(&running[1], 1.0), &["trial 1 is not running"]);
}

#[test]
fn many_threads_run_each_trial_once() {
    let study = Study::minimize(line()).trials(80).in_memory().unwrap();
    let ran: usize = thread::scope(|scope| {
        [(); 6]
            .map(|()| scope.spawn(|| run(&study, x).len()))
            .map(|t| t.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!((ran, numbers(&trials(&study))), (80, (0..80).collect()));
}

#[test]
fn a_study_stops_at_the_first_condition_that_holds() {
    let count = |study: pipeln::tune::StudyBuilder, sign: f64| {
        run(&study.in_memory().unwrap(), |trial| sign * trial.number() as f64).len()
    };
    assert_eq!(count(Study::maximize(line()).trials(9).target(4.0), 1.0), 5);
    assert_eq!(count(Study::minimize(line()).trials(9).target(-4.0), -1.0), 5);
    assert_eq!(count(Study::maximize(line()).trials(3).target(4.0), 1.0), 3);
    assert_eq!(count(Study::maximize(line()).trials(3).time_budget(Duration::MAX), 1.0), 3);
    assert_eq!(count(Study::maximize(line()).time_budget(Duration::ZERO), 1.0), 0);
    assert_eq!(count(Study::maximize(line()).trials(0), 1.0), 0);
}

#[test]
fn no_trial_starts_once_the_time_is_spent() {
    let budget = Duration::from_millis(20);
    let study = Study::minimize(line()).sampler(Sampler::random()).time_budget(budget);
    let study = study.in_memory().unwrap();
    run(&study, x);
    let records = study.records().unwrap();
    assert!(records.iter().rev().skip(1).all(|record| record.finished_at() < budget));
}

#[test]
fn a_pause_holds_back_new_trials_and_stops_the_clock() {
    let study = Study::minimize(line()).in_memory().unwrap();
    let running = [(); 2].map(|()| study.ask().unwrap().unwrap());
    let resumed = AtomicBool::new(false);
    study.pause();
    thread::scope(|scope| {
        let asker = scope.spawn(|| (study.ask().unwrap().unwrap().number(), resumed.load(SeqCst)));
        let [a, b] = running.map(|trial| study.tell(&trial, 1.0).unwrap().finished_at());
        resumed.store(true, SeqCst);
        study.resume();
        assert_eq!((asker.join().unwrap(), a), ((2, true), b));
    });
}

#[test]
fn ending_wakes_a_paused_study_and_keeps_running_trials() {
    let study = Study::minimize(line()).in_memory().unwrap();
    let running = study.ask().unwrap().unwrap();
    study.pause();
    thread::scope(|scope| {
        let asker = scope.spawn(|| study.ask().unwrap());
        study.end();
        assert_eq!(asker.join().unwrap(), None);
    });
    study.resume();
    study.tell(&running, 1.0).unwrap();
    assert_eq!((study.ask().unwrap(), study.records().unwrap().len()), (None, 1));
}

#[test]
fn a_paused_study_with_nothing_left_does_not_block() {
    let study = Study::minimize(line()).trials(0).in_memory().unwrap();
    study.pause();
    assert_eq!(study.ask().unwrap(), None);
}

#[test]
fn a_study_that_cannot_run_says_why() {
    assert_mistake(Study::minimize(Space::new()).in_memory(), &["no settings"]);
    assert_mistake(Study::minimize(line()).target(f64::NAN).in_memory(), &["NaN"]);
}

#[test]
fn a_failure_that_is_told_keeps_its_causes() {
    let study = Study::minimize(line()).in_memory().unwrap();
    let error = anyhow::anyhow!("disk full").context("cannot write").context("epoch 3");
    let record = study.fail(&study.ask().unwrap().unwrap(), error).unwrap();
    assert_eq!(record.error(), Some("epoch 3: cannot write: disk full"));
}
