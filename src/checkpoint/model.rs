//! A checkpoint's threads and its consumer, under the interleavings that loom finds.
//!
//! All is real but the file and the work, which passes each item on inside the collector's pull.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Context;
use std::time::Duration;

use super::collector::Collector;
use super::index::Found;
use super::lookup::{Intake, Lanes, Lookup, Misses};
use super::outlet::{OnDemand, StoredOutlet};
use super::record::Record;
use super::shared::Shared;
use super::store::{Identity, Location};
use super::writer;
use crate::engine::pool::StepOptions;
use crate::engine::{Chunk, Demand, Mark, Outlet, Pull, Pulled};
use crate::models::{Source, context, explore, read, spawn};
use crate::{Error, ErrorKind};

struct Work {
    misses: Misses<u64>,
    ran: u64,
    marks: VecDeque<Mark>,
}

impl Pull<u64> for Work {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<u64>, _: Demand) -> Pulled {
        let before = out.len();
        let flow = self.misses.pull(cx, out, Demand::exactly(1))?;
        if out.len() > before {
            self.marks.push_back(Mark { seq: self.ran, results: 1, end: Some(Ok(())) });
            self.ran += 1;
        }
        Ok(flow)
    }
}

impl Outlet<u64> for Work {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        marks.append(&mut self.marks);
    }

    fn cancel_item(&mut self, _: u64) {}
}

#[derive(Clone, Copy, Default)]
struct Case {
    /// For each item, whether the file has it.
    stored: &'static [bool],
    maxsize: Option<usize>,
    on_demand: bool,
    may_drain: bool,
    disk_is_full: bool,
    /// The reader leaves after this many results.
    leaves: Option<usize>,
}

fn run(case: Case) {
    let (mut context, source) = (context(false), Source::default());
    context.env.may_drain = case.may_drain;
    source.send(0..case.stored.len() as u64, true);
    let options = StepOptions { maxsize: case.maxsize, ..StepOptions::default() };
    let location = Arc::new(Location { path: "".into(), key: String::new() });
    let shared = Shared::new(context.clone(), location, &options, case.on_demand);

    let work = Work { misses: Misses(shared.clone()), ran: 0, marks: VecDeque::new() };
    let (intake, collector) =
        (Intake::new(Box::new(source)), Collector::new(shared.clone(), Box::new(work)));
    let (intake, parts) = if case.on_demand {
        (None, Some(OnDemand { intake, collector, flat: false }))
    } else {
        spawn(move || collector.run());
        (Some(intake), None)
    };
    // Room for early hits depends on the clock, so only an exact bound has any.
    let in_order = case.maxsize.is_some() || case.on_demand;
    let lookup =
        Lookup::new(shared.clone(), if in_order { Lanes::One } else { Lanes::None }, intake);
    let mut items = (0u64..).zip(case.stored);
    spawn(move || {
        lookup.run(move |hashes, _| {
            let found = hashes.iter().zip(items.by_ref()).map(|(&hash, (item, stored))| {
                let mut record = Record::default();
                record.push(&item)?;
                Ok(if *stored {
                    Found::Hit(record)
                } else {
                    Found::Miss(Identity { hash, occurrence: 0 })
                })
            });
            found.collect()
        });
    });
    let (theirs, committed) = (shared.clone(), Arc::new(AtomicUsize::new(0)));
    let count = committed.clone();
    spawn(move || {
        writer::run(&theirs, Duration::ZERO, |group| {
            if case.disk_is_full {
                return Err(Error::new(ErrorKind::Storage, "the disk is full"));
            }
            count.fetch_add(group.len(), SeqCst);
            Ok(())
        });
    });

    let mut outlet = StoredOutlet::<u64, u64>::new(shared, parts, false);
    let (mut results, ended) = read(&mut outlet, &context.scope, case.leaves.unwrap_or(usize::MAX));
    let new = results.iter().filter(|&&item| !case.stored[item as usize]).count();
    assert!(new <= committed.load(SeqCst), "a result was read before it was stored");
    assert_eq!(context.scope.error().is_some(), case.disk_is_full);
    context.scope.cancel();
    if case.leaves.is_none() {
        assert_eq!(ended, !case.disk_is_full);
    }
    if !in_order {
        results.sort_unstable();
    }
    assert!(!ended || results.into_iter().eq(0..case.stored.len() as u64));
}

fn check(case: Case) {
    explore(1, move || run(case));
}

#[test]
fn hits_and_misses_keep_their_order_within_an_exact_bound() {
    check(Case { stored: &[false, true], maxsize: Some(0), ..Case::default() });
    check(Case { stored: &[false, true], maxsize: Some(1), ..Case::default() });
}

#[test]
fn under_stop_on_items_come_in_as_the_work_asks() {
    check(Case { stored: &[true, false, false], may_drain: true, ..Case::default() });
}

#[test]
fn a_step_that_runs_on_demand_is_woken_by_each_look_up_and_commit() {
    explore(2, || run(Case { stored: &[false, true], on_demand: true, ..Case::default() }));
}

#[test]
fn every_thread_ends_when_a_commit_fails_or_the_reader_leaves() {
    check(Case { stored: &[false, false], disk_is_full: true, ..Case::default() });
    check(Case { stored: &[false, false], maxsize: Some(0), leaves: Some(1), ..Case::default() });
}
