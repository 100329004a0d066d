//! The examples, run as their users run them.

use std::path::Path;
use std::process::{Command, Stdio};

use pipeln::tune::Study;

use crate::common::{eventually, example, watched};
use crate::support::{finished, line, scratch};

fn classifier(file: &Path, trials: impl ToString) -> Command {
    let mut command = Command::new(example("tune_classifier"));
    command.arg(file).arg(trials.to_string());
    command
}

fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn column(csv: &str, name: &str) -> Vec<f64> {
    let mut rows = csv.lines().map(|row| row.split(','));
    let index = rows.next().unwrap().position(|title| title == name).unwrap();
    rows.map(|mut row| row.nth(index).unwrap().parse().unwrap()).collect()
}

watched! {
    fn the_classifier_goes_on_until_it_has_its_trials() {
        let (folder, path) = scratch();
        let [none, some, all, fewer] = [0, 5, 20, 3].map(|n| printed(&mut classifier(&path, n)));
        assert_eq!([&none, &some, &all].map(|csv| csv.lines().count()), [1, 6, 21]);
        assert!(all.starts_with(&some) && fewer == all);
        assert!(column(&all, "trial").into_iter().eq((0..20).map(f64::from)));

        let scores = column(&all, "score");
        assert!(scores.iter().all(|score| (0.6..=1.0).contains(score)), "{scores:?}");
        assert!(scores.iter().any(|&s| s > 0.95) && scores.iter().any(|&s| s < 0.95), "{scores:?}");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1, "a side file is left");
    }

    fn the_classifier_loses_and_repeats_nothing_when_it_is_killed() {
        let ((_folder, path), (_other, unbroken)) = (scratch(), scratch());
        let mut kept = Vec::new();
        for _ in 0..4 {
            let mut child = classifier(&path, 100_000).stderr(Stdio::null()).spawn().unwrap();
            let goes_on = || Study::load(&path).is_ok_and(|s| finished(&s) > kept.len() + 2);
            let waited = std::panic::catch_unwind(|| eventually("it records trials", goes_on));
            child.kill().and_then(|()| child.wait()).unwrap();
            waited.unwrap();

            let records = Study::load(&path).unwrap().records().unwrap();
            assert!(records.starts_with(&kept));
            kept = records;
        }
        let [resumed, whole] = [&path, &unbroken].map(|f| printed(&mut classifier(f, kept.len() + 3)));
        assert!(Study::load(&path).unwrap().records().unwrap().starts_with(&kept));
        for name in ["trial", "score", "petal_weight"] {
            assert_eq!(column(&resumed, name), column(&whole, name));
        }
    }

    fn the_classifier_names_what_is_wrong() {
        let (folder, path) = scratch();
        Study::maximize(line()).open(&path).unwrap();
        for (mut command, why) in [
            (Command::new(example("tune_classifier")), "usage"),
            (classifier(&path, "many"), "\"many\""),
            (classifier(&path, 3), "the space has changed"),
            (classifier(&folder.path().join("no/study.db"), 3), "folder does not exist"),
        ] {
            let output = command.output().unwrap();
            assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
            assert!(String::from_utf8_lossy(&output.stderr).contains(why), "{output:?}");
        }
    }

    fn the_fitted_classifier_is_saved_once_and_then_loaded() {
        let (folder, path) = scratch();
        let fit = |path: &Path| Command::new(example("fit_classifier")).arg(path).output().unwrap();
        let (first, saved) = (fit(&path), std::fs::read(&path).unwrap());
        let said = String::from_utf8_lossy(&first.stdout);
        let accuracy: f64 = said.strip_prefix("accuracy ").unwrap().trim().parse().unwrap();
        assert!((0.88..=1.0).contains(&accuracy), "{said}");

        let second = fit(&path);
        assert_eq!((second.stdout, second.stderr.len()), (first.stdout, 0));
        assert_eq!(std::fs::read(&path).unwrap(), saved);

        let damaged = folder.path().join("damaged");
        std::fs::write(&damaged, &saved[..saved.len() / 2]).unwrap();
        let output = fit(&damaged);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(String::from_utf8_lossy(&output.stderr).contains("cut short"), "{output:?}");
    }

    fn the_pipeline_example_prints_its_best_settings_and_draws_its_study() {
        let folder = tempfile::tempdir().unwrap();
        let best = printed(Command::new(example("tune_pipeline")).arg(folder.path()));
        assert_eq!(best.matches("fetch.workers = ").count(), 3, "{best}");
        let plot = std::fs::read_to_string(folder.path().join("importance.svg")).unwrap();
        assert!(plot.contains("batch.size"));
    }
}
