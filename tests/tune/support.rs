use std::fmt::Debug;
use std::path::PathBuf;

use pipeln::ErrorKind;
use pipeln::tune::{Distribution as D, Record, Space, Study, Trial};
use tempfile::TempDir;

/// Runs the study to its end, one trial at a time, and gives the trials that it ran.
pub(crate) fn run(study: &Study, mut objective: impl FnMut(&Trial) -> f64) -> Vec<Trial> {
    let trials = std::iter::from_fn(|| study.ask().unwrap());
    trials.inspect(|trial| drop(study.tell(trial, objective(trial)).unwrap())).collect()
}

pub(crate) fn trials(study: &Study) -> Vec<Trial> {
    study.records().unwrap().iter().map(|record| record.trial().clone()).collect()
}

pub(crate) fn numbers(trials: &[Trial]) -> Vec<u64> {
    trials.iter().map(Trial::number).collect()
}

pub(crate) fn line() -> Space {
    Space::new().add("x", D::real(0.0..=1.0))
}

pub(crate) fn x(trial: &Trial) -> f64 {
    trial.get("x").unwrap()
}

/// A setting of every kind.
pub(crate) fn everything() -> Space {
    let mixed =
        [(D::fixed("auto"), 1.0), (D::int(1..=4), 2.0), (D::real(0.0..=9.0).repeat(2), 1.0)];
    let overlapping = [(D::real(0.0..=3.0).step(1), 1.0), (D::int(2..=5), 1.0)];
    let model = Space::new()
        .add("type", D::priority(["forest", "linear"]))
        .add("layers", D::int(8..=64).step(8).log().repeat(2))
        .add("limit", D::choice([None, Some(3)]));
    line()
        .add("fixed", D::fixed(()))
        .add("flag", D::boolean(0.3))
        .add("loss", D::weighted([("l1", 1.0), ("l2", 2.0), ("never", 0.0)]))
        .add("rate", D::real(1e-5..=0.1).log())
        .add("dropout", D::real(0.1..=0.7).step(0.1))
        .add("bias", D::normal(0.1, 2.0).clip(-1.0..))
        .add("width", D::log_normal(5.0, 1.0).quantize(4))
        .add("mixed", D::mixture(mixed))
        .add("overlapping", D::mixture(overlapping))
        .nest("model", model)
}

/// A branch with a case of no settings, and a branch inside it.
pub(crate) fn optimizers() -> Space {
    let steps = Space::new().add("every", D::int(1..=9));
    let sgd = Space::new()
        .add("momentum", D::real(0.0..=1.0))
        .branch("schedule", [("flat", Space::new()), ("steps", steps)]);
    let adam = Space::new().add("beta", D::choice([0.9, 0.99]));
    line().branch("opt", [("sgd", sgd), ("adam", adam), ("none", Space::new())])
}

/// A path in a folder that lasts as long as the guard.
pub(crate) fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("study.db");
    (folder, path)
}

#[track_caller]
pub(crate) fn assert_error(result: pipeln::Result<impl Debug>, kind: ErrorKind, parts: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    for part in parts {
        assert!(error.to_string().contains(part), "no {part:?} in: {error}");
    }
}

#[track_caller]
pub(crate) fn assert_mistake(result: pipeln::Result<impl Debug>, parts: &[&str]) {
    assert_error(result, ErrorKind::Config, parts);
}

pub(crate) fn study_of(total: u64) -> Study {
    Study::minimize(line()).trials(total).in_memory().unwrap()
}

pub(crate) fn finished(study: &Study) -> usize {
    study.records().unwrap().len()
}

/// The numbers of the trials, as the records come.
pub(crate) fn order(records: pipeln::Result<Vec<Record>>) -> Vec<u64> {
    records.unwrap().iter().map(|record| record.trial().number()).collect()
}

#[track_caller]
pub(crate) fn assert_failed(record: &Record, why: &str) {
    assert!(record.error().is_some_and(|error| error.contains(why)), "no {why:?} in: {record}");
}
