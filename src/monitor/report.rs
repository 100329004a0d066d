//! [`Report`] and [`StepReport`]: the meters' figures at one moment.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::bottleneck::{self, Cause, Diagnosis};
use super::text::ratio;
use super::transit::Transit;
use crate::engine::{Meter, Role, Usage};

/// A pipeline's statistics at one moment, from [`Monitor::report`](crate::Monitor::report).
///
/// It prints as a table of at most 100 columns that ends with [advice](Self::advice). Serialized,
/// it has a field for each method, with times in seconds and the latency at a few quantiles.
///
/// ```
/// use pipeln::prelude::*;
///
/// let stage = (0..100) | thread::map(|x: u32| x * 2).name("double") | flow::batch(10);
/// let monitor = stage.monitor();
/// stage.wait()?;
///
/// let report = monitor.report();
/// assert_eq!(report.done(), 100);
/// println!("{report}");
/// assert_eq!(serde_json::to_value(&report)?["steps"][1]["items_out"], 10);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Report {
    /// Sources have the figures of a step, but only the table shows them.
    pub(super) sources: Vec<StepReport>,
    steps: Vec<StepReport>,
    /// The share of the time that the pipeline waited for its reader.
    pub(super) reader: Option<f64>,
    done: u64,
    total: Option<u64>,
    elapsed: Duration,
    throughput: f64,
    pub(super) latency: Latency,
    bottleneck: Option<usize>,
    advice: String,
}

impl Report {
    pub(super) fn new(transit: &Transit) -> Self {
        let (graph, now) = (&transit.graph, Instant::now());
        let usages: Vec<_> = graph.nodes.iter().map(|node| node.meter.usage(now)).collect();
        let seen = usages.iter().filter_map(|usage| usage.seen);
        let seen = seen.reduce(|all, (first, last)| (all.0.min(first), all.1.max(last)));
        let elapsed = seen.map_or(Duration::ZERO, |(first, last)| last - first);
        let (done, times) = transit.read(seen.map(|(_, last)| last));

        let seconds = elapsed.as_secs_f64();
        let Diagnosis { cause, advice } = bottleneck::diagnose(graph, &usages, seconds);
        let (mut sources, mut steps, mut bottleneck) = (Vec::new(), Vec::new(), None);
        for (index, (node, usage)) in graph.nodes.iter().zip(&usages).enumerate() {
            if cause == Some(Cause::Step(index)) {
                bottleneck = Some(steps.len());
            }
            let list =
                if node.meter.profile.role == Role::Source { &mut sources } else { &mut steps };
            list.push(StepReport::new(&node.meter, usage, seconds));
        }
        let pulls = usages[usages.len() - 1].pulls;
        Self {
            sources,
            steps,
            reader: (pulls.total() > 0.0).then(|| pulls.held_up / pulls.total()),
            done,
            total: graph.total(),
            elapsed,
            throughput: ratio(done.saturating_sub(transit.done_before) as f64, seconds),
            latency: Latency(times),
            bottleneck,
            advice,
        }
    }

    /// Every step, of any kind or shape, each after those that feed it. A source is no step.
    pub fn steps(&self) -> &[StepReport] {
        &self.steps
    }

    /// The step that limits the pipeline: the one with the least time to spare, which need not
    /// be the one that takes longest for an item.
    ///
    /// `None` if the limit is the source or the reader, or if nothing has run.
    pub fn bottleneck(&self) -> Option<&StepReport> {
        self.bottleneck.map(|index| &self.steps[index])
    }

    /// One sentence for people: what limits the pipeline, and what to change. Its wording may
    /// change between versions.
    pub fn advice(&self) -> &str {
        &self.advice
    }

    /// How many source items are finished, as [`on_progress`](crate::Stage::on_progress) counts.
    pub fn done(&self) -> u64 {
        self.done
    }

    /// The source's exact size, if it has one.
    pub fn total(&self) -> Option<u64> {
        self.total
    }

    /// How long the pipeline has run while it was watched. It stands still after the end.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Source items finished a second.
    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// The time from an item's leaving the source until it is finished, queues included, for a
    /// quantile from 0 to 1. Zero if no item is finished.
    ///
    /// It is sampled, and takes items to finish in the order in which they came. Where they
    /// overtake each other, the true spread is wider.
    pub fn latency(&self, quantile: f64) -> Duration {
        self.latency.at(quantile)
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Report", 8)?;
        fields.serialize_field("done", &self.done)?;
        fields.serialize_field("total", &self.total)?;
        fields.serialize_field("elapsed", &self.elapsed.as_secs_f64())?;
        fields.serialize_field("throughput", &self.throughput)?;
        fields.serialize_field("latency", &self.latency)?;
        fields.serialize_field("steps", &self.steps)?;
        fields.serialize_field("bottleneck", &self.bottleneck().map(StepReport::name))?;
        fields.serialize_field("advice", &self.advice)?;
        fields.end()
    }
}

/// One step's part of a [`Report`].
///
/// Counts are exact. The three shares of time add up to 1 once the step has run.
///
/// ```
/// use pipeln::prelude::*;
///
/// let stage = ["1", "x", "3"] | thread::try_map(|s: &str| s.parse::<u8>()).retry(1).skip_errors();
/// let monitor = stage.monitor();
/// stage.wait()?;
///
/// let report = monitor.report();
/// let parse = &report.steps()[0];
/// assert_eq!((parse.items_in(), parse.items_out(), parse.errors(), parse.retries()), (3, 2, 1, 1));
/// assert!(parse.latency(0.5) <= parse.latency(0.99));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, Serialize)]
pub struct StepReport {
    name: String,
    kind: String,
    workers: usize,
    items_in: u64,
    items_out: u64,
    errors: u64,
    retries: u64,
    restarts: u64,
    throughput: f64,
    pub(super) latency: Latency,
    fullness: Option<f64>,
    working: f64,
    starved: f64,
    held_up: f64,
    #[serde(skip)]
    pub(super) role: Role,
}

impl StepReport {
    fn new(meter: &Meter, usage: &Usage, elapsed: f64) -> Self {
        let Usage { workers, pulls, .. } = usage;
        let [working, starved, held_up] = if workers.is_kept() {
            [workers.working, workers.starved, workers.held_up]
        } else if pulls.is_kept() {
            [pulls.working + pulls.waiting, pulls.starved, pulls.held_up]
        } else if usage.running > 0.0 {
            // Watched late, it cannot tell which of its neighbours it waits for.
            let idle = (elapsed - usage.running).max(0.0) / 2.0;
            [usage.running, idle, idle]
        } else {
            [0.0; 3]
        };
        let (total, finished) = (working + starved + held_up, meter.finished.get());
        Self {
            name: meter.name.to_string(),
            kind: meter.profile.label.clone(),
            workers: meter.workers.get() as usize,
            items_out: meter.items_out.get(),
            items_in: meter.items_in.get(),
            errors: meter.errors.get(),
            retries: meter.retries.get(),
            restarts: meter.restarts.get(),
            throughput: ratio(finished.saturating_sub(usage.finished_before) as f64, elapsed),
            latency: Latency(meter.latency()),
            fullness: workers.is_kept().then(|| ratio(workers.fullness, workers.elapsed)),
            working: ratio(working, total),
            starved: ratio(starved, total),
            held_up: ratio(held_up, total),
            role: meter.profile.role,
        }
    }

    /// The name that was given to the step, or else its kind, verb and position.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its kind and verb, as in `thread::map` or `flow::batch`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// How many items may run at once; with `autoscale`, the latest count.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// The items that it has taken, including those that are waiting or running.
    pub fn items_in(&self) -> u64 {
        self.items_in
    }

    /// The results that it has made, including those that are unread.
    pub fn items_out(&self) -> u64 {
        self.items_out
    }

    /// The items that failed for good: those that were dropped, and one that stopped the run.
    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// The attempts after an item's first.
    pub fn retries(&self) -> u64 {
        self.retries
    }

    /// The workers that were replaced: after a crash, a timeout or `recycle_after`.
    pub fn restarts(&self) -> u64 {
        self.restarts
    }

    /// Items finished a second, over the pipeline's whole time.
    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// An item's running time, without any time in queues, for a quantile from 0 to 1; others
    /// count as the nearer of the two. Zero if no item has run.
    ///
    /// It is precise to 1%. Each attempt counts. Of items under 20 µs, a random sample is timed.
    pub fn latency(&self, quantile: f64) -> Duration {
        self.latency.at(quantile)
    }

    /// The mean share of its bound that the step held, from 0 to 1. `None` for a step without a
    /// queue, such as a `sync` one.
    pub fn fullness(&self) -> Option<f64> {
        self.fullness
    }

    /// The share of its workers' time in which they had an item, from 0 to 1. That includes
    /// waits for a `limit` and before a retry.
    pub fn working(&self) -> f64 {
        self.working
    }

    /// The share of its workers' time in which they had no input.
    pub fn starved(&self) -> f64 {
        self.starved
    }

    /// The share of its workers' time in which there was no room for more results.
    pub fn held_up(&self) -> f64 {
        self.held_up
    }
}

/// Times in nanoseconds, if there are any.
#[derive(Clone)]
pub(super) struct Latency(Option<Histogram<u64>>);

impl Latency {
    const SHOWN: [(&str, f64); 5] =
        [("min", 0.0), ("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("max", 1.0)];

    pub(super) fn get(&self, quantile: f64) -> Option<Duration> {
        let quantile = if quantile > 0.0 { quantile.min(1.0) } else { f64::MIN_POSITIVE };
        self.0.as_ref().map(|times| Duration::from_nanos(times.value_at_quantile(quantile)))
    }

    fn at(&self, quantile: f64) -> Duration {
        self.get(quantile).unwrap_or_default()
    }
}

impl Serialize for Latency {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Latency", Self::SHOWN.len())?;
        for (name, quantile) in Self::SHOWN {
            fields.serialize_field(name, &self.at(quantile).as_secs_f64())?;
        }
        fields.end()
    }
}

impl std::fmt::Debug for Latency {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_map()
            .entries(Self::SHOWN.map(|(name, quantile)| (name, self.at(quantile))))
            .finish()
    }
}
