//! What a pool and its scheduler say to each other.

use std::time::{Duration, Instant};

use super::holdings::Output;

/// What the pool must do for the scheduler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Spawn(usize),
    Wake(usize),
    /// Add this credit to the worker's batch.
    Grant(usize, usize),
    WakeConsumer,
    WakeFeeder,
    /// Wake the earlier steps' workers that wait for an offer.
    WakeBorrowers,
    /// Call `tick` once in this span of time, in place of any other call.
    Tick {
        earliest: Instant,
        latest: Instant,
    },
}

/// What follows the items of one pull. Each may come with items or without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    /// Pull again. Without items, this lets the caller yield during a long barren stretch.
    More,
    /// The waker is called when there may be more. It never comes while read-ahead is counted:
    /// only another pull ends that, and meanwhile it may come to fill a window that shrinks.
    Wait,
    /// That was all.
    End,
}

/// The answer to a worker that asks for items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// `quick` if the worker must say when it has to wait for something.
    Run {
        credit: usize,
        quick: bool,
    },
    Wait,
    Exit,
}

/// What a multiplexing worker says of itself when it asks for items.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) running: usize,
    /// How many items it expects to end without waiting, and so to need no place for long.
    pub(crate) passing: usize,
}

/// The answer to a `flat_map` that asks for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Credit {
    Granted,
    /// The item's other results are not needed: end it.
    Cancelled,
}

/// A `flat_map` asks for room.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CreditRequest {
    /// The running item.
    pub(crate) seq: u64,
    /// Results made, and credit left, since the worker last asked.
    pub(crate) made: usize,
    pub(crate) left: usize,
    /// The batch has other items.
    pub(crate) backlog: bool,
    /// As the claim said, unless the worker has stalled since.
    pub(crate) quick: bool,
}

/// A worker asks a later step for a place, to take its batch through that step too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoanRequest {
    pub(crate) items: usize,
    /// What one of them takes in the earlier steps.
    pub(crate) each: Duration,
    /// The first step has further items.
    pub(crate) more_coming: bool,
}

/// What became of such a batch in one of its steps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoanEnd {
    /// The first item's place in the input of the batch's first step.
    pub(crate) first: u64,
    /// The items that have ended here, and those results that stay for the step's consumer.
    pub(crate) output: Output,
    /// One more item is still running here.
    pub(crate) running: bool,
    /// How many items went through all the steps, and in what time.
    pub(crate) timing: (usize, Duration),
}
