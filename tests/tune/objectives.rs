//! A study as a pipeline, with an objective of any kind.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use pipeln::ErrorKind::{Failed, Storage};
use pipeln::flow;
use pipeln::tune::{Record, Sampler, Study, Trial};

use super::*;
use crate::common::*;
use crate::support::*;

fn score() -> pipeln::Step<Trial, f64, impl pipeln::kind::Workers> {
    k::map(f!(|trial: Trial| x(&trial)))
}

watched! {
    fn one_worker_gives_the_trials_of_a_plain_loop() {
        for sampler in [Sampler::random(), Sampler::grid(3), Sampler::tpe()] {
            let study = Study::minimize(everything()).sampler(sampler).seed(5).trials(25);
            let [plain, piped, serial] = [(); 3].map(|()| study.clone().in_memory().unwrap());
            let expected = run(&plain, x);

            let records = piped.run(score().maxsize(100)).wait().unwrap();
            assert_eq!(records, piped.records().unwrap());
            assert!(records.iter().all(|record| record.score() == Some(x(record.trial()))));
            serial.run(score().workers(8)).serial().wait().unwrap();
            assert_eq!([trials(&piped), trials(&serial)], [expected.clone(), expected]);
        }
    }

    fn a_trial_reaches_its_worker_as_it_was_drawn() {
        let (log, _folder) = Log::new();
        let study = Study::minimize(everything()).trials(20).in_memory().unwrap();
        let objective = k::with(log.clone()).map(f!(|log: &mut Log, trial: Trial| {
            log.add(format!("{trial:?}"));
            0.0
        }));
        study.run(objective).wait().unwrap();
        assert!(trials(&study).iter().map(|trial| format!("{trial:?}")).eq(log.lines()));
    }

    fn each_score_goes_to_its_own_trial() {
        let study = study_of(60);
        let records = study.run(score().workers(4)).wait().unwrap();
        assert!(records.iter().all(|record| record.score() == Some(x(record.trial()))));
        assert_eq!(sorted(order(Ok(records))), (0..60).collect::<Vec<_>>());
        assert_eq!(study.run(score()).wait().unwrap(), []);
    }

    fn a_failure_a_panic_and_nan_are_recorded_and_the_study_goes_on() {
        let objective = k::try_map(f!(|trial: Trial| match trial.number() {
            0 => Err("out of memory"),
            1 => panic!("diverged"),
            2 => Ok(f64::NAN),
            _ => Ok(1.0),
        }));
        let records = study_of(4).run(objective.name("train")).wait().unwrap();
        assert_failed(&records[0], "step `train` failed: out of memory");
        assert_failed(&records[1], "step `train` panicked: diverged");
        assert_failed(&records[2], "the score is NaN");
        assert_eq!(records[3].score(), Some(1.0));
    }

    fn a_record_has_each_cause_of_an_error_once() {
        let objective = k::try_map(f!(|_: Trial| {
            Err(anyhow::anyhow!("disk full").context("cannot write").context("epoch 3"))
        }));
        let records = study_of(1).run(objective.name("train")).wait().unwrap();
        assert_eq!(records[0].error(), Some("step `train` failed: epoch 3: cannot write: disk full"));
    }

    fn a_timeout_is_recorded() {
        let objective = k::map(f!(|_: Trial| {
            nap!(300);
            0.0
        }));
        let records = study_of(2).run(objective.timeout(ms(1))).wait().unwrap();
        assert_eq!(records.len(), 2);
        records.iter().for_each(|record| assert_failed(record, "timed out"));
    }

    fn a_trial_is_recorded_once_after_its_retries() {
        let objective = k::with(0u32).try_map(f!(|calls: &mut u32, _: Trial| {
            *calls += 1;
            if *calls == 2 { Ok(2.0) } else { Err(format!("call {calls}")) }
        }));
        let (report, reported) = std::sync::mpsc::channel();
        let objective = objective.retry(1).dead_letter(move |trial, _| report.send(trial).unwrap());
        let records = study_of(2).run(objective).wait().unwrap();
        assert_eq!(records[0].score(), Some(2.0));
        assert_failed(&records[1], "call 4");
        assert_eq!(reported.try_iter().collect::<Vec<_>>(), [records[1].trial().clone()]);
    }

    fn of_several_scores_the_last_counts_and_none_is_a_failure() {
        let epochs = k::flat_map(|trial: Trial| {
            many!((0..trial.number() * 500).map(|epoch| epoch as f64))
        });
        let study = study_of(3);
        study.run(epochs.workers(2)).wait().unwrap();
        let records = study.records().unwrap();
        assert!(records.iter().map(Record::score).eq([None, Some(499.0), Some(999.0)]));
        assert_failed(&records[0], "no score");
        assert!(records[2].scores().iter().copied().eq((0..1000).map(f64::from)));
    }

    fn a_misread_setting_stops_the_run_and_costs_no_trial() {
        #[derive(serde::Deserialize)]
        struct Settings {
            y: f64,
        }

        let study = study_of(3);
        let misspelt = k::try_map(f!(|trial: Trial| trial.get("xx"))).name("train");
        assert_mistake(study.run(misspelt).wait(), &["`train`", "no setting `xx`"]);
        let unwrapped = k::map(f!(|trial: Trial| trial.get::<u8>("x").unwrap().into()));
        assert_mistake(study.run(unwrapped).wait(), &["cannot read `x`"]);
        let parsed = k::try_map(f!(|trial: Trial| trial.parse().map(|s: Settings| s.y)));
        assert_mistake(study.run(parsed).wait(), &["`y`"]);
        assert_eq!(order(study.run(score()).wait()), [0, 1, 2]);
    }

    fn a_step_that_cannot_run_stops_the_run_and_costs_no_trial() {
        let study = study_of(3);
        assert_mistake(study.run(score().workers(0).name("train")).wait(), &["`train`", "0 workers"]);
        let no_model = k::try_on_start(f!(|_| Err::<(), _>("no model")));
        let objective = no_model.map(f!(|_: &mut (), _: Trial| 0.0));
        assert_error(study.run(objective).wait(), Failed, &["no model"]);
        assert_eq!(order(study.run(score()).wait()), [0, 1, 2]);
    }

    fn max_errors_ends_a_hopeless_study() {
        let study = Study::minimize(line()).in_memory().unwrap();
        let objective = k::try_map(f!(|_: Trial| Err("no data"))).max_errors(3);
        assert_error(study.run(objective).wait(), Failed, &["no data"]);
        assert_eq!(finished(&study), 3);
    }

    fn a_file_that_fails_stops_the_run() {
        let (_folder, path) = scratch();
        let study = Study::minimize(line()).open(&path).unwrap();
        let mut records = study.run(score()).into_iter();
        records.next().unwrap().unwrap();
        rusqlite::Connection::open(&path).unwrap().execute_batch("DROP TABLE trials").unwrap();
        let rest: pipeln::Result<Vec<_>> = records.collect();
        assert_error(rest, Storage, &[path.to_str().unwrap()]);
        assert_error(study.run(score()).wait(), Storage, &[path.to_str().unwrap()]);
    }

    fn a_run_leaves_its_file_closed() {
        let (folder, path) = scratch();
        for total in [3, 6] {
            let stage = Study::minimize(line()).trials(total).open(&path).unwrap().run(score());
            assert_eq!(order(stage.wait()), [total - 3, total - 2, total - 1]);
            assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }

    fn no_trial_starts_after_the_target_is_reached() {
        let study = Study::maximize(line()).target(4.0).in_memory().unwrap();
        let objective = k::map(f!(|trial: Trial| trial.number() as f64)).maxsize(100);
        assert_eq!(order(study.run(objective).wait()), [0, 1, 2, 3, 4]);
    }

    fn no_trial_starts_after_the_time_is_spent() {
        let budget = Duration::from_millis(50);
        let study = Study::minimize(line()).time_budget(budget).in_memory().unwrap();
        let records = study.run(score().maxsize(100)).wait().unwrap();
        assert!(!records.is_empty());
        assert!(records.iter().rev().skip(1).all(|record| record.finished_at() < budget));
    }

    fn a_paused_run_waits_for_a_resume_an_end_or_stop_on() {
        for (way, records) in [("resume", 3), ("end", 0), ("stop_on", 0)] {
            let (study, (stop, stopped)) = (study_of(3), futures::channel::oneshot::channel::<()>());
            study.pause();
            let (ask, asked) = std::sync::mpsc::channel();
            let mut all = study.run(score()).stop_on(stopped).try_collect::<Vec<_>>();
            // The reader has gone to sleep by the time the study changes.
            let reader = std::thread::spawn(move || {
                futures::executor::block_on(std::future::poll_fn(|cx| {
                    let polled = futures::FutureExt::poll_unpin(&mut all, cx);
                    _ = ask.send(polled.is_pending());
                    polled
                }))
            });
            assert_eq!((asked.recv(), finished(&study)), (Ok(true), 0));
            match way {
                "resume" => study.resume(),
                "end" => study.end(),
                _ => stop.send(()).unwrap(),
            }
            assert_eq!(reader.join().unwrap().unwrap().len(), records, "{way}");
        }
    }

    fn progress_counts_the_trials_that_are_left_and_failed_ones_too() {
        let last_call = |study: &Study| {
            let (tell, calls) = std::sync::mpsc::channel();
            let objective = k::try_map(f!(|t: Trial| (t.number() != 3).then_some(0.0).ok_or("no")));
            let stage = study.run(objective.workers(2));
            stage.on_progress(move |done, total| _ = tell.send((done, total))).wait().unwrap();
            calls.try_iter().last().unwrap()
        };
        let begun = |study: pipeln::tune::StudyBuilder| {
            let study = study.in_memory().unwrap();
            study.tell(&study.ask().unwrap().unwrap(), 1.0).unwrap();
            study
        };
        let study = begun(Study::minimize(line()).trials(10));
        assert_eq!([last_call(&study), last_call(&study)], [(9, Some(9)), (0, Some(0))]);
        let grid = Study::minimize(line()).sampler(Sampler::grid(7));
        assert_eq!(last_call(&begun(grid.clone().trials(100))), (6, Some(6)));
        assert_eq!(last_call(&begun(grid.trials(5))), (4, Some(4)));
        assert_eq!(last_call(&begun(Study::minimize(line()).target(0.0))).1, None);
    }

    fn a_report_shows_the_objective_as_the_only_step() {
        let objective = k::try_map(f!(|t: Trial| (t.number() > 1).then_some(0.0).ok_or("no")));
        let stage = study_of(10).run(objective.name("train"));
        let monitor = stage.monitor();
        stage.wait().unwrap();
        let report = monitor.report();
        let [step] = report.steps() else { panic!("{report}") };
        assert_eq!((step.name(), step.items_in(), step.errors()), ("train", 10, 2));
    }

    fn nothing_is_drawn_before_the_first_read() {
        let study = study_of(3);
        let _unread = study.run(score());
        assert_eq!(numbers(&run(&study, x)), [0, 1, 2]);
    }

    fn records_go_on_into_further_steps() {
        let study = Study::minimize(line()).in_memory().unwrap();
        let numbers = study.run(score().workers(3))
            | pipeln::thread::map(|record: Record| record.trial().number())
            | k::ordered()
            | flow::take(5);
        assert_eq!(numbers.wait().unwrap(), [0, 1, 2, 3, 4]);
    }

    fn a_study_runs_on_a_runtime_of_one_thread() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let study = study_of(20);
        assert_eq!(runtime.block_on(study.run(score().workers(2)).count()), 20);
        assert_eq!(finished(&study), 20);
    }
}
