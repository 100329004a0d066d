//! The thread that hashes items and sorts them into hits and misses.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Instant;

use serde::Serialize;

use super::index::Found;
use super::order::{Done, Lane};
use super::record::{Record, codec_error};
use super::shared::{Shared, Thread};
use super::state::{Job, State};
use super::store::Identity;
use crate::engine::pool::KeyFn;
use crate::engine::{
    Attempt, BoxPull, Chunk, Demand, Flow, Pull, Pulled, Stopped, Stopwatch, catch, discard,
};
use crate::{Result, codec};

/// The most items in one transaction, so that the first does not wait long for the last.
const BATCH: usize = 512;

/// Which items must leave in the order in which they came.
pub(super) enum Lanes<T> {
    None,
    ByKey(KeyFn<T>),
    One,
}

/// The step's input.
pub(super) struct Intake<T> {
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    items: Chunk<T>,
}

impl<T> Intake<T> {
    pub(super) fn new(upstream: BoxPull<T>) -> Self {
        Self { upstream: Some(upstream), items: Chunk::new() }
    }

    /// Pulls once, and leaves the items for the lookup thread.
    pub(super) fn pull(
        &mut self,
        shared: &Shared<T>,
        cx: &mut Context<'_>,
        demand: Demand,
    ) -> Pulled {
        let Some(upstream) = &mut self.upstream else { return Ok(Flow::End) };
        let flow = upstream.pull(cx, &mut self.items, demand)?;
        if flow == Flow::End {
            shared.context.guard(|| self.upstream = None)?;
        }
        shared.edit(|state| {
            state.unchecked += state.asked.take_all(&mut self.items);
            state.input_ready |= flow == Flow::More;
            state.input_ended = flow == Flow::End;
        });
        Ok(flow)
    }
}

impl<T> Drop for Intake<T> {
    fn drop(&mut self) {
        discard(self.upstream.take());
    }
}

type Find<'a> = &'a mut dyn FnMut(&[[u8; 32]], usize) -> Result<Vec<Found>>;

enum Sorted<T> {
    Done(Record, Result<()>),
    Miss(Identity, Attempt<T>),
}

pub(super) struct Lookup<T> {
    shared: Arc<Shared<T>>,
    lanes: Lanes<T>,
    /// `None` if the consumer pulls the input.
    intake: Option<Intake<T>>,
    items: Chunk<T>,
    /// Those of the first items.
    hashes: Vec<[u8; 32]>,
    sorted: Vec<(Lane, Sorted<T>)>,
    misses: Chunk<T>,
    published: u64,
    deadline: Option<Instant>,
}

impl<T: Serialize + Send + 'static> Lookup<T> {
    pub(super) fn new(shared: Arc<Shared<T>>, lanes: Lanes<T>, intake: Option<Intake<T>>) -> Self {
        let (items, hashes, sorted, misses) = Default::default();
        Self { shared, lanes, intake, items, hashes, sorted, misses, published: 0, deadline: None }
    }

    /// `find` is [`Index::find`](super::index::Index::find), and owns the connection.
    pub(super) fn run(mut self, mut find: impl FnMut(&[[u8; 32]], usize) -> Result<Vec<Found>>) {
        let waker = self.shared.waker(|state| state.input_ready = true);
        while self.step(&mut find, &waker) == Ok(true) {}
        self.shared.disconnect(find);
    }

    /// Says whether to go on.
    fn step(&mut self, find: Find<'_>, waker: &Waker) -> Result<bool, Stopped> {
        self.shared.wait(Thread::Lookup, State::lookup_is_due, self.deadline);
        let (over, budget, demand) = self.shared.edit(|state| {
            if self.deadline.is_some() {
                state.pass(0, 0, Instant::now());
            }
            self.deadline = state.deadline();
            self.items.take_all(&mut state.asked);
            let can_pull = self.items.is_empty() && state.input_ready;
            let want = if can_pull { state.room() } else { 0 };
            state.input_ready &= want == 0;
            let demand = Demand { greedy: !state.exact, ..Demand::exactly(want) };
            (state.closed || state.is_all_checked(), state.spare_bytes(), demand)
        });
        if over {
            return Ok(false);
        }
        if !self.items.is_empty() && budget > 0 {
            self.sort(find, budget)?;
            self.publish();
        } else if let Some(intake) = self.intake.as_mut().filter(|_| demand.want > 0) {
            intake.pull(&self.shared, &mut Context::from_waker(waker), demand)?;
        }
        Ok(true)
    }

    /// Sorts at least one item.
    fn sort(&mut self, find: Find<'_>, budget: usize) -> Result<(), Stopped> {
        let mut stopwatch = Stopwatch::new();
        for item in self.items.iter().take(BATCH).skip(self.hashes.len()) {
            match catch(|| codec::stable_hash(item).map_err(codec_error)).flatten() {
                Ok(hash) => self.hashes.push(hash),
                // Its turn comes when the items before it are sorted.
                Err(_) if !self.hashes.is_empty() => break,
                Err(error) => {
                    let lane = self.lane(item)?;
                    let mut attempt = Attempt::default();
                    (attempt.seq, attempt.item) = (self.next_place(), self.items.pop_front());
                    let error = self.shared.reject(error, &mut attempt)?;
                    self.sorted.push((
                        lane,
                        Sorted::Done(Record::default(), self.shared.end(Some(error))),
                    ));
                    return Ok(());
                }
            }
            if stopwatch.is_up(1) {
                break;
            }
        }

        let Shared { context, rules, .. } = &*self.shared;
        let found = find(&self.hashes, budget).map_err(|error| context.fail(error))?;
        self.hashes.drain(..found.len());
        for found in found {
            let lane = self.lane(&self.items[0])?;
            let sorted = match found {
                Found::Hit(record) => {
                    let item = self.items.pop_front();
                    context.guard(|| drop(item))?;
                    Sorted::Done(record, Ok(()))
                }
                Found::Miss(identity) => {
                    let mut attempt = Attempt::default();
                    attempt.seq = self.next_place();
                    if rules.dead_letter.is_some() || rules.label.is_some() {
                        attempt.keep(rules, context, &self.items[0])?;
                    }
                    self.misses.take_from(&mut self.items, 1);
                    Sorted::Miss(identity, attempt)
                }
            };
            self.sorted.push((lane, sorted));
        }
        Ok(())
    }

    /// The place of the first item that is not sorted.
    fn next_place(&self) -> u64 {
        self.published + self.sorted.len() as u64
    }

    fn lane(&self, item: &T) -> Result<Lane, Stopped> {
        match &self.lanes {
            Lanes::None => Ok(None),
            Lanes::ByKey(key) => self.shared.context.hook("`key_by`", || Ok(Some(key(item)))),
            Lanes::One => Ok(Some(0)),
        }
    }

    fn publish(&mut self) {
        let meter = &self.shared.context.meter;
        self.shared.edit(|state| {
            let (mut items, mut results) = (0, 0);
            state.unchecked -= self.sorted.len();
            for (lane, sorted) in self.sorted.drain(..) {
                let place = self.published;
                self.published += 1;
                match sorted {
                    Sorted::Done(record, end) => {
                        (items, results) = (items + 1, results + record.results());
                        state.order.push(lane, Done { place, record, end });
                    }
                    Sorted::Miss(identity, attempt) => {
                        let slot = state.order.reserve(lane);
                        state.unfinished += 1;
                        state.jobs.push_back(Job { place, identity, slot, attempt });
                        state.places.insert(state.missed, place);
                        state.missed += 1;
                    }
                }
            }
            state.misses.take_all(&mut self.misses);
            state.progressed = true;
            state.pass(items, 0, Instant::now());
            self.deadline = state.deadline();
            // The work counts the misses.
            meter.items_in.add_aside(items);
            meter.items_out.add_aside(results);
            meter.finished.add_aside(items);
        });
        if meter.is_watched() {
            meter.moved();
        }
    }
}

/// The input of the step's own work.
pub(super) struct Misses<T>(pub(super) Arc<Shared<T>>);

impl<T: Send> Pull<T> for Misses<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        self.0.edit(|state| {
            self.0.context.scope.check()?;
            state.wanted = demand.want - out.take_from(&mut state.misses, demand.want);
            if state.misses.is_empty() && (state.closed || state.is_all_checked()) {
                Ok(Flow::End)
            } else if state.wanted == 0 {
                Ok(Flow::More)
            } else {
                state.work = Some(cx.waker().clone());
                Ok(Flow::Wait)
            }
        })
    }
}
