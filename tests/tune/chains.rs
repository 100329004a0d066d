//! Steps that are fitted, and their files.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pipeln::ErrorKind::{Codec, Config, Failed, Panicked, Storage};
use pipeln::prelude::*;
use pipeln::tune::{
    Chain, Dataset, Distribution as D, Fit, Fitted, Inverse, Sample, Sampler, Space, Splitter,
    Study, Trial,
};
use serde_json::json;

use crate::common::watched;
use crate::support::{assert_error, assert_mistake, scratch};

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Subtracts the mean.
struct Centre;

impl Fit for Centre {
    type In = f64;
    type Out = f64;
    type Model = f64;
    const FORMAT: &str = "centre 1";
    const INVERSE: Option<Inverse<Self>> = Some(|mean, x| Ok(x + mean));

    fn fit(&self, _: &Sample, data: &Dataset<f64>) -> Result<f64, Error> {
        let sum: f64 = data.read().into_iter().sum::<pipeln::Result<_>>()?;
        Ok(sum / data.count()? as f64)
    }

    fn transform(mean: &f64, x: f64) -> Result<f64, Error> {
        if x.is_nan() { Err(std::fmt::Error.into()) } else { Ok(x - mean) }
    }
}

/// Scales so that the largest value is the setting `to`, which is at most this.
#[derive(Debug, PartialEq)]
struct Scale(i64);

impl Fit for Scale {
    type In = f64;
    type Out = f64;
    type Model = f64;
    const FORMAT: &str = "scale 1";
    const INVERSE: Option<Inverse<Self>> = Some(|factor, x| Ok(x / factor));

    fn space(&self) -> Space {
        Space::new().add("to", D::int(1..=self.0))
    }

    fn fit(&self, settings: &Sample, data: &Dataset<f64>) -> Result<f64, Error> {
        let largest = (data.read() | flow::fold(f64::MIN, f64::max)).wait()?[0];
        assert!(largest != 0.0, "nothing to scale");
        Ok(settings.get::<f64>("to")? / largest)
    }

    fn transform(factor: &f64, x: f64) -> Result<f64, Error> {
        Ok(x * factor)
    }
}

/// Claims to be a `Centre`, with another model.
struct Table;

impl Fit for Table {
    type In = f64;
    type Out = f64;
    type Model = std::path::PathBuf;
    const FORMAT: &str = "centre 1";

    fn fit(&self, _: &Sample, _: &Dataset<f64>) -> Result<Self::Model, Error> {
        Ok("table".into())
    }

    fn transform(_: &Self::Model, x: f64) -> Result<f64, Error> {
        Ok(x)
    }
}

/// It has no serde, and passes between two parts.
struct Cents(i64);

fn chain() -> Chain<i64, f64> {
    Chain::new("prices")
        .map_with_inverse("wrap", Cents, |cents| cents.0)
        .map_with_inverse("float", |cents| cents.0 as f64, |x| Cents(x.round() as i64))
        .then("centre", Centre)
        .in_training("no outliers", thread::filter(|x: &f64| *x < 50.0).workers(2))
        .then("scale", Scale(9))
}

fn scaled_to(to: i64) -> Chain<i64, f64> {
    chain().configure(&chain().space().sample_of(json!({"scale": {"to": to}})).unwrap())
}

/// The mean is 40, and the largest value but for the outlier lies 4 above it.
fn fitted() -> Fitted<i64, f64> {
    scaled_to(2).fit(&vec![0, 6, 44, 110].into()).unwrap()
}

watched! {
    fn each_part_is_fitted_on_the_output_of_those_before() {
        let fitted = fitted();
        assert_eq!(fitted.model::<Centre>("centre").unwrap(), &40.0);
        assert_eq!(fitted.model::<Scale>("scale").unwrap(), &0.5);
        assert_eq!(fitted.transform(110).unwrap(), 35.0, "an outlier is dropped only in training");
        assert_eq!(fitted.settings().to_string(), "scale.to = 2");
    }

    fn a_fitted_chain_and_its_inverse_run_on_every_kind() {
        fn kinds<T: process::Item, U: process::Item>(fitted: &Fitted<T, U>) -> [pipeln::Step<T, U>; 4] {
            [
                fitted.sync_step().boxed(),
                fitted.thread_step().workers(3).boxed(),
                fitted.task_step().workers(3).boxed(),
                fitted.process_step().workers(2).boxed(),
            ]
        }
        let expected: Vec<_> = (0..200).map(|x| (f64::from(x) - 40.0) / 2.0).collect();
        for (step, back) in kinds(&fitted()).into_iter().zip(kinds(&fitted().inverse().unwrap())) {
            assert_eq!(((0..200) | step.clone() | sync::ordered()).wait().unwrap(), expected);
            assert_eq!(((0..3) | step.clone()).serial().wait().unwrap(), expected[..3]);
            assert!(((0..200) | step | back | sync::ordered()).wait().unwrap().into_iter().eq(0..200));
        }
        assert_eq!(fitted().inverse().unwrap().inverse().unwrap().transform(42).unwrap(), 1.0);

        let parse = Chain::new("text").try_map("parse", |text: String| text.parse::<f64>());
        let parse = parse.then("centre", Centre).fit(&vec!["1".to_owned()].into()).unwrap();
        for step in kinds(&parse) {
            let run = |text: &str| ([text.to_owned()] | step.clone()).wait();
            assert_eq!(run("3").unwrap(), [2.0]);
            assert_error(run("x"), Failed, &["step `text` failed: part `parse`: invalid float"]);
            assert_error(run("NaN"), Failed, &["part `centre`"]);
        }
        assert!(parse.transform("NaN".into()).unwrap_err().downcast_ref::<std::fmt::Error>().is_some());
        assert_mistake(parse.inverse(), &["`text`", "part `parse`"]);
    }

    fn the_data_streams_through_a_fit() {
        /// Counts the items that exist.
        struct Row(f64, Arc<AtomicUsize>);
        impl Drop for Row {
            fn drop(&mut self) {
                self.1.fetch_sub(1, SeqCst);
            }
        }
        const ROWS: u32 = 200_000;
        for workers in [1, 3] {
            let [alive, most] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
            let peak = most.clone();
            let row = sync::map(move |n: u32| {
                peak.fetch_max(alive.fetch_add(1, SeqCst), SeqCst);
                Row(f64::from(n), alive.clone())
            });
            let chain = Chain::new("rows").map("value", |row: Row| row.0).then("centre", Centre);
            let fitted = chain.workers(workers).fit(&Dataset::new(move || (0..ROWS) | row.clone()));
            assert_eq!(fitted.unwrap().model::<Centre>("centre").unwrap(), &(f64::from(ROWS - 1) / 2.0));
            assert!(most.load(SeqCst) < ROWS as usize / 2, "{most:?} rows at once");
        }
    }

    fn a_source_that_cannot_be_read_again_is_an_error() {
        let once = std::sync::Mutex::new(vec![1, 2, 3]);
        let data = Dataset::new(move || pipeln::from_iter(std::mem::take(&mut *once.lock().unwrap())));
        assert_mistake(scaled_to(1).fit(&data), &["3 items at first and now 0"]);
        let missing = Dataset::try_new(|| Err::<Stage<i64>, _>("no such table"));
        assert_error(scaled_to(1).fit(&missing), Failed, &["no such table"]);
    }

    fn a_failure_in_fitting_names_its_part() {
        assert_mistake(chain().fit(&vec![1, 2].into()), &["`prices/scale`", "`to`", "`configure`"]);
        assert_error(scaled_to(1).fit(&vec![1].into()), Panicked, &["`prices/scale`", "nothing to scale"]);
        let refusing = Chain::new("c").in_training_with("even out", Space::new(), |_, _| {
            Err::<pipeln::Step<i64, i64>, _>("one class".into())
        });
        assert_error(refusing.fit(&vec![].into()), Failed, &["step `c/even out` failed: one class"]);
        for (chain, why) in [
            (scaled_to(1).then("centre", Centre), "`centre` is used twice"),
            (scaled_to(1).then("a.b", Centre), "`a.b`"),
            (scaled_to(1).workers(0), "0 workers"),
        ] {
            assert_mistake(chain.fit(&vec![1, 2].into()), &["`prices`", why]);
        }
    }

    fn a_step_for_training_has_settings_and_sees_the_data() {
        let space = Space::new().add("copies", D::fixed(3));
        let chain = Chain::new("c").in_training_with("repeat", space, |settings, data: &Dataset<f64>| {
            let (first, copies) = (data.read().wait()?[0], settings.get("copies")?);
            Ok(sync::flat_map(move |x: f64| vec![x; if x == first { copies } else { 1 }]))
        });
        let chain = chain.then("centre", Centre);
        let fitted = chain.configure(&chain.space().sample(0).unwrap()).fit(&vec![0.0, 8.0].into());
        assert_eq!(fitted.unwrap().model::<Centre>("centre").unwrap(), &2.0);
    }

    fn a_part_is_fetched_and_replaced_by_name() {
        assert_eq!(chain().part::<Scale>("scale").unwrap(), &Scale(9));
        let changed = chain().replace("centre", Scale(3)).unwrap();
        assert_eq!(changed.space(), chain().space().add("centre.to", D::int(1..=3)));
        assert_mistake(chain().part::<Scale>("scael"), &["did you mean `scale`?"]);
        assert_mistake(chain().part::<Scale>("centre"), &["`centre` is not a", "Scale"]);
        assert_mistake(fitted().model::<Scale>("float"), &["`float` is not a"]);
        assert_mistake(chain().replace("wrap", Centre), &["`wrap` turns `i64`", "`f64`"]);
    }

    fn a_selection_keeps_the_order_of_the_source() {
        let data = Dataset::new(|| (0..500) | thread::map(|x: usize| x).workers(4));
        assert_eq!(data.select(&[499, 7, 7, 0]).read().wait().unwrap(), [0, 7, 7, 499]);
        assert_eq!(data.select(&[5, 6, 7]).select(&[1]).read().wait().unwrap(), [6]);
        assert_mistake(data.select(&[1, 500]).count(), &["row 500", "has 500 items"]);
    }

    fn cross_validation_never_fits_on_the_rows_that_it_tests() {
        let chain = Chain::new("c").then("centre", Centre);
        for workers in [1, 2] {
            let data = vec![1.0, 3.0, 10.0, 30.0].into();
            let first = |test: Stage<f64>| Ok(test.wait()?[0]);
            let scores = chain.clone().workers(workers).cross_validate(&data, &Splitter::k_fold(2), first);
            assert_eq!(scores.unwrap().as_slice(), [1.0 - 20.0, 10.0 - 2.0]);
        }
    }

    fn a_study_tunes_a_whole_chain() {
        let study = Study::minimize(chain().space()).sampler(Sampler::grid(9)).in_memory().unwrap();
        let objective = process::try_map(|trial: Trial| {
            let (data, folds) = (vec![0, 8, 0, 8].into(), Splitter::k_fold(2));
            let off = |test: Stage<f64>| Ok((test.wait()?[1] - 6.0).abs());
            chain().configure(trial.sample()).cross_validate(&data, &folds, off).map(|s| s.mean())
        });
        study.run(objective.workers(2)).wait().unwrap();
        assert_eq!(study.best().unwrap().unwrap().trial().sample().to_string(), "scale.to = 6");
    }

    fn a_saved_chain_loads_with_its_settings_and_models() {
        let (folder, path) = scratch();
        scaled_to(9).fit(&vec![0, 2].into()).unwrap().save(&path).unwrap();
        fitted().save(&path).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "a side file is left");

        let more_training = chain().in_training("later", sync::map(|x: f64| x));
        let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tune/fixtures/chain-v1.bin");
        for loaded in [chain().load(&path), more_training.load(&path), chain().load(stored)] {
            let loaded = loaded.unwrap();
            assert_eq!((loaded.transform(110).unwrap(), loaded.settings()), (35.0, fitted().settings()));
            assert_eq!(loaded.inverse().unwrap().transform(35.0).unwrap(), 110);
        }
    }

    fn the_file_of_another_chain_is_refused() {
        let (_folder, path) = scratch();
        fitted().save(&path).unwrap();
        for (other, why) in [
            (Chain::new("other").map("float", |x: i64| x as f64), "`prices`, not `other`"),
            (chain().then("again", Centre), "not `wrap | float | centre | scale | again`"),
            (chain().replace("scale", Centre).unwrap(), "its `scale` is a `scale 1`, not a `centre 1`"),
            (chain().replace("centre", Table).unwrap(), "the model of `centre` differs"),
        ] {
            assert_error(other.load(&path), Config, &["another chain", why, path.to_str().unwrap()]);
        }
    }

    fn a_damaged_foreign_or_newer_file_is_refused() {
        let (folder, path) = scratch();
        assert_error(chain().load(&path), Storage, &["does not exist"]);
        assert_error(chain().load(folder.path()), Storage, &["not a regular file"]);
        fitted().save(&path).unwrap();
        let good = fs::read(&path).unwrap();
        let refused = |bytes: &[u8], why: &str| {
            fs::write(&path, bytes).unwrap();
            assert_error(chain().load(&path), Storage, &[why, path.to_str().unwrap()]);
        };
        refused(b"", "it is empty");
        refused(b"SQLite format 3\0", "not a pipeln chain file");
        refused(b"pipeln chain 2\n", "version 2 is newer");
        for at in 15..good.len() {
            refused(&good[..at], "damaged");
            refused(&[&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat(), "damaged");
        }
    }

    fn a_save_that_fails_leaves_the_file_as_it_was() {
        struct Unwritable;
        #[derive(serde::Serialize, serde::Deserialize)]
        enum Model {
            #[serde(skip)]
            Open,
        }
        impl Fit for Unwritable {
            type In = f64;
            type Out = f64;
            type Model = Model;
            const FORMAT: &str = "handle 1";
            fn fit(&self, _: &Sample, _: &Dataset<f64>) -> Result<Model, Error> {
                Ok(Model::Open)
            }
            fn transform(_: &Model, x: f64) -> Result<f64, Error> {
                Ok(x)
            }
        }
        let (folder, path) = scratch();
        fitted().save(&path).unwrap();
        let unwritable = Chain::new("c").then("handle", Unwritable).fit(&vec![].into()).unwrap();
        assert_error(unwritable.save(&path), Codec, &["part `handle`"]);
        assert_error(([1.0] | unwritable.process_step()).wait(), Codec, &["part `handle`"]);
        assert_mistake(fitted().inverse().unwrap().save(&path), &["inverse"]);
        assert_error(fitted().save(folder.path().join("no/file")), Storage, &["folder does not exist"]);
        assert_error(fitted().save(folder.path()), Storage, &["not a regular file"]);
        assert_eq!(chain().load(&path).unwrap().transform(110).unwrap(), 35.0);
    }
}
