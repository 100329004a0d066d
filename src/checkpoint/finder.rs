//! The thread that hashes items and sorts them into hits and misses.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Instant;

use serde::Serialize;

use super::lookup::{Found, Lookup};
use super::record::{Record, codec_error};
use super::shared::{Shared, Sleeper};
use super::state::{Job, State};
use super::store::Identity;
use super::turns::{Done, Lane};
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

    /// Pulls once, and leaves the items for the finder.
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
            state.unsorted += state.asked.take_all(&mut self.items);
            state.upstream_stirred |= flow == Flow::More;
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

enum Sorted<T> {
    Done(Record, Result<()>),
    Miss(Identity, Attempt<T>),
}

pub(super) struct Finder<T> {
    shared: Arc<Shared<T>>,
    lanes: Lanes<T>,
    /// `None` if the consumer pulls the input.
    intake: Option<Intake<T>>,
    items: Chunk<T>,
    /// Those of the first items.
    hashes: Vec<[u8; 32]>,
    sorted: Vec<(Lane, Sorted<T>)>,
    misses: Chunk<T>,
}

impl<T: Serialize + Send + 'static> Finder<T> {
    pub(super) fn new(shared: Arc<Shared<T>>, lanes: Lanes<T>, intake: Option<Intake<T>>) -> Self {
        let (items, hashes, sorted, misses) = Default::default();
        Self { shared, lanes, intake, items, hashes, sorted, misses }
    }

    pub(super) fn run(mut self, mut lookup: Lookup) {
        let stir = self.shared.waker(|state| state.upstream_stirred = true);
        while self.turn(&mut lookup, &stir) == Ok(true) {}
        self.shared.disconnect(lookup);
    }

    /// Says whether to go on.
    fn turn(&mut self, lookup: &mut Lookup, stir: &Waker) -> Result<bool, Stopped> {
        self.shared.wait(Sleeper::Finder, State::finder_is_due, None);
        let (over, budget, demand) = self.shared.edit(|state| {
            self.items.take_all(&mut state.asked);
            let want = if self.items.is_empty() { state.room() } else { 0 };
            state.upstream_stirred &= want == 0;
            let demand = Demand { greedy: state.exact.is_none(), ..Demand::exactly(want) };
            (state.closed || state.is_all_sorted(), state.spare_bytes(), demand)
        });
        if over {
            return Ok(false);
        }
        if !self.items.is_empty() {
            self.sort(lookup, budget)?;
            self.publish();
        } else if let Some(intake) = self.intake.as_mut().filter(|_| demand.want > 0) {
            intake.pull(&self.shared, &mut Context::from_waker(stir), demand)?;
        }
        Ok(true)
    }

    /// Sorts at least one item.
    fn sort(&mut self, lookup: &mut Lookup, budget: usize) -> Result<(), Stopped> {
        let mut stopwatch = Stopwatch::new();
        for item in self.items.iter().take(BATCH).skip(self.hashes.len()) {
            match catch(|| codec::stable_hash(item).map_err(codec_error)).flatten() {
                Ok(hash) => self.hashes.push(hash),
                // Its turn comes when the items before it are sorted.
                Err(_) if !self.hashes.is_empty() => break,
                Err(error) => {
                    let lane = self.lane(item)?;
                    let mut attempt = Attempt::default();
                    attempt.kept = self.items.pop_front();
                    let error = self.shared.reject(error, &mut attempt)?;
                    self.sorted.push((lane, Sorted::Done(Record::default(), Err(error))));
                    return Ok(());
                }
            }
            if stopwatch.is_up(1) {
                break;
            }
        }

        let Shared { context, rules, .. } = &*self.shared;
        let found = lookup.find(&self.hashes, budget).map_err(|error| context.fail(error))?;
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
                    if rules.dead_letter.is_some() {
                        rules.keep(context, &self.items[0], &mut attempt)?;
                    }
                    self.misses.take_from(&mut self.items, 1);
                    Sorted::Miss(identity, attempt)
                }
            };
            self.sorted.push((lane, sorted));
        }
        Ok(())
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
            state.unsorted -= self.sorted.len();
            for (lane, sorted) in self.sorted.drain(..) {
                let place = state.sorted;
                state.sorted += 1;
                match sorted {
                    Sorted::Done(record, end) => {
                        (items, results) = (items + 1, results + record.results());
                        state.turns.push(lane, Done { place, record, end });
                    }
                    Sorted::Miss(identity, attempt) => {
                        let ticket = state.turns.reserve(lane);
                        state.unfinished += 1;
                        state.jobs.push_back(Job { place, identity, ticket, attempt });
                        if let Some((missed, places)) = &mut state.places {
                            places.insert(*missed, place);
                            *missed += 1;
                        }
                    }
                }
            }
            state.misses.take_all(&mut self.misses);
            state.progressed = true;
            state.window.pass(items);
            state.window.adapt(Instant::now());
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
            out.take_from(&mut state.misses, demand.want);
            if !state.misses.is_empty() {
                Ok(Flow::More)
            } else if state.closed || state.is_all_sorted() {
                Ok(Flow::End)
            } else {
                state.taker = Some(cx.waker().clone());
                Ok(Flow::Wait)
            }
        })
    }
}
