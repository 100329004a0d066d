//! What a seed makes of a run: the options, the items, the reader and the machine.

use std::time::Duration;

use fastrand::Rng;

use crate::engine::scheduler::{Config, KindConfig, Routing};

pub(super) fn micros(n: u64) -> Duration {
    Duration::from_micros(n)
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Item {
    /// When upstream has it.
    pub(super) arrives: Duration,
    /// Its time or, in a `flat_map`, that of each result and of its end.
    pub(super) cost: Duration,
    /// None, if it is filtered out or fails and is skipped.
    pub(super) results: usize,
    pub(super) key: u64,
    /// What each of its results owns.
    pub(super) bytes: usize,
    /// It fails, and stops the pipeline.
    pub(super) fatal: bool,
    /// The reader pauses for this long after each of its results.
    pub(super) reading: Duration,
    /// The reader cancels it after its first result.
    pub(super) cancelled: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) config: Config,
    pub(super) items: Vec<Item>,
    /// How many results the reader has room for, and would read ahead.
    pub(super) want: usize,
    pub(super) spare: usize,
    /// The most that a wake-up or a timer is late, and that a pull or an `on_done` takes.
    pub(super) wake_up: Duration,
    pub(super) pull: Duration,
    /// How long the pool's lock is held: for a visit, and for each item that it moves.
    pub(super) lock: (Duration, Duration),
    /// Under `limit_by`.
    pub(super) permits_per_key: usize,
    /// How many workers of the step before borrow places, and whether this step's do so too.
    pub(super) borrowers: usize,
    pub(super) joined: bool,
    /// When `autoscale` asks for how many workers.
    pub(super) resizes: Vec<(Duration, usize)>,
}

impl Case {
    /// `thread` workers with default options, a core each, and a reader that keeps up.
    pub(super) fn plain(workers: usize, items: Vec<Item>) -> Self {
        let config = Config {
            kind: KindConfig::threads(workers, false, false),
            workers,
            max_workers: workers,
            maxsize: None,
            ordered: false,
            traced: false,
            routing: Routing::Oldest,
            pulls_batches: false,
            item_bytes: 8,
            result_bytes: 8,
        };
        Self {
            config,
            items,
            want: 1,
            spare: 2047,
            wake_up: micros(50),
            pull: Duration::ZERO,
            lock: Default::default(),
            permits_per_key: 1,
            borrowers: 0,
            joined: false,
            resizes: Vec::new(),
        }
    }

    pub(super) fn random(rng: &mut Rng) -> Self {
        let workers = pick(rng, [1, 1, 2, 2, 3, 4, 8, 17, 64]);
        let mut case = Self::plain(workers, Vec::new());
        let config = &mut case.config;
        let flat = one_in(rng, 3);
        config.kind = KindConfig::threads(pick(rng, [1, 2, 2, 3, 8, 64]), flat, false);
        (config.ordered, config.traced) = (rng.bool(), one_in(rng, 4));
        config.maxsize = pick(rng, [None, None, None, Some(0), Some(1), Some(7), Some(500)]);
        config.routing = match rng.u8(..6) {
            0 => Routing::ToWorker,
            1 if !(flat && config.ordered) => Routing::ByPermit,
            _ => Routing::Oldest,
        };
        match rng.u8(..4) {
            // As `process` does.
            0 => {
                config.kind.reclaimable = false;
                config.kind.unbatched = config.routing == Routing::ByPermit;
                (config.kind.batch_time, config.kind.longest_delay) =
                    (micros(2_000), micros(5_000));
            }
            // As `task` does.
            1 => {
                (config.kind.lazy, config.kind.computing_below) = (true, micros(1_000));
                config.kind.multiplexed =
                    !flat && config.routing != Routing::ToWorker && rng.bool();
                config.kind.unbatched = one_in(rng, 5);
            }
            _ => {}
        }
        if config.routing != Routing::ToWorker && one_in(rng, 6) {
            config.max_workers += rng.usize(1..20);
            let range = workers..=config.max_workers;
            case.resizes =
                (0..4).map(|_| (micros(rng.u64(..30_000)), rng.usize(range.clone()))).collect();
        }
        (case.want, case.spare) = pick(rng, [(1, 0), (1, 2047), (3, 5), (4096, 0)]);
        (case.wake_up, case.pull) =
            (micros(pick(rng, [0, 20, 300])), micros(pick(rng, [0, 2, 400])));
        case.permits_per_key = rng.usize(1..3);
        case.items = items(rng, flat, case.config.traced);
        if one_in(rng, 5) {
            case.join(rng);
        }
        case.config.pulls_batches = one_in(rng, 4);
        case
    }

    /// Makes it a plain `thread` step among others, with enough cheap items to be joined to them.
    fn join(&mut self, rng: &mut Rng) {
        let (workers, ordered) = (pick(rng, [2, 2, 3, 8]), self.config.ordered);
        self.config = Config { ordered, ..Self::plain(workers, Vec::new()).config };
        self.config.kind.cores = rng.usize(1..=workers);
        (self.borrowers, self.joined) = (rng.usize(..=workers), rng.bool());
        (self.items, self.resizes) = (items(rng, false, false), Vec::new());
        let cheap = Item {
            cost: Duration::from_nanos(pick(rng, [10, 900])),
            results: 1,
            ..Item::default()
        };
        self.items.splice(..0, vec![cheap; rng.usize(..400)]);
    }
}

/// Stretches of alike items, each arriving in a burst or a trickle, some after a long lull.
fn items(rng: &mut Rng, flat: bool, traced: bool) -> Vec<Item> {
    let (mut items, mut arrives, keys) = (Vec::new(), Duration::ZERO, pick(rng, [1, 3, 50]));
    for _ in 0..rng.usize(..5) {
        arrives += micros(pick(rng, [0, 0, 3_000, 20_000, 5_000_000]));
        let cost = Duration::from_nanos(pick(rng, [10, 10, 900, 30_000, 3_000_000]));
        let (gap, reading) =
            (micros(pick(rng, [0, 0, 0, 5, 3_000])), micros(pick(rng, [0, 0, 1, 2_000])));
        let (most, bytes) =
            (if flat { pick(rng, [1, 3, 30]) } else { 1 }, pick(rng, [0, 100, 4 << 20]));
        let count = pick(rng, [1, 4, 20, 20, 100, if cost < micros(1) && !flat { 900 } else { 8 }]);
        for _ in 0..rng.usize(1..=count) {
            arrives += gap;
            items.push(Item {
                arrives,
                cost: if one_in(rng, 60) { micros(rng.u64(..200_000)) } else { cost },
                results: if one_in(rng, 8) { 0 } else { rng.usize(1..=most) },
                key: rng.u64(..keys),
                bytes,
                fatal: one_in(rng, 2_000),
                reading: if one_in(rng, 200) { micros(100_000) } else { reading },
                cancelled: flat && traced && one_in(rng, 5),
            });
        }
    }
    items
}

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

fn one_in(rng: &mut Rng, n: u32) -> bool {
    rng.u32(..n) == 0
}
