//! Items and errors on their way to and from a worker process.

use std::collections::BTreeMap;
use std::sync::mpsc::channel;

use fastrand::Rng;
use pipeln::ErrorKind::{Codec, Panicked};
use pipeln::prelude::*;
use serde::{Deserialize, Serialize, de, ser};

use crate::common::*;
use crate::script::all_but;

/// Compared by its bits, so that every NaN and zero counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Float(f64);

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(i64),
    Text(String),
    Pair { left: Option<Option<bool>>, right: Float },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Empty,
    Full { inner: Untagged },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flattened {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<char>,
    #[serde(flatten)]
    rest: BTreeMap<String, Tagged>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Value {
    Unit,
    Wide(u128, i128),
    Float(Float),
    Text(String),
    Bytes(Vec<u8>),
    Options(Option<Option<()>>),
    Json(Option<serde_json::Value>),
    Flattened(Flattened),
    Maybe(Option<Box<Value>>),
    List(Vec<Value>),
    Map(BTreeMap<(i8, String), Value>),
    Record { first: Box<Value>, second: Untagged },
}

fn text(rng: &mut Rng) -> String {
    (0..rng.usize(..40)).map(|_| rng.char(..)).collect()
}

fn float(rng: &mut Rng) -> Float {
    let any = f64::from_bits(rng.u64(..));
    Float([f64::NAN, -f64::NAN, -0.0, f64::INFINITY, any][rng.usize(..5)])
}

fn untagged(rng: &mut Rng) -> Untagged {
    let left = [None, Some(None), Some(Some(true))][rng.usize(..3)];
    match rng.u8(..3) {
        0 => Untagged::Number(rng.i64(..) >> rng.u32(..64)),
        1 => Untagged::Text(text(rng)),
        _ => Untagged::Pair { left, right: float(rng) },
    }
}

fn value(rng: &mut Rng, depth: u32) -> Value {
    let count = rng.usize(..4);
    match rng.u8(..if depth == 0 { 8 } else { 16 }) {
        0 => Value::Unit,
        1 => Value::Wide(rng.u128(..) >> rng.u32(..128), rng.i128(..) >> rng.u32(..128)),
        2 => Value::Float(float(rng)),
        3 => Value::Text(text(rng)),
        4 => Value::Bytes((0..rng.usize(..300)).map(|_| rng.u8(..)).collect()),
        5 => Value::Options([None, Some(None), Some(Some(()))][rng.usize(..3)]),
        6 if rng.bool() => Value::Json(Some(serde_json::Value::Null)),
        6 => Value::Json(Some(serde_json::json!({ text(rng): [rng.i64(..), null, rng.f64()] }))),
        7 => {
            let tagged = |rng: &mut Rng| {
                if rng.bool() { Tagged::Empty } else { Tagged::Full { inner: untagged(rng) } }
            };
            let rest = (0..count).map(|n| (format!("key {n}"), tagged(rng))).collect();
            Value::Flattened(Flattened { note: rng.bool().then(|| rng.char(..)), rest })
        }
        8 | 9 => Value::Maybe(rng.bool().then(|| Box::new(value(rng, depth - 1)))),
        10 | 11 => Value::List((0..count).map(|_| value(rng, depth - 1)).collect()),
        12 | 13 => Value::Map(
            (0..count).map(|_| ((rng.i8(..), text(rng)), value(rng, depth - 1))).collect(),
        ),
        _ => Value::Record { first: Box::new(value(rng, depth - 1)), second: untagged(rng) },
    }
}

/// A number that does not always encode or decode.
#[derive(Clone, Debug)]
struct Fussy(u64);

const UNWRITABLE: u64 = 1_000_000;
const UNREADABLE: u64 = 1_000_001;

impl Serialize for Fussy {
    fn serialize<S: ser::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.0 == UNWRITABLE {
            Err(ser::Error::custom("unwritable"))
        } else {
            self.0.serialize(to)
        }
    }
}

impl<'de> Deserialize<'de> for Fussy {
    fn deserialize<D: de::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let x = u64::deserialize(from)?;
        if x == UNREADABLE { Err(de::Error::custom("unreadable")) } else { Ok(Self(x)) }
    }
}

/// `x`, or at `from` and the number after it one that does not cross.
fn spoil(x: u64, from: u64) -> Fussy {
    Fussy(if (from..from + 2).contains(&x) { UNWRITABLE + x - from } else { x })
}

#[derive(Serialize, Deserialize)]
struct Nest(Vec<Nest>);

#[derive(Debug, thiserror::Error)]
#[error("could not load the model")]
struct Outer(#[source] std::io::Error);

/// Its `Drop` panics, but only on the side that made it.
#[derive(Serialize, Deserialize)]
struct Fragile(u64, #[serde(skip)] bool);

impl Drop for Fragile {
    fn drop(&mut self) {
        assert!(!self.1, "dropped");
    }
}

fn fourth_is_fragile() -> Vec<Fragile> {
    (0..6).map(|x| Fragile(x, x == 3)).collect()
}

watched! {
    fn a_drop_that_panics_in_the_parent_is_panicked() {
        let error = (fourth_is_fragile() | process::map(|x: Fragile| x.0)).wait().unwrap_err();
        assert_eq!(error.kind(), Panicked);
    }

    #[cfg(feature = "checkpoint")]
    fn a_drop_that_panics_in_the_parent_does_not_hang_a_checkpoint() {
        let folder = tempfile::tempdir().unwrap();
        for round in 0..30 {
            let step = process::map(|x: Fragile| x.0).checkpoint(folder.path().join("job.db"), format!("round {round}"));
            let error = (fourth_is_fragile() | step).wait().unwrap_err();
            assert_eq!(error.kind(), Panicked, "{error}");
        }
    }

    fn generated_values_cross_unchanged() {
        let make = |seed| value(&mut Rng::with_seed(seed), 6);
        let values: Vec<_> = (0..3_000).map(|seed| (seed, make(seed))).collect();
        // The worker's own view too, so that two faults cannot cancel out.
        let echo = process::map(|(seed, sent): (u64, Value)| (sent == value(&mut Rng::with_seed(seed), 6), sent));
        let back = (values | echo.workers(2) | sync::ordered()).wait().unwrap();
        assert_eq!(back.len(), 3_000);
        for (seed, back) in (0..).zip(back) {
            assert_eq!(back, (true, make(seed)), "seed {seed}");
        }
    }

    fn an_item_that_does_not_cross_either_way_is_a_codec_error_for_it_alone() {
        let steps = [process::map(|x: Fussy| spoil(x.0, 4_000)), process::flat_map(|x: Fussy| [spoil(x.0, 4_000)])];
        for (step, retries) in steps.into_iter().flat_map(|step| [(step.clone(), 0), (step, 2)]) {
            let (tell, told) = channel();
            let step = step.retry(retries).on_error(move |error| tell.send(error.kind()).unwrap());
            let items: Vec<_> = (0..5_000).map(|x| spoil(x, 3_000)).collect();
            let passed: Vec<_> = (items | step).wait().unwrap().iter().map(|x| x.0).collect();
            assert_eq!(passed, all_but(5_000, &[3_000, 3_001, 4_000, 4_001]));
            assert_eq!(told.try_iter().collect::<Vec<_>>(), [Codec; 4]);
        }
    }

    fn an_item_that_nests_too_deep_is_refused() {
        let nest = |levels: usize| (1..levels).fold(Nest(vec![]), |inner, _| Nest(vec![inner]));
        let echo = process::map(|nest: Nest| nest);
        assert!(([nest(512)] | echo.clone()).wait().is_ok());
        let error = ([nest(513)] | echo).wait().err().unwrap();
        assert!(error.kind() == Codec && error.to_string().contains("512"), "{error}");
        let deepen = process::map(|inner: Nest| Nest(vec![inner]));
        assert_eq!(([nest(512)] | deepen).wait().err().unwrap().kind(), Codec);
    }

    fn items_of_64_mib_travel_both_ways_at_once() {
        let item = |n: u8| vec![n; 64 << 20];
        let echo = process::map(|bytes: Vec<u8>| bytes).workers(2);
        let stage = (0..3) | sync::map(item) | echo | sync::ordered();
        assert!(stage.into_iter().map(Result::unwrap).eq((0..3).map(item)));
    }

    fn an_error_crosses_as_text_with_its_causes() {
        let load = process::try_each(|()| Err(Outer(std::io::Error::other("the disk is gone"))));
        let error = ([()] | load.name("load")).wait().unwrap_err();
        assert_eq!(error.to_string(), "step `load` failed: could not load the model: the disk is gone");
        assert!(error.downcast_ref::<Outer>().is_none());
    }

    fn an_unwrap_shows_each_cause_of_an_anyhow_error_once() {
        fn load((): ()) -> anyhow::Result<()> {
            Err(anyhow::Error::new(Outer(std::io::Error::other("the disk is gone"))).context("epoch 3"))
        }
        for step in [process::try_each(load).boxed(), thread::try_each(load).boxed()] {
            let shown = format!("{:?}", ([()] | step).wait().unwrap_err());
            let causes = ["epoch 3", "could not load the model", "the disk is gone"];
            assert_eq!(causes.map(|cause| shown.matches(cause).count()), [1; 3], "{shown}");
        }
    }
}
