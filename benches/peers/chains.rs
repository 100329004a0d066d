//! Long chains, owned items and too many workers, beside threads and channels wired by hand.

use crossbeam_channel::{Receiver, bounded};
use pipeln::prelude::*;

use crate::table::{Case, Table, settings};
use crate::work::*;

/// One step as one would wire it: threads between two channels.
pub(crate) fn wire<T: Send + 'static>(
    input: Receiver<T>,
    f: fn(T) -> T,
    workers: usize,
    capacity: usize,
) -> Receiver<T> {
    let (results, output) = bounded(capacity);
    for _ in 0..workers {
        let (input, results) = (input.clone(), results.clone());
        std::thread::spawn(move || input.iter().try_for_each(|x| results.send(f(x))));
    }
    output
}

struct Chain<T> {
    steps: usize,
    workers: usize,
    make: fn(u64) -> T,
    step: fn(T) -> T,
    check: fn(T) -> u64,
}

impl<T: Send + 'static> Chain<T> {
    fn race(&self, table: &mut Table, case: Case) {
        let Self { steps, workers, make, step, check } = *self;
        let expected = |n| sum((0..n).map(|x| check((0..steps).fold(make(x), |x, _| step(x)))));
        let ours = |n| {
            let attach = |stage, _| stage | thread::map(step).workers(workers);
            sum(read((0..steps).fold(pipeln::from_iter((0..n).map(make)), attach)).map(check))
        };
        let by_hand = |capacity, n| {
            let (items, source) = bounded(capacity);
            std::thread::spawn(move || (0..n).try_for_each(|x| items.send(make(x))));
            let end = (0..steps).fold(source, |input, _| wire(input, step, workers, capacity));
            sum(end.into_iter().map(check))
        };
        let peers = settings([64, 1024, 16_384], by_hand);
        table.race(case, expected, ours, peers);
    }
}

struct Record {
    id: u64,
    name: String,
    scores: [f32; 16],
}

pub(crate) fn run(table: &mut Table) {
    let case = |name| Case::new(name, "crossbeam channels");
    let numbers =
        Chain { steps: 5, workers: WORKERS, make: |x| x, step: work::<NONE>, check: |x| x };
    numbers.race(table, case("chain of 5, no work"));
    Chain { step: work::<MICRO_1>, ..numbers }.race(table, case("chain of 5, 1 µs"));
    Chain { workers: 8, ..numbers }.race(table, case("chain of 5, 8 workers each, no work"));
    Chain { workers: 8, step: work::<MICRO_1>, ..numbers }
        .race(table, case("chain of 5, 8 workers each, 1 µs"));

    let texts = Chain {
        steps: 5,
        workers: WORKERS,
        make: |x| format!("line number {x}"),
        step: |text| text.to_ascii_uppercase(),
        check: |text| sum(text.bytes().map(u64::from)),
    };
    texts.race(table, case("chain of 5, `String`s"));

    let records = Chain {
        steps: 5,
        workers: WORKERS,
        make: |id| Record { id, name: id.to_string(), scores: [0.0; 16] },
        step: |record| Record { scores: record.scores.map(|score| score + 1.0), ..record },
        check: |record| record.id + record.name.len() as u64 + record.scores[15] as u64,
    };
    records.race(table, case("chain of 5, structs").floor(1.0).aim(2.0));
}
