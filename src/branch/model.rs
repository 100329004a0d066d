//! The splitter's wake-ups, under the interleavings that loom finds.

use std::sync::Arc;

use super::feed::copy_to_all;
use super::room::Room;
use super::splitter::Splitter;
use crate::Error;
use crate::engine::{Scope, StepContext, Window};
use crate::models::{Source, context, explore, read, spawn};

/// Two queues of one item each. Their size is fixed, as loom needs runs that repeat exactly.
fn broadcast() -> (Arc<Splitter<u64>>, Source, StepContext) {
    let (room, names) = (Room::with_window(2, Window::fixed(1)), vec!["".into(); 2]);
    (Splitter::with(room, names, Box::new(copy_to_all)), Source::default(), context(false))
}

/// Reads a queue on a thread of its own, and checks what it got.
fn branch(
    splitter: &Arc<Splitter<u64>>,
    index: usize,
    scope: &Scope,
    most: usize,
    due: (&'static [u64], bool),
) {
    let (mut reader, scope) = (splitter.reader(index), scope.clone());
    spawn(move || {
        let (items, ended) = read(&mut reader, &scope, most);
        assert_eq!((&items[..], ended), due);
    });
}

#[test]
fn every_branch_gets_every_item_of_a_source_that_comes_late() {
    explore(2, || {
        let (splitter, source, context) = broadcast();
        (0..2).for_each(|index| branch(&splitter, index, &context.scope, 9, (&[1, 2], true)));
        splitter.connect(Box::new(source.clone()), context);
        source.send([1], false);
        source.send([2], true);
    });
}

#[test]
fn a_branch_that_leaves_or_is_left_out_frees_the_other() {
    for is_stuck in [false, true] {
        explore(3, move || {
            let (splitter, source, context) = broadcast();
            source.send([1, 2, 3], true);
            splitter.connect(Box::new(source), context.clone());
            branch(&splitter, 0, &context.scope, 9, (&[1, 2, 3], true));
            match is_stuck {
                true => splitter.leave_out(1),
                false => branch(&splitter, 1, &context.scope, 1, (&[1], false)),
            }
        });
    }
}

#[test]
fn an_error_upstream_is_no_end_for_any_branch() {
    explore(2, || {
        let (splitter, source, context) = broadcast();
        splitter.connect(Box::new(source.clone()), context.clone());
        (0..2).for_each(|index| branch(&splitter, index, &context.scope, 9, (&[], false)));
        context.scope.fail(Error::failed("no"));
        source.send([], true);
    });
}

#[test]
fn in_lockstep_an_item_that_is_retired_lets_the_next_in() {
    explore(3, || {
        let splitter = Splitter::in_lockstep(2, Window::fixed(1), Box::new(copy_to_all));
        let (source, context) = (Source::default(), context(false));
        source.send([1, 2], true);
        splitter.connect(Box::new(source), context.clone());
        branch(&splitter, 0, &context.scope, 9, (&[1, 2], true));
        assert_eq!(read(&mut splitter.reader(1), &context.scope, 1).0, [1]);
        splitter.retire(1);
    });
}
