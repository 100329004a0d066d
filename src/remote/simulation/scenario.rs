//! What a seed decides before a run begins.

use std::time::Duration;

use fastrand::Rng;

pub(super) const MAX_MESSAGE: usize = 600;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Faults {
    None,
    /// Lost messages, killed workers, broken connections and emptied stores.
    Losses,
    /// One item kills every worker that starts it.
    Poison,
}

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) size: usize,
    pub(super) results: u64,
    /// The time for each result, and for the end.
    pub(super) step: Duration,
    pub(super) kills: bool,
    /// The pipeline withdraws it once it has this many results.
    pub(super) withdrawn_after: Option<u64>,
}

pub(super) struct Scenario {
    pub(super) plans: Vec<Plan>,
    pub(super) in_flight: usize,
    /// For each machine, how many items it runs at once, and whether it is of the first release.
    pub(super) machines: Vec<(usize, bool)>,
    pub(super) lease: Duration,
    pub(super) latency: Duration,
    /// The bytes that the broker can store, which it does not tell.
    pub(super) capacity: usize,
    pub(super) max_batch: usize,
    /// The share of messages that is lost, and for how long anything goes wrong.
    pub(super) loss: f64,
    pub(super) faulty_for: Duration,
}

impl Scenario {
    pub(super) fn new(rng: &mut Rng, faults: Faults) -> Self {
        let micros = Duration::from_micros;
        let (slow, large) = (pick(rng, [0.0, 0.02, 0.5]), pick(rng, [0.0, 0.0, 0.3]));
        let plan = |rng: &mut Rng| Plan {
            size: if rng.f64() < large { rng.usize(MAX_MESSAGE..3 * MAX_MESSAGE) } else { 8 },
            results: pick(rng, [1, 1, 1, 0, 4]),
            step: if rng.f64() < slow {
                micros(rng.u64(..1_500_000))
            } else {
                micros(rng.u64(..20))
            },
            kills: false,
            withdrawn_after: (faults != Faults::Poison && rng.u8(..20) == 0).then(|| rng.u64(..3)),
        };
        let mut plans = Vec::from_iter((0..rng.usize(1..200)).map(|_| plan(rng)));
        if faults == Faults::Poison {
            let index = rng.usize(..plans.len());
            plans[index].kills = true;
        }
        let machine = |rng: &mut Rng| (pick(rng, [1, 2, 8]), rng.u8(..8) == 0);
        let lossy = faults == Faults::Losses;
        Self {
            plans,
            in_flight: pick(rng, [1, 4, 32, 100]),
            machines: Vec::from_iter((0..rng.usize(1..=3)).map(|_| machine(rng))),
            lease: Duration::from_secs(pick(rng, [1, 8])),
            latency: micros(pick(rng, [50, 2000, 20_000])),
            capacity: if lossy { pick(rng, [usize::MAX, 5000]) } else { usize::MAX },
            max_batch: pick(rng, [usize::MAX, 3]),
            loss: if lossy { pick(rng, [0.0, 0.01, 0.1]) } else { 0.0 },
            faulty_for: Duration::from_secs(if lossy { rng.u64(1..60) } else { 0 }),
        }
    }
}

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
