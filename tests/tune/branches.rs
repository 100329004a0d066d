//! Spaces in which some settings exist only in some cases.

use std::collections::HashSet;

use pipeln::tune::{Distribution as D, Sample, Sampler, Space, Study, Trial};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::{assert_mistake, line, optimizers, run, scratch, trials, x};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Optimizer {
    Sgd { momentum: f64, schedule: Schedule },
    Adam(Adam),
    None,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Schedule {
    Flat {},
    Steps { every: u32 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Adam {
    beta: f64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Settings {
    x: f64,
    opt: Optimizer,
}

fn names(sample: &Sample) -> String {
    let space = optimizers();
    space
        .iter()
        .map(|(name, _)| name)
        .filter(|name| sample.contains(name))
        .collect::<Vec<_>>()
        .join(" ")
}

fn case(trial: &Trial, name: &str) -> String {
    trial.get(name).unwrap()
}

#[test]
fn every_sampler_gives_the_settings_of_the_chosen_case_and_no_others() {
    let expected = HashSet::from(
        [
            "opt x",
            "opt opt.adam.beta x",
            "opt opt.sgd.momentum opt.sgd.schedule x",
            "opt opt.sgd.momentum opt.sgd.schedule opt.sgd.schedule.steps.every x",
        ]
        .map(String::from),
    );
    for sampler in [Sampler::random(), Sampler::grid(3), Sampler::tpe()] {
        let (_folder, path) = scratch();
        let study = Study::minimize(optimizers()).sampler(sampler);
        let mut ran = run(&study.clone().trials(17).open(&path).unwrap(), x);
        ran.extend(run(&study.clone().trials(45).open(&path).unwrap(), x));
        assert_eq!(ran.iter().map(|trial| names(trial.sample())).collect::<HashSet<_>>(), expected);
        assert_eq!(ran, run(&study.trials(45).in_memory().unwrap(), x));
        let loaded = Study::load(&path).unwrap();
        assert_eq!((trials(&loaded), loaded.space()), (ran, &optimizers()));
    }
}

#[test]
fn a_branch_reads_as_its_case_or_as_an_enum_and_back() {
    let space = optimizers();
    for seed in 0..60 {
        let sample = space.sample(seed).unwrap();
        let settings: Settings = sample.parse().unwrap();
        let case = match &settings.opt {
            Optimizer::Sgd { momentum, .. } => {
                assert_eq!(*momentum, sample.get::<f64>("opt.sgd.momentum").unwrap());
                "sgd"
            }
            Optimizer::Adam(adam) => {
                assert_eq!(*adam, sample.get("opt.adam").unwrap());
                "adam"
            }
            Optimizer::None => "none",
        };
        assert_eq!(sample.get::<String>("opt").unwrap(), case);
        assert_eq!(sample.get::<Option<Optimizer>>("opt").unwrap().as_ref(), Some(&settings.opt));
        assert_eq!(space.sample_of(&settings).unwrap(), sample);
        assert_eq!(space.sample_of(sample.parse::<serde_json::Value>().unwrap()).unwrap(), sample);
        assert_eq!(space.decode(&space.encode(&sample).unwrap()).unwrap(), sample);
    }
}

#[test]
fn a_misread_case_is_named() {
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Misspelt {
        Adam { betta: Option<f64> },
    }
    let adam = optimizers().sample_of(json!({"x": 0, "opt.adam.beta": 0.9})).unwrap();
    assert_mistake(adam.get::<f64>("opt.sgd.momentum"), &["`opt.sgd.momentum`", "`opt` is `adam`"]);
    assert_mistake(adam.get::<Misspelt>("opt"), &["`opt.adam.betta`", "mean `opt.adam.beta`?"]);
    assert_mistake(adam.get::<Schedule>("opt"), &["`opt`", "unknown variant `adam`"]);
    let mixed = json!({"x": 0, "opt": "none", "opt.adam.beta": 0.9});
    assert_mistake(optimizers().sample_of(&mixed), &["`opt` cannot be both"]);
    let mixed: Sample = serde_json::from_value(mixed).unwrap();
    assert_mistake(optimizers().encode(&mixed), &["`opt.adam.beta`", "not chosen"]);
}

#[test]
fn a_bad_branch_is_named() {
    let branch =
        |cases: &[&str]| Space::new().branch("opt", cases.iter().map(|&c| (c, Space::new())));
    for (space, why) in [
        (branch(&[]), "at least one case"),
        (branch(&["a", "a"]), "`a` is listed twice"),
        (branch(&["v1.5"]), "`v1.5`"),
        (branch(&[""]), "is empty"),
        (branch(&["a"]).add("opt", D::fixed(1)), "used twice"),
        (branch(&["a"]).add("opt.a", D::fixed(1)), "both a setting and a case"),
        (branch(&["adam"]).nest("opt.adan", line()), "did you mean `adam`?"),
    ] {
        assert_mistake(space.sample(0), &["`opt", why]);
    }
}

#[test]
fn a_branch_is_read_from_json_and_written_back() {
    let written = r#"{"version": 1, "space": {
        "x": {"type": "real", "low": 0, "high": 1},
        "opt": {"type": "branch", "description": "how to step", "cases": {
            "none": {},
            "adam": {"beta": {"type": "choice", "values": [0.9, 0.99]}},
            "sgd": {
                "momentum": {"type": "real", "low": 0, "high": 1},
                "schedule": {"type": "branch", "cases": {
                    "flat": {"description": "never lowered"},
                    "steps": {"every": {"type": "int", "low": 1, "high": 9}}
                }}
            }
        }}
    }}"#;
    assert_eq!(Space::from_json(written).unwrap(), optimizers());
    let awkward = Space::new().branch("type", [("type", optimizers()), ("cases", line())]);
    for space in [optimizers(), Space::new().nest("a.b", optimizers()), awkward] {
        assert_eq!(Space::from_json(space.to_json().unwrap()).unwrap(), space);
    }
    for (right, wrong, parts) in [
        (r#""none": {}"#, r#""none": null"#, ["`opt`", "{} for none"]),
        (r#""none": {}"#, r#""none": {"type": "boolean"}"#, ["`opt`", "`none`"]),
        (r#""how to step", "cases""#, r#""how to step", "case""#, ["`opt`", "mean `cases`?"]),
        (r#""high": 9"#, r#""high": 0"#, ["`opt.sgd.schedule.steps.every`", "above `high`"]),
    ] {
        assert_mistake(Space::from_json(written.replace(right, wrong)), &parts);
    }
}

#[test]
fn a_changed_branch_is_a_changed_space() {
    let (_folder, path) = scratch();
    let cases = |names: &[&str]| line().branch("b", names.iter().map(|&name| (name, Space::new())));
    Study::minimize(cases(&["a", "b"])).open(&path).unwrap();
    Study::minimize(cases(&["b", "a"])).open(&path).unwrap();
    for changed in [cases(&["a", "c"]), line().add("b", D::choice(["a", "b"]))] {
        assert_mistake(Study::minimize(changed).open(&path), &["`b` was", "branch"]);
    }
}

#[test]
fn a_setting_a_case_or_a_branch_can_be_removed() {
    let rest = |name: &str| -> Vec<String> {
        let space = optimizers().remove(name);
        space.sample(0).unwrap();
        space.iter().map(|(name, _)| name.to_owned()).collect()
    };
    assert_eq!(optimizers().remove("opt"), line());
    assert_eq!(rest("opt.sgd"), ["opt", "opt.adam.beta", "x"]);
    assert_eq!(rest("opt.sgd.schedule"), ["opt", "opt.adam.beta", "opt.sgd.momentum", "x"]);
    let adam = optimizers().remove("opt.sgd").remove("opt.none");
    assert!((0..9).all(|seed| adam.sample(seed).unwrap().contains("opt.adam.beta")));
    assert_mistake(adam.remove("opt.adam").sample(0), &["at least one case"]);
    assert_mistake(optimizers().remove("op").sample(0), &["no setting `op` to remove"]);
    assert_mistake(line().nest("s", line().remove("y")).to_json(), &["`y` to remove"]);
}

#[test]
fn a_grid_gives_each_point_of_each_case_once_and_the_cases_take_turns() {
    let study = Study::minimize(optimizers().remove("x")).sampler(Sampler::grid(3));
    let study = study.in_memory().unwrap();
    let points = 1 + 2 + 3 * (1 + 3);
    assert_eq!(study.status().unwrap().trials_left(), Some(points));
    let ran = run(&study, |_| 0.0);
    let distinct: HashSet<_> = ran.iter().map(Trial::sample).collect();
    assert_eq!([ran.len(), distinct.len()], [points as usize; 2]);
    assert!(ran[..3].iter().map(|trial| case(trial, "opt")).eq(["adam", "none", "sgd"]));
}

#[test]
fn tpe_finds_the_case_that_wins_only_once_it_is_tuned() {
    let unit = D::real(0.0..=1.0);
    let hard = line().add("y", unit.clone()).add("z", unit);
    let space =
        Space::new().branch("m", [("easy", line()), ("flat", Space::new()), ("hard", hard)]);
    let objective = |trial: &Trial| {
        let off = |name: &str, best: f64| (trial.get::<f64>(name).unwrap() - best).powi(2);
        match &*case(trial, "m") {
            "easy" => 0.1 + off("m.easy.x", 0.5),
            "flat" => 0.2,
            _ => 3.0 * (off("m.hard.x", 0.2) + off("m.hard.y", 0.8) + off("m.hard.z", 0.3)),
        }
    };
    let solved = |sampler: Sampler| {
        let is_solved = |seed: &u64| {
            let study = Study::minimize(space.clone()).sampler(sampler.clone()).seed(*seed);
            let study = study.trials(120).target(0.02).in_memory().unwrap();
            run(&study, objective);
            study.best().unwrap().unwrap().score() <= Some(0.02)
        };
        (0..10).filter(is_solved).count()
    };
    let (tpe, random) = (solved(Sampler::tpe()), solved(Sampler::random()));
    assert!(tpe >= 7 && random <= 3, "{tpe} against {random}");
}
