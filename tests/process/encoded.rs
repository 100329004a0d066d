//! `process` steps in a row, whose items the parent hands on without decoding them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pipeln::process::Buffer;
use pipeln::{Error, ErrorKind, Stage, Step, prelude::*};
use serde::{Deserialize, Serialize};

use crate::common::*;

static DECODED: AtomicUsize = AtomicUsize::new(0);

/// Counts how often this process has decoded one.
#[derive(Serialize, Deserialize)]
#[serde(from = "u64")]
struct Counted(u64);

impl From<u64> for Counted {
    fn from(x: u64) -> Self {
        DECODED.fetch_add(1, SeqCst);
        Self(x)
    }
}

const REFUSED: u64 = 1 << 40;
const PANICS: u64 = 1 << 41;

/// Any number encodes, and two do not decode.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "u64")]
struct Picky(u64);

impl TryFrom<u64> for Picky {
    type Error = &'static str;

    fn try_from(x: u64) -> Result<Self, Self::Error> {
        assert_ne!(x, PANICS, "it panics");
        if x == REFUSED { Err("it is refused") } else { Ok(Self(x)) }
    }
}

/// The numbers below 600, with `odd` in place of 500.
fn with_one(odd: u64) -> Stage<u64> {
    pipeln::from_iter((0..600).map(move |x| if x == 500 { odd } else { x }))
}

fn blame(error: &Error) -> (ErrorKind, Option<&str>, Option<u64>) {
    (error.kind(), error.step(), error.position())
}

watched! {
    fn the_parent_decodes_only_for_a_step_that_needs_the_value() {
        let make = || (0..600) | process::map(Counted).workers(2);
        let double = || process::flat_map(|x: Counted| [Counted(x.0), Counted(x.0 + 600)]).workers(2);
        let evens = || process::filter(|x: &Counted| x.0.is_multiple_of(2)).workers(2).timeout(PATIENCE);
        let last = || process::map(|x: Counted| x.0).workers(2).skip_errors();
        let expected: Vec<_> = (0..600).step_by(2).flat_map(|x| [x, x + 600]).collect();

        assert_eq!((make() | double() | evens() | last() | sync::ordered()).wait().unwrap(), expected);
        assert_eq!(DECODED.load(SeqCst), 0);

        let labelled = last().label(|x| x.0);
        assert_eq!((make() | double() | evens() | labelled | sync::ordered()).wait().unwrap(), expected);
        assert_eq!(DECODED.load(SeqCst), 600);
    }

    fn a_result_that_does_not_decode_is_blamed_on_the_step_that_made_it() {
        let makers: [Step<u64, Picky>; 2] = [
            process::map(Picky).workers(2).name("make").boxed(),
            process::flat_map(|x: u64| [Picky(0), Picky(x)]).workers(2).name("make").boxed(),
        ];
        for (make, odd) in makers.iter().flat_map(|make| [(make, REFUSED), (make, PANICS)]) {
            let fail = |next: Step<Picky, u64>| (with_one(odd) | make.clone() | next).wait().unwrap_err();
            let error = fail(process::map(|x: Picky| x.0).workers(2).skip_errors().boxed());
            assert_eq!(blame(&error), (ErrorKind::Codec, Some("make"), Some(500)));
            assert_eq!(error.to_string(), fail(sync::map(|x: Picky| x.0).boxed()).to_string());
        }
    }

    fn a_step_that_skips_errors_skips_such_a_result() {
        let stage = with_one(REFUSED) | process::map(Picky).skip_errors() | process::map(|x: Picky| x.0);
        assert!(stage.wait().unwrap().into_iter().eq((0..600).filter(|&x| x != 500)));
    }

    fn a_later_step_is_blamed_for_its_own_crash_and_loses_no_other_item() {
        let crash = process::map(|x: Picky| if x.0 == 500 { std::process::abort() } else { x.0 });
        let crash = crash.workers(2).name("crash");
        let error = ((0..600) | process::map(Picky) | crash.clone()).wait().unwrap_err();
        assert_eq!(blame(&error), (ErrorKind::Crashed, Some("crash"), Some(500)));

        let rest = ((0..600) | process::map(Picky) | crash.skip_errors()).wait().unwrap();
        assert!(sorted(rest).into_iter().eq((0..600).filter(|&x| x != 500)));
    }

    fn items_larger_than_a_mailbox_pass_among_small_ones() {
        let sizes = [1, 5 << 20, 0, 7, 3 << 20, 2 << 20, 9];
        let stage = sizes
            | process::map(|size: usize| vec![size as u8; size])
            | process::map(|bytes: Vec<u8>| bytes)
            | process::map(|bytes: Vec<u8>| bytes);
        assert!(stage.wait().unwrap() == sizes.map(|size| vec![size as u8; size]));
    }

    fn buffers_and_a_folds_result_pass_among_encoded_items() {
        let make = |x: u32| x.is_multiple_of(50).then(|| Buffer::from(vec![x; 20_000]));
        let add = |sum: &mut u64, buffer: Option<Buffer<u32>>| {
            *sum += buffer.map_or(1, |buffer| buffer[19_999].into());
        };
        let stage = (0..500)
            | process::map(make).workers(2)
            | process::map(|buffer: Option<Buffer<u32>>| buffer).workers(2)
            | process::fold(|| 0, add)
            | process::map(|sum: u64| sum * 2);
        assert_eq!(stage.wait().unwrap(), [2 * (490 + 50 * 45)]);
    }
}
