//! A pipeline's meters as a list, and how far its source items have come.

use std::collections::HashMap;
use std::sync::Arc;

use crate::engine::{Meter, Role, Yield};

pub(super) struct Node {
    pub(super) meter: Arc<Meter>,
    pub(super) inputs: Vec<usize>,
}

/// Every node up to an end, each once and after its inputs.
pub(super) struct Graph {
    pub(super) nodes: Vec<Node>,
}

/// What is known of a node's results from its consumers.
#[derive(Clone, Copy, Default)]
enum Downstream {
    #[default]
    Unknown,
    /// So many of them are finished downstream.
    Settled(u64),
    /// Of those that were `distributed` to branches, so many are not finished.
    Split { distributed: u64, open: u64 },
    /// The node is in a side of a `zip`, which speaks for it.
    Zipped,
}

/// What lies between a node and the end.
#[derive(Clone, Copy, Default, PartialEq)]
enum Path {
    #[default]
    Straight,
    Merges,
    /// A `take` that has had enough, before a merge. Other branches go on without this one.
    Left,
}

/// Room for the work of [`Graph::done`].
#[derive(Default)]
pub(super) struct Scratch(Vec<Downstream>, Vec<Path>);

impl Graph {
    pub(super) fn new(end: &Arc<Meter>) -> Self {
        let (mut nodes, mut places) = (Vec::new(), HashMap::new());
        // Each with the number of its inputs that have been seen to.
        let mut path = vec![(end, 0)];
        while let Some((meter, seen)) = path.pop() {
            if let Some(input) = meter.inputs.get(seen) {
                path.push((meter, seen + 1));
                if !places.contains_key(&Arc::as_ptr(input)) {
                    path.push((input, 0));
                }
            } else {
                let inputs = meter.inputs.iter().map(|input| places[&Arc::as_ptr(input)]).collect();
                places.insert(Arc::as_ptr(meter), nodes.len());
                nodes.push(Node { meter: meter.clone(), inputs });
            }
        }
        Self { nodes }
    }

    pub(super) fn end(&self) -> &Arc<Meter> {
        &self.nodes[self.nodes.len() - 1].meter
    }

    /// The node that feeds back into the `recurse` at `entry`, `depth` first inputs further on.
    pub(super) fn end_of_cycle(&self, entry: usize, depth: usize) -> Option<usize> {
        let behind =
            |end| (0..depth).try_fold(end, |at: usize, _| self.nodes[at].inputs.first().copied());
        // A side of a `zip` in the cycle may be as deep, and comes before its zip.
        (entry..self.nodes.len()).rfind(|&end| behind(end) == Some(entry))
    }

    fn sources(&self) -> impl Iterator<Item = &Meter> {
        let meters = self.nodes.iter().map(|node| &*node.meter);
        meters.filter(|meter| meter.profile.role == Role::Source)
    }

    /// How many items the sources have in all, if they know.
    pub(super) fn total(&self) -> Option<u64> {
        self.sources().try_fold(0, |sum: u64, source| sum.checked_add(source.profile.total?))
    }

    /// How many items the sources have given.
    pub(super) fn entered(&self) -> u64 {
        self.sources().map(|source| source.items_out.get()).sum()
    }

    /// The share of the finished items that a checkpoint had stored, once its step has other
    /// items to run. With several checkpoints, an item took no time only if all of them had it.
    #[cfg(feature = "progress")]
    pub(super) fn stored_share(&self) -> Option<f64> {
        let shares = self.nodes.iter().filter_map(|Node { meter, .. }| {
            let (finished, ran) = (meter.finished.get(), meter.finished.own());
            let stored = finished.saturating_sub(ran);
            (stored > 0 && meter.items_in.own() > 0).then(|| stored as f64 / finished as f64)
        });
        shares.min_by(f64::total_cmp)
    }

    /// How many source items are finished: dropped on the way, or through the last step.
    ///
    /// It goes from the end to the sources, and takes off each node's finished items those whose
    /// results are still under way. Where an item has many results, or a result many items, that
    /// is an estimate, until nothing is under way. Counters are read against the flow, so a race
    /// can only make the answer lower.
    pub(super) fn done(&self, Scratch(downstream, paths): &mut Scratch) -> u64 {
        downstream.clear();
        downstream.resize(self.nodes.len(), Downstream::Unknown);
        paths.resize(self.nodes.len(), Path::Straight);
        let mut sum = 0;
        for (index, Node { meter, inputs }) in self.nodes.iter().enumerate().rev() {
            let done = match downstream[index] {
                Downstream::Unknown => meter.finished.get(),
                Downstream::Settled(settled) => items_behind(meter, settled),
                Downstream::Split { distributed, open } => {
                    items_behind(meter, distributed.saturating_sub(open))
                }
                Downstream::Zipped => {
                    enter_side(inputs, downstream);
                    continue;
                }
            };
            let path = match (meter.profile.role, paths[index]) {
                (Role::Concat, Path::Straight) | (Role::Broadcast | Role::Route, Path::Left) => {
                    Path::Merges
                }
                (_, Path::Merges) if meter.has_left() => Path::Left,
                (_, path) => path,
            };
            inputs.iter().for_each(|&input| paths[input] = path);
            match meter.profile.role {
                Role::Source => sum += done,
                Role::Work(_) | Role::Flow | Role::Recurse { .. } => {
                    downstream[inputs[0]] = Downstream::Settled(done)
                }
                Role::Zip { depth } => {
                    let input = (0..=depth).fold(index, |at, _| self.nodes[at].inputs[0]);
                    (downstream[input], paths[input]) = (Downstream::Settled(done), path);
                    enter_side(inputs, downstream);
                }
                Role::Concat => self.share_out(done, inputs, downstream),
                role @ (Role::Broadcast | Role::Route) => {
                    let (distributed, others) = match downstream[inputs[0]] {
                        Downstream::Split { distributed, open } => (distributed, open),
                        _ => (meter.inputs[0].distributed.get(), 0),
                    };
                    let left_out = paths[index] == Path::Left;
                    let own = if left_out { 0 } else { meter.items_in.get().saturating_sub(done) };
                    let open = if role == Role::Route { others + own } else { others.max(own) };
                    downstream[inputs[0]] = Downstream::Split { distributed, open };
                }
            }
        }
        sum
    }

    /// A `concat` does not know whose items are still under way, so each input gets its share.
    fn share_out(&self, done: u64, inputs: &[usize], downstream: &mut [Downstream]) {
        let mut all = 0;
        for &input in inputs {
            let given = self.nodes[input].meter.items_out.get();
            downstream[input] = Downstream::Settled(given);
            all += given;
        }
        let mut done = done.min(all);
        for &input in inputs {
            if let Downstream::Settled(given) = &mut downstream[input] {
                let share = part(done, *given, all);
                (done, all, *given) = (done - share, all - *given, share);
            }
        }
    }
}

/// Marks the inputs of a `zip`, or of a node in one of its sides, but for the zip's own input.
fn enter_side(inputs: &[usize], downstream: &mut [Downstream]) {
    for &input in inputs {
        if matches!(downstream[input], Downstream::Unknown) {
            downstream[input] = Downstream::Zipped;
        }
    }
}

/// How many of a node's items are finished, if `settled` of its results are.
fn items_behind(meter: &Meter, settled: u64) -> u64 {
    let (finished, results) = (meter.finished.get(), meter.items_out.get());
    let open = results.saturating_sub(settled);
    match meter.profile.yields {
        Yield::Many | Yield::Last if open > 0 => part(finished, settled, results),
        _ => finished.saturating_sub(open),
    }
}

/// `some / all` of `whole`, rounded down.
fn part(whole: u64, some: u64, all: u64) -> u64 {
    (u128::from(whole) * u128::from(some) / u128::from(all.max(1))) as u64
}
