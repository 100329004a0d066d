//! The hand-over's wake-ups and shutdown, under the interleavings that loom finds.

use super::Handover;
use crate::models::{context, explore, read, spawn};
use crate::{Error, Result};

/// The iterator gives two items and then `last`. The reader leaves after `most`. Another thread
/// does as `meanwhile` says. Gives the reader's items, whether it saw the end, and the error.
fn run(
    last: Option<Result<u64>>,
    most: usize,
    meanwhile: fn(&Handover<u64>) -> Box<dyn FnOnce() + Send>,
) -> (Vec<u64>, bool, Option<Error>) {
    let context = context(false);
    let mut handover = Handover::new(&context, None);
    let shared = handover.shared.clone();
    let thread = spawn(move || shared.read([Ok(0), Ok(1)].into_iter().chain(last)));
    let other = spawn(meanwhile(&handover));
    let (items, ended) = read(&mut handover, &context.scope, most);
    drop(handover);
    thread.join().unwrap();
    other.join().unwrap();
    (items, ended, context.scope.error())
}

fn tick(handover: &Handover<u64>) -> Box<dyn FnOnce() + Send> {
    let waker = handover.shared.waker();
    Box::new(move || waker.wake())
}

#[test]
fn every_item_arrives_whenever_a_tick_takes_the_credit_back() {
    explore(2, || {
        assert!(matches!(run(None, usize::MAX, tick), (items, true, None) if items == [0, 1]))
    });
}

#[test]
fn the_items_before_an_error_come_first() {
    explore(2, || {
        let (items, ended, error) = run(Some(Err(Error::failed("no"))), usize::MAX, tick);
        assert!(items == [0, 1] && !ended && error.is_some());
    });
}

#[test]
fn the_thread_ends_when_the_reader_leaves() {
    explore(2, || assert_eq!(run(None, 1, tick).0, [0]));
}

#[test]
fn a_stop_never_passes_for_the_end() {
    explore(2, || {
        let stop = |handover: &Handover<u64>| {
            let scope = handover.shared.context.scope.clone();
            Box::new(move || scope.cancel()) as _
        };
        let (items, ended, _) = run(None, usize::MAX, stop);
        assert!(!ended || items == [0, 1]);
    });
}
