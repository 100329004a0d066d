//! Random shapes, nested diamonds included, give what the same work on a `Vec` gives.

use fastrand::Rng;
use pipeln::{Limit, Step, concat, kind, prelude::*};

use crate::common::*;

/// A stage, what it must give, and whether `ordered()` would give it in that order.
struct Model {
    stage: Stage<u64>,
    items: Vec<u64>,
    linear: bool,
}

fn scramble(x: u64) -> u64 {
    x.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 9
}

fn spread(x: u64) -> Vec<u64> {
    (0..x % 3).map(|i| scramble(x + i)).collect()
}

fn sized<K: kind::Workers>(random: &mut Rng, step: Step<u64, u64, K>) -> Step<u64, u64, K> {
    let step = step.workers(random.usize(1..4));
    match random.u8(..8) {
        0 => step.maxsize(0),
        1 => step.maxsize(9),
        2 => step.key_by(|x| x % 5),
        3 => step.limit(&Limit::concurrent(2)),
        _ => step,
    }
}

/// Binds `$step` to a step of a random kind that does `spread` if `$flat`, and else `scramble`.
macro_rules! any_kind {
    ($random:expr, $flat:expr, |$step:ident| $body:expr) => {{
        macro_rules! with {
            ($many:expr, $one:expr) => {{
                let $step = sized($random, if $flat { $many } else { $one });
                $body
            }};
        }
        match $random.u8(..8) {
            0 => with!(process::flat_map(spread), process::map(scramble)),
            1..=3 => with!(thread::flat_map(spread), thread::map(scramble)),
            4 | 5 => with!(sync::flat_map(spread), sync::map(scramble)),
            _ => with!(
                task::flat_map(|x| futures::stream::iter(spread(x))),
                task::map(async |x| scramble(x))
            ),
        }
    }};
}

fn results(x: u64, flat: bool) -> Vec<u64> {
    if flat { spread(x) } else { vec![scramble(x)] }
}

impl Model {
    fn then<K>(self, step: Step<u64, u64, K>, same: impl FnOnce(Vec<u64>) -> Vec<u64>) -> Self {
        Self { stage: self.stage | step, items: same(self.items), linear: self.linear }
    }

    fn grow(self, random: &mut Rng, depth: u8) -> Self {
        (0..random.u8(1..4)).fold(self, |model, _| model.attach(random, depth))
    }

    fn attach(self, random: &mut Rng, depth: u8) -> Self {
        let (flat, also_flat, n) = (random.bool(), random.bool(), random.usize(1..200));
        match random.u8(..9) {
            0 => self.then(flow::batch(n) | flow::flatten(), |items| items),
            1 => {
                let both = any_kind!(random, flat, |a| {
                    any_kind!(random, also_flat, |b| flow::zip(a.clone(), b).boxed())
                });
                let pairs = |x| results(x, flat).into_iter().zip(results(x, also_flat));
                let join = |(a, b): (u64, u64)| a ^ (b >> 1);
                self.then(both | sync::map(join), |items| {
                    items.into_iter().flat_map(pairs).map(join).collect()
                })
            }
            2 if self.linear => {
                let step = flow::enumerate() | flow::take(n * 5) | sync::ordered();
                let join = |(index, x): (usize, u64)| x + index as u64;
                self.then(step | sync::map(join), |items| {
                    items.into_iter().enumerate().take(n * 5).map(join).collect()
                })
            }
            3 if depth == 0 => {
                let xor = |sum, x| sum ^ x;
                self.then(flow::fold(1, xor), |items| vec![items.into_iter().fold(1, xor)])
            }
            4 | 5 if depth < 2 => self.diamond(random, depth),
            _ => {
                let step = any_kind!(random, flat, |step| step.boxed());
                self.then(step, |items| items.into_iter().flat_map(|x| results(x, flat)).collect())
            }
        }
    }

    fn diamond(self, random: &mut Rng, depth: u8) -> Self {
        let Self { stage, items, linear } = self;
        let (stages, parts): ([_; 2], _) = match random.bool() {
            true => (stage.broadcast(), (items.clone(), items)),
            false => {
                (stage.route(|x| usize::from(x % 7 > 0)), items.iter().partition(|x| *x % 7 == 0))
            }
        };
        let branches = stages.into_iter().zip([parts.0, parts.1]).map(|(stage, items)| {
            let grown = Self { stage, items, linear }.grow(random, depth + 1);
            (grown.stage, grown.items)
        });
        let (stages, items): (Vec<_>, Vec<_>) = branches.unzip();
        Self { stage: concat(stages), items: items.concat(), linear: false }
    }
}

fn check(seed: u64) {
    let random = &mut Rng::with_seed(seed);
    let len = random.choice([0, 1, 30, 2_000]).unwrap();
    let stage = match random.bool() {
        true => pipeln::from_iter(0..len),
        false => futures::stream::iter(0..len).into_stage(),
    };
    let Model { stage, items, linear } =
        Model { stage, items: (0..len).collect(), linear: true }.grow(random, 0);
    let ordered = random.bool();
    let stage = if ordered { stage | sync::ordered() } else { stage };
    let stage = if random.u8(..5) == 0 { stage.serial() } else { stage };
    let got = if random.bool() { stage.wait() } else { stage.into_iter().collect() }.unwrap();
    assert!(
        if ordered && linear { got == items } else { sorted(got) == sorted(items) },
        "seed {seed}"
    );
}

#[test]
fn random_shapes_match_iterators() {
    for seed in 0..seeds(300) {
        let checked = std::panic::catch_unwind(|| watchdog(move || check(seed)));
        assert!(checked.is_ok(), "seed {seed}");
    }
}
