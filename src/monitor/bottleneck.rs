//! What limits a pipeline, and what to do about it.
//!
//! Whatever has the least time to spare is the limit. A step with workers is judged by itself.
//! Nodes that run inside each other's pulls share one thread, with the reader if they come last;
//! their loads add up, and the largest part takes the blame.

use super::graph::Graph;
use super::text::{quoted, ratio};
use crate::engine::{Meter, Role, Usage, cpu};

/// A source or step is named by its place in the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Source(usize),
    Step(usize),
    Reader,
    /// A branch that leads elsewhere holds up the one that is watched.
    OtherBranch,
    /// One of the two, and the source was started too early to be measured.
    SourceOrOtherBranch,
}

pub(super) struct Diagnosis {
    pub(super) cause: Option<Cause>,
    pub(super) advice: String,
}

/// With less load than this, nothing can be called a limit.
const NEGLIGIBLE: f64 = 0.1;
/// A source or reader that is always busy still leaves the blame to a step that is too.
const OUTSIDE: f64 = 0.92;

/// The load of the nodes on one thread, and the largest part of it.
#[derive(Clone, Copy, Default)]
struct ThreadLoad {
    load: f64,
    largest: Option<(f64, Cause)>,
}

impl ThreadLoad {
    fn with(self, load: f64, cause: Cause) -> Self {
        let largest = self.largest.filter(|(largest, _)| *largest > load).or(Some((load, cause)));
        Self { load: self.load + load, largest }
    }

    fn candidate(self) -> Option<(f64, Cause)> {
        let (_, cause) = self.largest?;
        let weight = if matches!(cause, Cause::Step(_)) { 1.0 } else { OUTSIDE };
        Some((self.load.min(1.0) * weight, cause))
    }
}

pub(super) fn diagnose(graph: &Graph, usages: &[Usage], elapsed: f64) -> Diagnosis {
    let candidates = candidates(graph, usages, elapsed);
    let worst = candidates.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
    let cause = worst.filter(|(load, _)| *load >= NEGLIGIBLE).map(|(_, cause)| cause);
    let advice = match cause {
        Some(Cause::Step(index)) => {
            let cores_used = ratio(usages.iter().map(|usage| usage.spent.cpu).sum(), elapsed);
            advise(&graph.nodes[index].meter, &usages[index], cores_used)
        }
        Some(Cause::Source(index)) => format!(
            "The source{} is the limit: the steps wait for its items, so make it give them faster.",
            which_source(graph, index),
        ),
        Some(Cause::Reader) => {
            "The reader is the limit: results wait for it, so read faster or move its work into a step.".into()
        }
        Some(Cause::OtherBranch) => {
            "Another branch is the limit: it holds this one up, so watch that branch.".into()
        }
        Some(Cause::SourceOrOtherBranch) => {
            "The source or another branch is the limit: to tell which, monitor before any branch is read.".into()
        }
        None if elapsed == 0.0 => "Nothing has run while it was watched.".into(),
        None => "Nothing stands out as the limit: run more items to find it.".into(),
    };
    Diagnosis { cause, advice }
}

/// Everything that could be the limit, with the share of the time that it was busy.
fn candidates(graph: &Graph, usages: &[Usage], elapsed: f64) -> Vec<(f64, Cause)> {
    let mut candidates = Vec::new();
    let mut loads: Vec<ThreadLoad> = Vec::new();
    // For nodes without a probe: the source, while no step with workers lies in between, and
    // otherwise how much the last such step was held up.
    let mut behind: Vec<Result<usize, f64>> = Vec::new();
    let mut shared_sources = Vec::new();
    for (index, (node, usage)) in graph.nodes.iter().zip(usages).enumerate() {
        let Usage { workers, pulls, .. } = usage;
        let heaviest =
            node.inputs.iter().map(|&input| loads[input]).max_by(|a, b| a.load.total_cmp(&b.load));
        let (before, input) = (heaviest.unwrap_or_default(), node.inputs.first().copied());
        let mut origin = input.map_or(Ok(index), |input| behind[input]);
        let of_pulls = |time: f64| ratio(time, pulls.total()) * ratio(usage.span(), elapsed);

        let thread = if workers.is_kept() {
            let share = |time: f64| ratio(time, workers.total()) * ratio(workers.elapsed, elapsed);
            candidates.push((share(workers.working + workers.spare), Cause::Step(index)));
            if let Some(source) = origin.ok().filter(|&source| !usages[source].pulls.is_kept()) {
                let load = share(workers.starved - workers.spare) - before.load;
                let cause = match shared_sources.contains(&source) {
                    true => Cause::SourceOrOtherBranch,
                    false => Cause::Source(source),
                };
                candidates.push((load * OUTSIDE, cause));
            }
            origin = Err(share(workers.held_up - workers.spare));
            ThreadLoad::default()
        } else if node.meter.profile.role == Role::Source {
            candidates
                .push((of_pulls(pulls.working + pulls.waiting) * OUTSIDE, Cause::Source(index)));
            before.with(of_pulls(pulls.working), Cause::Source(index))
        } else if pulls.is_kept() {
            before.with(of_pulls(pulls.working + pulls.waiting), Cause::Step(index))
        } else {
            before.with(ratio(usage.running, elapsed), Cause::Step(index))
        };
        if let (Role::Broadcast | Role::Route, Some(input)) = (node.meter.profile.role, input) {
            shared_sources.extend(origin.ok());
            // This branch waited while their common input had items to give.
            let theirs = &usages[input].pulls;
            let load = of_pulls(pulls.starved) - 1.0 + ratio(theirs.held_up, theirs.total());
            // A branch that is in the graph speaks for itself.
            candidates.push((load / 2.0, Cause::OtherBranch));
        }
        candidates.extend(thread.candidate());
        loads.push(thread);
        behind.push(origin);
    }

    let last = graph.nodes.len() - 1;
    let (thread, end) = (loads[last], &usages[last]);
    let reader = match end.pulls.is_kept() {
        true => ratio(end.pulls.held_up, end.pulls.total()) * ratio(end.span(), elapsed),
        false => (behind[last].err().unwrap_or(0.0) - thread.load).max(0.0),
    };
    candidates.extend(thread.with(reader, Cause::Reader).candidate());
    candidates
}

/// Tells a source from the others, if there are any, by its place in the table.
fn which_source(graph: &Graph, index: usize) -> String {
    let sources = |nodes: &[super::graph::Node]| {
        nodes.iter().filter(|node| node.meter.profile.role == Role::Source).count()
    };
    match sources(&graph.nodes) {
        1 => String::new(),
        _ => format!(" in row {}", sources(&graph.nodes[..=index])),
    }
}

/// `cores_used` is by the whole pipeline.
fn advise(meter: &Meter, usage: &Usage, cores_used: f64) -> String {
    let (profile, time, cores) = (&meter.profile, &usage.workers, cpu::cores());
    let (workers, is_task) = (meter.workers.get() as usize, profile.role == Role::Work("task"));
    let fills_cores = ratio(usage.spent.cpu, time.elapsed) >= 0.8 * cores as f64;
    let share = usage.spent.computing_share(time.working, is_task && time.is_kept());
    let waits_inline = !time.is_kept() && usage.pulls.waiting > usage.pulls.working;
    let computing = share.map(|share| (share >= 0.5 || fills_cores) && !waits_inline);

    let working = if time.is_kept() { time.working } else { usage.span() };
    let not_running = usage.running > 0.0 && usage.running < working / 2.0;
    let (scaled, at_most) = (profile.workers.0 < profile.workers.1, workers == profile.workers.1);
    let blocks_runtime = is_task && usage.spent.wall > time.working / 2.0;
    let idle = time.spare > time.working / 2.0;

    let state = match computing {
        Some(true) => " and is using the CPU",
        Some(false) => " and is mostly waiting",
        None => "",
    };
    let computing = computing == Some(true);
    let remedy = match profile.role {
        _ if not_running && profile.limited => {
            "raise its `limit`; more workers will not help".into()
        }
        _ if not_running && meter.retries.get() > 0 && !computing => {
            "shorten its `backoff`, or give it more workers".into()
        }
        Role::Work("sync") if computing => "make it a `thread` step with a worker a core".into(),
        Role::Work("sync") => "make it a `thread` or `task` step with many workers".into(),
        Role::Work(_)
            if workers < profile.workers.0
                || !time.is_kept() && profile.role != Role::Work("remote") =>
        {
            "run it without `serial()`".into()
        }
        Role::Work(_) if computing && cores_used >= 0.85 * cores as f64 => {
            "the cores are full, so make it cheaper".into()
        }
        Role::Work(_) if idle && profile.keyed => {
            "a few keys have most of its items, so spread them".into()
        }
        Role::Work(_) if computing && (workers >= cores || idle) => {
            "more workers will not help, so make it cheaper".into()
        }
        Role::Work(_) if blocks_runtime && !computing => {
            "it blocks the runtime, so make it a `thread` step".into()
        }
        Role::Work(_) if idle && time.held_up > time.starved => {
            "slow items fill it up, so raise its `maxsize`".into()
        }
        Role::Work(_) if idle => "it has workers to spare, so speed up its slowest items".into(),
        Role::Work(_) if scaled && at_most => "raise the top of its `autoscale` range".into(),
        Role::Work(_) if scaled => "`autoscale` is sizing it, so speed up what it does".into(),
        Role::Work(_) if computing => format!("give it {cores} workers, one for each core"),
        Role::Work(_) => "give it more workers, or `autoscale`".into(),
        _ => "move its work into a step that has workers".to_owned(),
    };
    format!("{} is the limit{state}: {remedy}.", quoted(&meter.name))
}
