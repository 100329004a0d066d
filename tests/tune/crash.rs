//! Kills a real process, which is this test binary running `child`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use pipeln::tune::{Distribution, Pruner, Record, Study, StudyBuilder, Trial};

use crate::support::{line, scratch, x};

const FILE: &str = "PIPELN_TEST_STUDY";

/// It has a queue and a pruner, so kills also strike while their tables are being added.
fn study(open: impl FnOnce(StudyBuilder) -> pipeln::Result<Study>) -> Study {
    let builder = Study::minimize(line().add("depth", Distribution::int(1..=9))).seed(3);
    let study = open(builder.pruner(Pruner::median()).trials(120)).unwrap();
    (1..=3).for_each(|depth| study.enqueue(serde_json::json!({"depth": depth})).unwrap());
    study
}

fn train(study: &Study, trial: &Trial) {
    study.report(trial, x(trial) + 1.0).and_then(|_| study.tell(trial, x(trial))).unwrap();
}

fn outcomes(study: &Study) -> Vec<(Trial, Vec<f64>, bool)> {
    let outcome = |r: &Record| (r.trial().clone(), r.scores().to_vec(), r.is_pruned());
    study.records().unwrap().iter().map(outcome).collect()
}

/// Does nothing as a test of its own.
#[test]
fn child() {
    let Some(path) = env::var_os(FILE) else { return };
    println!("\nready");
    let study = study(|builder| builder.open(path));
    while let Some(trial) = study.ask().unwrap() {
        println!("start {}", trial.number());
        train(&study, &trial);
        println!("done {}", trial.number());
    }
}

/// All that the child printed, when it is killed `delay` after it is ready and has printed `lines`.
fn killed_child(path: &Path, lines: usize, delay: Duration) -> String {
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["crash::child", "--exact", "--nocapture"])
        .env(FILE, path)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    output.by_ref().lines().find(|line| line.as_ref().unwrap() == "ready").unwrap().unwrap();
    let mut printed = String::new();
    for _ in 0..lines {
        output.read_line(&mut printed).unwrap();
    }
    thread::sleep(delay);
    child.kill().unwrap();
    assert_ne!(child.wait().unwrap().code(), Some(101), "the child panicked");
    output.read_to_string(&mut printed).unwrap();
    printed
}

#[test]
fn a_study_killed_over_and_over_equals_an_unbroken_one() {
    let (folder, path) = scratch();
    let mut done = BTreeSet::new();
    for round in 0..40 {
        // The first rounds strike while the file is being made.
        let [lines, micros]: [u64; 2] =
            Distribution::int(0..=1500).repeat(2).sample(round).unwrap();
        let (lines, micros) = if round < 8 { (0, round * micros) } else { (lines % 8, micros) };
        for line in killed_child(&path, lines as usize, Duration::from_micros(micros)).lines() {
            match line.split_once(' ') {
                Some(("start", number)) => assert!(!done.contains(number), "{number} ran again"),
                Some(("done", number)) => assert!(done.insert(number.to_owned())),
                _ => {}
            }
        }
    }
    assert!(!done.is_empty());

    let (resumed, unbroken) =
        (study(|builder| builder.open(&path)), study(StudyBuilder::in_memory));
    while let Some(trial) = resumed.ask().unwrap() {
        assert!(!done.contains(&trial.number().to_string()));
        train(&resumed, &trial);
    }
    while let Some(trial) = unbroken.ask().unwrap() {
        train(&unbroken, &trial);
    }
    assert_eq!(outcomes(&resumed), outcomes(&unbroken));
    drop(resumed);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "a side file is left");
}
