//! Queued trials, a sampler of one's own, learning from another study, and a study's status.

use std::error::Error;
use std::time::Duration;

use pipeln::ErrorKind::{Config, Failed, Panicked};
use pipeln::tune::{
    Distribution as D, History, Propose, Sample, Sampler, Space, StopReason, Study, StudyBuilder,
};
use serde_json::json;

use crate::support::*;

#[test]
fn queued_trials_come_first_and_the_sampler_fills_them_in() {
    for sampler in [Sampler::random(), Sampler::grid(3), Sampler::tpe()] {
        let study = Study::minimize(optimizers()).sampler(sampler).trials(4).in_memory().unwrap();
        let whole = optimizers().sample(7).unwrap();
        study.enqueue(&whole).unwrap();
        study.enqueue(json!({"x": 1})).unwrap();
        study.enqueue(json!({"opt": {"sgd": {"schedule.steps.every": 4.0}}})).unwrap();
        assert_eq!(study.status().unwrap().queued(), 3);

        let ran = run(&study, x);
        assert_eq!((ran.len(), ran[0].sample(), x(&ran[1])), (4, &whole, 1.0));
        assert_eq!(ran[2].get::<u8>("opt.sgd.schedule.steps.every").unwrap(), 4);
        assert!(ran.iter().all(|trial| optimizers().encode(trial.sample()).is_ok()));
    }
}

#[test]
fn any_sample_of_the_space_can_be_queued_as_it_is() {
    let study = Study::minimize(everything()).in_memory().unwrap();
    for sample in (0..100).map(|seed| everything().sample(seed).unwrap()) {
        study.enqueue(&sample).unwrap();
        assert_eq!(study.ask().unwrap().unwrap().sample(), &sample);
    }
}

#[test]
fn a_queued_number_is_taken_as_it_was_meant() {
    #[derive(serde::Serialize)]
    struct Defaults {
        dropout: f32,
        scale: u8,
    }
    let space = Space::new().add("dropout", D::real(0.1..=0.7).step(0.1));
    let study = Study::minimize(space.add("scale", D::choice([0.5, 2.0]))).in_memory().unwrap();
    study.enqueue(Defaults { dropout: 0.3, scale: 2 }).unwrap();
    study.enqueue(json!({"dropout": 0.1 + 0.2, "scale": 2})).unwrap();
    for _ in 0..2 {
        assert_eq!(
            study.ask().unwrap().unwrap().sample().to_string(),
            "dropout = 0.3, scale = 2.0"
        );
    }
}

#[test]
fn settings_that_the_space_cannot_give_are_not_queued() {
    let study = Study::minimize(everything()).in_memory().unwrap();
    for (settings, why) in [
        (json!({"x": 2}), "`x` cannot be 2"),
        (json!({"x": f64::NAN}), "`x` cannot be null"),
        (json!({"dropout": 0.25}), "`dropout` cannot be 0.25"),
        (json!({"model": {"typ": "linear"}}), "did you mean `model.type`?"),
        (json!({"model": 1}), "no setting `model`"),
        (json!([1]), "settings by name"),
    ] {
        assert_mistake(study.enqueue(settings), &[why]);
    }
    assert_eq!(study.status().unwrap().queued(), 0);
}

#[test]
fn the_queue_outlasts_its_program_and_a_restart_queues_nothing_again() {
    let (_folder, path) = scratch();
    let program = |total| {
        let study = Study::minimize(line()).trials(total).open(&path).unwrap();
        [0.5, 0.25, 0.5].iter().for_each(|x| study.enqueue(json!({"x": x})).unwrap());
        run(&study, x).iter().map(x).collect::<Vec<_>>()
    };
    assert_eq!([program(0), program(1), program(3)], [vec![], vec![0.5], vec![0.25, 0.5]]);
    assert!(![0.5, 0.25].contains(&program(4)[0]));

    let study = Study::minimize(line()).open(&path).unwrap();
    Study::load(&path).unwrap().enqueue(json!({"x": 0.75})).unwrap();
    assert_eq!(x(&study.ask().unwrap().unwrap()), 0.75);
}

#[test]
fn a_grid_skips_a_queued_point_and_runs_one_that_is_not_its_own() {
    let study = Study::minimize(line()).sampler(Sampler::grid(2)).in_memory().unwrap();
    study.enqueue(json!({"x": 1})).unwrap();
    assert!(run(&study, x).iter().map(x).eq([1.0, 0.0]));
    study.enqueue(json!({"x": 0.5})).unwrap();
    assert_eq!(study.status().unwrap().trials_left(), Some(1));
    assert!(run(&study, x).iter().map(x).eq([0.5]));
}

type Proposal = Result<Option<Sample>, Box<dyn Error + Send + Sync>>;

struct With<F>(F);

impl<F: FnMut(&History) -> Proposal + Send + 'static> Propose for With<F> {
    fn propose(&mut self, history: &History) -> Proposal {
        self.0(history)
    }
}

fn with_sampler(f: impl FnMut(&History) -> Proposal + Send + 'static) -> StudyBuilder {
    Study::maximize(line()).sampler(Sampler::custom(With(f)))
}

#[test]
fn a_sampler_of_ones_own_sees_the_study_and_can_stop_it() {
    let (_folder, path) = scratch();
    let study = with_sampler(|history| {
        assert!(!history.is_minimizing());
        assert_eq!((history.records().len() + history.running().len()) as u64, history.number());
        let next = history.best().map_or(0.25, |best| x(best.trial()) + 0.25);
        Ok(history.space().sample_of(json!({"x": next})).ok())
    });
    run(&study.clone().trials(2).open(&path).unwrap(), x);
    let study = study.open(&path).unwrap();
    let held = study.ask().unwrap().unwrap();
    assert_eq!(x(&held), 0.75);
    assert!(run(&study, x).iter().map(x).eq([0.75, 1.0]));
    assert_eq!(study.status().unwrap().stop_reason(), Some(StopReason::Exhausted));
}

#[test]
fn a_pause_costs_a_sampler_no_proposal() {
    let mut seeds = 0..3;
    let study =
        with_sampler(move |history| Ok(seeds.next().map(|s| history.space().sample(s).unwrap())));
    let study = study.in_memory().unwrap();
    study.pause();
    let mut stage = study.run(pipeln::sync::map(|trial| x(&trial)));
    assert!(stage.next_ready().is_pending());
    study.resume();
    assert_eq!(stage.wait().unwrap().len(), 3);
}

#[test]
fn a_fault_of_the_sampler_reaches_the_reader_and_costs_no_trial() {
    let mut calls = 0;
    let study = with_sampler(move |history| {
        calls += 1;
        match calls {
            1 => Err("no server".into()),
            2 => panic!("bad index"),
            3 => Ok(Some(optimizers().sample(0)?)),
            _ => Ok(Some(history.space().sample(history.seed())?)),
        }
    });
    let study = study.trials(2).in_memory().unwrap();
    let run = || study.run(pipeln::thread::map(|trial| x(&trial))).wait();
    assert_error(run(), Failed, &["the sampler failed: no server"]);
    assert_error(run(), Panicked, &["the sampler panicked: bad index"]);
    assert_error(run(), Config, &["the sampler", "`opt`"]);
    assert_eq!(order(run()), [0, 1]);
    assert_ne!(x(&trials(&study)[0]), x(&trials(&study)[1]));
}

#[test]
fn a_study_begins_where_another_has_found_good_scores() {
    let loss = |trial: &pipeln::tune::Trial| (x(trial) - 0.3).abs();
    let first =
        Study::minimize(line().add("gone", D::boolean(0.5))).trials(40).in_memory().unwrap();
    run(&first, loss);

    let changed = Space::new().add("x", D::real(0.1..=0.9).step(0.01)).add("new", D::int(1..=9));
    let mean_loss = |builder: StudyBuilder| {
        let study = builder.trials(8).in_memory().unwrap();
        let ran = run(&study, loss);
        assert_eq!(trials(&study), ran);
        ran.iter().map(loss).sum::<f64>() / 8.0
    };
    let fresh = Study::minimize(changed.clone());
    let (cold, warm) = (mean_loss(fresh.clone()), mean_loss(fresh.learn_from(&first)));
    assert!(warm < cold / 2.0, "{warm} against {cold}");
    assert_mistake(Study::maximize(changed).learn_from(&first).in_memory(), &["made to minimize"]);
}

#[test]
fn trials_that_lie_outside_a_new_space_teach_it_nothing() {
    let first = study_of(20);
    run(&first, x);
    for space in [Space::new().add("x", D::real(2.0..=3.0)), optimizers().remove("x")] {
        let builder = Study::minimize(space).trials(5);
        let [cold, warm] = [builder.clone(), builder.learn_from(&first)];
        assert_eq!(
            run(&cold.in_memory().unwrap(), |_| 0.0),
            run(&warm.in_memory().unwrap(), |_| 0.0)
        );
    }
}

#[test]
fn the_status_counts_the_trials_and_what_is_left() {
    let ((_folder, path), hour) = (scratch(), Duration::from_secs(3600));
    let open = || Study::minimize(line()).trials(4).time_budget(hour).open(&path).unwrap();
    let study = open();
    assert_eq!(study.status().unwrap().to_string(), "0 completed; 4 trials left; 3600s left");

    let [a, b, _] = [(); 3].map(|()| study.ask().unwrap().unwrap());
    study.tell(&a, 1.0).and_then(|_| study.fail(&b, "no data")).unwrap();
    study.pause();
    let status = study.status().unwrap();
    assert_eq!(
        [status.completed(), status.failed(), status.pruned(), status.running()],
        [1, 1, 0, 1]
    );
    assert_eq!(
        (status.trials_left(), status.is_paused(), status.stop_reason()),
        (Some(1), true, None)
    );
    assert_eq!(status.time_left(), Some(hour - status.elapsed()));

    study.resume();
    study.ask().unwrap().unwrap();
    let other = open();
    assert_eq!(
        other.status().unwrap().to_string(),
        "1 completed, 1 failed, 2 running; no trials are left"
    );
    drop(study);
    let status = other.status().unwrap();
    assert_eq!((status.running(), status.trials_left(), status.stop_reason()), (0, Some(2), None));
}

#[test]
fn the_status_says_why_a_study_has_stopped() {
    let study = Study::minimize(line());
    for (builder, reason) in [
        (study.clone().trials(2), StopReason::Trials),
        (study.clone().target(1.0), StopReason::Target),
        (study.clone().time_budget(Duration::ZERO), StopReason::Time),
        (study.clone().sampler(Sampler::grid(2)), StopReason::Exhausted),
    ] {
        let study = builder.in_memory().unwrap();
        run(&study, x);
        assert_eq!(study.status().unwrap().stop_reason(), Some(reason));
    }
    let study = study.in_memory().unwrap();
    study.end();
    assert_eq!(study.status().unwrap().stop_reason(), Some(StopReason::Ended));
}
