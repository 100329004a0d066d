//! The parts that random pipelines are made of.
//!
//! To add a shape, implement [`Piece`] for it and give it a line in [`random_piece`].

use std::fmt::Debug;

use fastrand::Rng;
use pipeln::Error;
use pipeln::prelude::*;

use crate::brittle::Brittle;
use crate::fork::Fork;
use crate::ledger::{Expected, Ledger, Record};
use crate::nested::{Around, Zip};
use crate::shapes::Shape;
use crate::work::Work;

/// What the rest of the pipeline means for a piece.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub record: &'a Record,
    /// An `ordered()` follows.
    pub ordered: bool,
    /// An error, a drop or a `take` may have stopped the piece before its end.
    pub stopped: bool,
}

/// Something that turns a stage of numbered items into another.
pub trait Piece: Debug + Send + Sync {
    /// `ordered` says that an `ordered()` will follow.
    fn attach(&self, stage: Stage<u64>, ordered: bool, ledger: &Ledger) -> Stage<u64>;

    /// Checks the piece's part of the record, and says what may leave it.
    fn expect(&self, input: Expected, setting: Setting<'_>) -> Expected;

    /// Whether the piece may stop the pipeline with `error`.
    fn may_raise(&self, _error: &Error, _record: &Record) -> bool {
        false
    }

    fn stopped_upstream(&self, _record: &Record) -> bool {
        false
    }

    fn asks_for_order(&self) -> bool {
        false
    }

    /// Whether attaching it starts what is upstream.
    fn starts(&self) -> bool {
        false
    }
}

/// `depth` is the number of forks that the piece lies in.
fn random_piece(rng: &mut Rng, items: u64, depth: u8) -> Box<dyn Piece> {
    match rng.u8(..25) {
        0 | 1 if depth < 2 => Box::new(Fork::random(rng, items, depth + 1)),
        2 | 3 => Box::new(Zip::random(rng, items)),
        4..11 => Box::new(Shape::random(rng, items)),
        11..14 => Box::new(Around::random(rng, items)),
        14 | 15 => Box::new(Brittle::random(rng, items)),
        _ => Box::new(Work::random(rng, items)),
    }
}

#[derive(Debug)]
pub struct Chain(Vec<Box<dyn Piece>>);

impl Chain {
    /// A chain whose faults suit an input of about `items` items.
    pub fn random(rng: &mut Rng, items: u64, depth: u8) -> Self {
        let count = if depth == 0 { rng.u8(1..6) } else { rng.u8(..3) };
        let mut pieces: Vec<_> = (0..count).map(|_| random_piece(rng, items, depth)).collect();
        if rng.u8(..2 + 4 * depth) == 0 {
            pieces.push(Box::new(Shape::Ordered));
        }
        Self(pieces)
    }

    fn any_after(&self, at: usize, holds: impl Fn(&dyn Piece) -> bool) -> bool {
        self.0[at + 1..].iter().any(|later| holds(&**later))
    }
}

impl Piece for Chain {
    fn attach(&self, stage: Stage<u64>, ordered: bool, ledger: &Ledger) -> Stage<u64> {
        self.0.iter().enumerate().fold(stage, |stage, (at, piece)| {
            let asked = self.any_after(at, |later| later.asks_for_order());
            piece.attach(stage, ordered || asked, ledger)
        })
    }

    fn expect(&self, input: Expected, setting: Setting<'_>) -> Expected {
        let Setting { record, ordered, stopped } = setting;
        self.0.iter().enumerate().fold(input, |input, (at, piece)| {
            let ordered = ordered || self.any_after(at, |later| later.asks_for_order());
            let stopped = stopped || self.any_after(at, |later| later.stopped_upstream(record));
            piece.expect(input, Setting { record, ordered, stopped })
        })
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        self.0.iter().any(|piece| piece.may_raise(error, record))
    }

    fn stopped_upstream(&self, record: &Record) -> bool {
        self.0.iter().any(|piece| piece.stopped_upstream(record))
    }

    fn asks_for_order(&self) -> bool {
        self.0.iter().any(|piece| piece.asks_for_order())
    }

    fn starts(&self) -> bool {
        self.0.iter().any(|piece| piece.starts())
    }
}
