//! Compares the samplers and pruners with Optuna's: the median best score of 100 trials over 20
//! seeds, the share of all epochs that were run, and the time that a trial costs.
//!
//! `cargo bench --features tune --bench tune -- [PROBLEM]..`. `PYTHON` names an interpreter that
//! has Optuna, and `SEEDS` another number of seeds.

mod problems;

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use pipeln::thread;
use pipeln::tune::{Pruner, Sample, Sampler, Study, StudyBuilder, Trial};
use problems::{PROBLEMS, Problem};

const TRIALS: u64 = 100;

/// One study.
#[derive(serde::Deserialize)]
struct Run {
    best: f64,
    best_settings: Sample,
    /// As the objective counted them, with any that a worker ran after its trial was pruned.
    epochs: usize,
    seconds: f64,
}

fn search(problem: &Problem, study: StudyBuilder, on_disk: bool) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let study =
        if on_disk { study.open(folder.path().join("study.db")) } else { study.in_memory() };
    let (study, scores, epochs) = (study.unwrap(), problem.scores, Arc::new(AtomicUsize::new(0)));

    let counter = epochs.clone();
    let train = move |trial: Trial| {
        let counter = counter.clone();
        scores(trial.sample()).inspect(move |_| _ = counter.fetch_add(1, Relaxed))
    };
    let objective = match problem.epochs {
        1 => thread::map(move |trial| train(trial).next().unwrap()),
        _ => thread::flat_map(train),
    };
    let start = Instant::now();
    assert_eq!(study.run(objective).wait().unwrap().len() as u64, TRIALS);
    let seconds = start.elapsed().as_secs_f64();

    let best = study.best().unwrap().unwrap();
    let (best, best_settings) = (best.score().unwrap(), best.trial().sample().clone());
    Run { best, best_settings, epochs: epochs.load(Relaxed), seconds }
}

/// Optuna's version and its runs.
fn optuna(problem: &Problem, variant: &str, seeds: u64) -> Result<(String, Vec<Run>), String> {
    let python = std::env::var("PYTHON").unwrap_or_else(|_| "python3".into());
    let output = Command::new(&python)
        .args(["-c", include_str!("with_optuna.py"), problem.name, variant])
        .args([(problem.space)().to_json().unwrap(), TRIALS.to_string(), seeds.to_string()])
        .output()
        .map_err(|error| format!("cannot start {python}: {error}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout)
        .map_err(|error| complaint.lines().last().map_or(error.to_string(), str::to_owned))
}

fn median(numbers: impl Iterator<Item = f64>) -> f64 {
    let mut numbers: Vec<_> = numbers.collect();
    numbers.sort_by(f64::total_cmp);
    numbers[(numbers.len() - 1) / 2].midpoint(numbers[numbers.len() / 2])
}

/// Prints a row, once each best score has proved to be that of a whole trial on this problem.
fn report(problem: &Problem, name: &str, runs: &[Run]) {
    for run in runs {
        (problem.space)().encode(&run.best_settings).unwrap();
        let again = (problem.scores)(&run.best_settings).last().unwrap();
        assert!((again - run.best).abs() < 1e-9, "{name} claims {}, not {again}", run.best);
    }
    let best = median(runs.iter().map(|run| run.best));
    let work = runs.iter().map(|run| run.epochs).sum::<usize>() as f64
        / (runs.len() * TRIALS as usize * problem.epochs) as f64;
    let micros = median(runs.iter().map(|run| run.seconds)) * 1e6 / TRIALS as f64;
    println!("  {name:<28} {best:>12.4} {work:>8.3} {micros:>12.0}");
}

fn compare(problem: &Problem, seeds: u64) {
    println!("{}: {TRIALS} trials, {seeds} seeds", problem.name);
    println!("  {:<28} {:>12} {:>8} {:>12}", "", "median best", "work", "µs a trial");
    let tpe = Study::minimize((problem.space)()).trials(TRIALS);
    let mut ours = vec![("random", tpe.clone().sampler(Sampler::random())), ("TPE", tpe.clone())];
    let mut theirs = vec!["TPE"];
    match problem.name {
        _ if problem.epochs > 1 => {
            ours.push(("TPE, median", tpe.clone().pruner(Pruner::median())));
            ours.push(("TPE, halving", tpe.clone().pruner(Pruner::halving())));
            theirs.extend(["TPE, median", "TPE, halving"]);
        }
        "Conditional" => theirs.push("TPE, group"),
        _ => ours.push(("TPE, in a file", tpe)),
    }

    for (name, study) in ours {
        let run = |seed| search(problem, study.clone().seed(seed), name.ends_with("in a file"));
        report(problem, &format!("pipeln {name}"), &(0..seeds).map(run).collect::<Vec<_>>());
    }
    for name in theirs {
        match optuna(problem, name, seeds) {
            Ok((version, runs)) => report(problem, &format!("Optuna {version} {name}"), &runs),
            Err(why) => return println!("  Optuna was not measured: {why}"),
        }
    }
}

fn main() {
    let seeds =
        std::env::var("SEEDS").map_or(20, |seeds| seeds.parse().expect("SEEDS is a number"));
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for name in &wanted {
        assert!(PROBLEMS.iter().any(|problem| problem.name == name), "there is no problem {name}");
    }
    let is_wanted =
        |problem: &&Problem| wanted.is_empty() || wanted.iter().any(|w| w == problem.name);
    PROBLEMS.iter().filter(is_wanted).for_each(|problem| compare(problem, seeds));
}
