//! `broadcast` and `route`, with a chain on each branch. As a piece, it joins them again.

use fastrand::Rng;
use pipeln::Error;
use pipeln::prelude::*;

use crate::ledger::{Due, Expected, Ledger, Record, mix};
use crate::piece::{Chain, Piece, Setting};

#[derive(Debug)]
pub struct Fork {
    number: u64,
    routes: bool,
    pub branches: Vec<Chain>,
}

/// The branch that `route` gives an item to.
fn choose(number: u64, id: u64, count: usize) -> usize {
    mix(number, id) as usize % count
}

impl Fork {
    pub fn random(rng: &mut Rng, items: u64, depth: u8) -> Self {
        let count = [2, 2, 3][rng.usize(..3)];
        let branches = (0..count).map(|_| Chain::random(rng, items, depth)).collect();
        Self { number: rng.u32(..).into(), routes: rng.bool(), branches }
    }

    fn split(&self, stage: Stage<u64>) -> Vec<Stage<u64>> {
        let (number, count) = (self.number, self.branches.len());
        match self.routes {
            true => stage.route_n(count, move |&id| choose(number, id, count)),
            false => stage.broadcast_n(count),
        }
    }

    /// What a branch mixes into its results' numbers, to tell them from another's copies.
    fn tag(&self, branch: usize) -> Option<u64> {
        (!self.routes && branch > 0).then_some(self.number + branch as u64)
    }

    pub fn open(&self, mut stage: Stage<u64>, ordered: bool, ledger: &Ledger) -> Vec<Stage<u64>> {
        // Once one branch has started, it is too late for another to ask.
        if self.starts() && self.asks_for_order() {
            stage = stage | sync::ordered();
        }
        let branches = self.branches.iter().zip(self.split(stage));
        branches.map(|(chain, stage)| chain.attach(stage, ordered, ledger)).collect()
    }

    pub fn expect_of(&self, branch: usize, input: &Expected, setting: Setting<'_>) -> Expected {
        let (mut input, count) = (input.clone(), self.branches.len());
        input.items.retain(|due| !self.routes || choose(self.number, due.id, count) == branch);
        self.branches[branch].expect(input, setting)
    }
}

impl Piece for Fork {
    fn attach(&self, stage: Stage<u64>, ordered: bool, ledger: &Ledger) -> Stage<u64> {
        let stages = self.open(stage, ordered, ledger).into_iter().enumerate();
        pipeln::concat(stages.map(|(branch, stage)| match self.tag(branch) {
            Some(tag) => stage | sync::map(move |id| mix(tag, id)),
            None => stage,
        }))
    }

    fn expect(&self, input: Expected, setting: Setting<'_>) -> Expected {
        let mut all = Expected { items: Vec::new(), in_order: true };
        for branch in 0..self.branches.len() {
            let Expected { items, in_order } = self.expect_of(branch, &input, setting);
            all.in_order &= in_order;
            all.items.extend(items.into_iter().map(|due| Due {
                id: self.tag(branch).map_or(due.id, |tag| mix(tag, due.id)),
                lane: mix(due.lane, branch as u64),
                ..due
            }));
        }
        all
    }

    fn may_raise(&self, error: &Error, record: &Record) -> bool {
        self.branches.iter().any(|chain| chain.may_raise(error, record))
    }

    fn stopped_upstream(&self, record: &Record) -> bool {
        self.branches.iter().all(|chain| chain.stopped_upstream(record))
    }

    fn asks_for_order(&self) -> bool {
        self.branches.iter().any(Chain::asks_for_order)
    }

    fn starts(&self) -> bool {
        self.branches.iter().any(Chain::starts)
    }
}
