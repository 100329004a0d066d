//! What each source and step counts about itself, and how they are joined.
//!
//! Counts are always kept, a chunk at a time. Whatever needs a clock is kept only while watched.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::cpu::{self, Spent, Stretch};
use super::{Occupancy, Throttle, Usage};
use crate::Error;

/// A count in two parts: the node's own, and what [went around it](Self::add_aside).
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64, AtomicU64);

impl Counter {
    pub(crate) fn get(&self) -> u64 {
        // In this order, so that nothing is seen taken back before it is seen added.
        self.1.load(Acquire).wrapping_add(self.own())
    }

    /// The node's own part, which never goes down.
    pub(crate) fn own(&self) -> u64 {
        self.0.load(Acquire)
    }

    pub(crate) fn set(&self, value: usize) {
        self.0.store(value as u64, Release);
    }

    /// Adds without a locked instruction, for a counter that has one writer at a time.
    #[inline]
    pub(crate) fn add(&self, n: usize) {
        self.0.store(self.0.load(Relaxed).wrapping_add(n as u64), Release);
    }

    /// Adds from any thread, even while another is in [`add`](Self::add).
    pub(crate) fn add_aside(&self, n: usize) {
        self.1.fetch_add(n as u64, Release);
    }

    /// Takes off `n` that were counted and have come to nothing.
    #[cfg(feature = "checkpoint")]
    pub(crate) fn take_back(&self, n: usize) {
        self.1.fetch_sub(n as u64, Release);
    }

    /// Adds from any thread, and gives the sum.
    pub(crate) fn add_shared(&self, n: u64) -> u64 {
        self.0.fetch_add(n, Relaxed).wrapping_add(n)
    }
}

/// What sort of node of the pipeline a meter stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Has no inputs.
    Source,
    /// Runs the user's function: `process`, `thread`, `task`, `sync` or `remote`.
    Work(&'static str),
    /// Reshapes one input.
    Flow,
    /// Gives the items of all its inputs.
    Concat,
    /// Matches the results of its inputs, each the end of a chain. The chains share their input,
    /// which is `depth` first inputs behind the first of them.
    Zip { depth: usize },
    /// Feeds a chain, whose end is `depth` nodes further on and feeds it in turn.
    Recurse { depth: usize },
    /// One branch of a `broadcast`. Its input is shared with the other branches.
    Broadcast,
    /// One branch of a `route`. Its input is shared with the other branches.
    Route,
}

/// How results relate to items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Yield {
    /// An item gives one result or none.
    One,
    /// An item gives any number, or several items give one.
    Many,
    /// Results come only after the last item: a fold.
    Last,
}

/// What is known of a node before it runs.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    /// Kind and verb, as in `thread::map`.
    pub(crate) label: String,
    pub(crate) role: Role,
    pub(crate) yields: Yield,
    /// The fewest and the most workers; they differ with `autoscale`.
    pub(crate) workers: (usize, usize),
    /// A source's exact size.
    pub(crate) total: Option<u64>,
    /// The step has a `key_by`, or a `limit`. Either can keep more workers from helping.
    pub(crate) keyed: bool,
    pub(crate) limited: bool,
}

impl Profile {
    pub(crate) fn new(label: impl Into<String>, role: Role, yields: Yield) -> Self {
        let label = label.into();
        Self { label, role, yields, workers: (1, 1), total: None, keyed: false, limited: false }
    }

    pub(crate) fn work(kind: &'static str, verb: &str, flat: bool) -> Self {
        let yields = if flat { Yield::Many } else { Yield::One };
        Self::new(format!("{kind}::{verb}"), Role::Work(kind), yields)
    }
}

/// Hears whenever a watched node may have moved on. It must not use the node's [`Usage`].
pub(crate) trait Observer: Send + Sync {
    fn moved(&self, now: Instant);
}

#[derive(Default)]
struct Books {
    usage: Usage,
    /// Items' running times, in nanoseconds.
    latency: Option<Histogram<u64>>,
    observers: Vec<Weak<dyn Observer>>,
}

impl Books {
    fn moved(&mut self, now: Instant) {
        self.usage.touch(now);
        self.observers.iter().filter_map(Weak::upgrade).for_each(|observer| observer.moved(now));
    }
}

/// One node of the pipeline's graph.
pub(crate) struct Meter {
    pub(crate) name: Arc<str>,
    pub(crate) profile: Profile,
    pub(crate) inputs: Vec<Arc<Meter>>,
    /// How many steps lie between the furthest source and here, this one included.
    pub(crate) position: usize,
    /// Items taken from upstream.
    pub(crate) items_in: Counter,
    /// Items that are done or dropped.
    pub(crate) finished: Counter,
    /// Results made, whether or not they have been pulled.
    pub(crate) items_out: Counter,
    /// Items that failed for good.
    pub(crate) errors: Counter,
    pub(crate) retries: Counter,
    pub(crate) restarts: Counter,
    pub(crate) workers: Counter,
    /// Results that have been distributed to branches.
    pub(crate) distributed: Counter,
    /// The node has had enough, and will take no more of its input.
    left: AtomicBool,
    watched: AtomicBool,
    examinations: Throttle,
    books: Mutex<Books>,
}

impl Meter {
    /// The position of a step that follows `inputs`.
    pub(crate) fn position_after(inputs: &[Arc<Self>]) -> usize {
        inputs.iter().map(|input| input.position + 1).max().unwrap_or(0)
    }

    /// Without a `name`, the node is named by its label and position.
    pub(crate) fn new(
        name: Option<Arc<str>>,
        profile: Profile,
        inputs: Vec<Arc<Self>>,
    ) -> Arc<Self> {
        let position = Self::position_after(&inputs);
        let name = name.unwrap_or_else(|| match profile.role {
            Role::Source => profile.label.as_str().into(),
            _ => format!("{}#{position}", profile.label).into(),
        });
        let meter = Self {
            name,
            position,
            watched: AtomicBool::new(false),
            inputs,
            items_in: Counter::default(),
            finished: Counter::default(),
            items_out: Counter::default(),
            errors: Counter::default(),
            retries: Counter::default(),
            restarts: Counter::default(),
            workers: Counter((profile.workers.0 as u64).into(), 0.into()),
            profile,
            distributed: Counter::default(),
            left: AtomicBool::new(false),
            examinations: cpu::examinations(),
            books: Mutex::default(),
        };
        Arc::new(meter)
    }

    /// The node's first input, that one's, and so on to a source.
    pub(crate) fn first_inputs(&self) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(self.inputs.first(), |meter| meter.inputs.first())
    }

    /// Says in `error` that it happened here.
    pub(crate) fn blame(&self, error: Error) -> Error {
        match self.profile.role {
            Role::Source => error.at("the source"),
            _ => error.in_step(&self.name),
        }
    }

    /// Counts a chunk of a node that finishes each item as it takes it.
    #[inline]
    pub(crate) fn count(&self, items: usize, results: usize) {
        self.items_in.add(items);
        self.items_out.add(results);
        self.finished.add(items);
    }

    pub(crate) fn leave(&self) {
        self.left.store(true, Release);
    }

    pub(crate) fn has_left(&self) -> bool {
        self.left.load(Acquire)
    }

    /// Turns the clocks on, for good.
    pub(crate) fn watch(&self) {
        let mut books = self.lock();
        if !self.watched.swap(true, Relaxed) {
            books.usage.finished_before = self.finished.get();
        }
    }

    #[inline]
    pub(crate) fn is_watched(&self) -> bool {
        self.watched.load(Relaxed)
    }

    pub(crate) fn observe(&self, observer: Weak<dyn Observer>) {
        let observers = &mut self.lock().observers;
        observers.retain(|observer| observer.strong_count() > 0);
        observers.push(observer);
    }

    fn lock(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes an entry in the books that says nothing of the counts.
    pub(in crate::engine) fn note<R>(&self, entry: impl FnOnce(&mut Usage) -> R) -> R {
        entry(&mut self.lock().usage)
    }

    /// Makes an entry in the books after the counts may have changed.
    pub(in crate::engine) fn note_move(&self, now: Instant, entry: impl FnOnce(&mut Usage)) {
        let mut books = self.lock();
        entry(&mut books.usage);
        books.moved(now);
    }

    /// Says what the workers do from `now` on. The default means that the step has ended.
    pub(crate) fn occupy(&self, now: Instant, occupancy: Occupancy) {
        let mut books = self.lock();
        if books.usage.workers.change(now, occupancy) {
            books.moved(now);
        }
    }

    /// Whether a stretch that starts `now` should be examined.
    pub(in crate::engine) fn examines(&self, now: Instant) -> bool {
        self.examinations.allows(now)
    }

    /// Starts on a stretch of a worker's time, if the step is watched.
    #[inline]
    pub(crate) fn stretch(&self) -> Option<Stretch> {
        self.is_watched().then(|| Stretch::start(self.examines(Instant::now())))?
    }

    pub(crate) fn add_cpu(&self, spent: Spent) {
        self.lock().usage.spent += spent;
    }

    /// One thread has run the items of all these steps, and each has counted it as working for
    /// the whole `time`. Leaves each its share, by what an item takes there.
    pub(crate) fn share_time(steps: &[(Arc<Self>, f64)], time: Duration, spent: Spent) {
        let all = steps.iter().map(|(_, each)| each).sum::<f64>().max(f64::MIN_POSITIVE);
        let longest = steps.iter().map(|(_, each)| *each).fold(0.0, f64::max);
        for (meter, each) in steps {
            let usage = &mut meter.lock().usage;
            usage.spent += spent * (each / all);
            usage.workers.give_back(time.as_secs_f64() * (1.0 - each / all), *each == longest);
        }
    }

    /// Records running times, each with the number of items that it stands for.
    pub(crate) fn add_samples(&self, samples: impl Iterator<Item = (Duration, u32)>) {
        let Books { usage, latency, .. } = &mut *self.lock();
        for (time, weight) in samples {
            record(latency, time, weight.into());
            usage.running += time.as_secs_f64() * f64::from(weight);
        }
    }

    /// Says that the counts have changed, for a node whose time nothing else is keeping.
    pub(crate) fn moved(&self) {
        let mut books = self.lock();
        if !books.usage.pulls.is_kept() {
            books.moved(Instant::now());
        }
    }

    /// The measurements up to `now`.
    pub(crate) fn usage(&self, now: Instant) -> Usage {
        let usage = self.lock().usage;
        usage.up_to(now, self.has_work())
    }

    /// Whether the node itself, and not its input, is what a caller would be waiting for.
    pub(in crate::engine) fn has_work(&self) -> bool {
        match self.profile.role {
            Role::Source => true,
            Role::Work(_) => self.finished.get() < self.items_in.get(),
            _ => false,
        }
    }

    /// Items' running times, in nanoseconds.
    pub(crate) fn latency(&self) -> Option<Histogram<u64>> {
        self.lock().latency.clone()
    }
}

/// Adds `count` times to a histogram of nanoseconds.
pub(crate) fn record(histogram: &mut Option<Histogram<u64>>, time: Duration, count: u64) {
    let new = || Histogram::new(2).expect("two digits are a valid precision");
    // A histogram that resizes itself takes any value up to half of the range.
    let _ = histogram.get_or_insert_with(new).record_n(time.as_nanos().min(1 << 62) as u64, count);
}

impl Drop for Meter {
    /// Unlinks a long chain in a loop, where the default would recurse.
    fn drop(&mut self) {
        let mut inputs = std::mem::take(&mut self.inputs);
        while let Some(input) = inputs.pop() {
            if let Some(mut input) = Arc::into_inner(input) {
                inputs.append(&mut input.inputs);
            }
        }
    }
}
