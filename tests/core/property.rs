//! Random pipelines give what the same chain of iterators gives.

use fastrand::Rng;
use pipeln::{Step, kind, prelude::*};

use crate::common::*;

fn scramble(x: u64) -> u64 {
    x.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 7
}

fn wanted(x: &u64) -> bool {
    !x.is_multiple_of(3)
}

fn spread(x: u64) -> Vec<u64> {
    (0..x % 4).map(|i| x + i).collect()
}

fn sized<K: kind::Workers>(
    random: &mut Rng,
    steps: [Step<u64, u64, K>; 3],
    verb: usize,
) -> Step<u64, u64> {
    let step = steps[verb].clone().workers(random.usize(1..5));
    match random.choice([0, 1, 7, 500, usize::MAX]).filter(|_| random.bool()) {
        Some(maxsize) => step.maxsize(maxsize).boxed(),
        None => step.boxed(),
    }
}

fn random_step(random: &mut Rng, verb: usize) -> Step<u64, u64> {
    match random.u8(..7) {
        0 => sized(
            random,
            [process::map(scramble), process::filter(wanted), process::flat_map(spread)],
            verb,
        ),
        1 | 2 => sized(
            random,
            [thread::map(scramble), thread::filter(wanted), thread::flat_map(spread)],
            verb,
        ),
        3 | 4 => {
            sized(random, [sync::map(scramble), sync::filter(wanted), sync::flat_map(spread)], verb)
        }
        _ => {
            let map = task::map(async |x: u64| {
                if x.is_multiple_of(50) {
                    tokio::task::yield_now().await;
                }
                scramble(x)
            });
            let flat_map = task::flat_map(|x| futures::stream::iter(spread(x)));
            sized(random, [map, task::filter(async |x| wanted(x)), flat_map], verb)
        }
    }
}

fn check(seed: u64) {
    let random = &mut Rng::with_seed(seed);
    let len = random.choice([0, 1, 5, 100, 3_000]).unwrap();
    let mut expected: Vec<u64> = (0..len).collect();
    let mut stage = match random.u8(..3) {
        0 => pipeln::from_iter(0..len),
        1 => pipeln::try_from_iter((0..len).map(Ok::<_, String>)),
        _ => futures::stream::iter(0..len).into_stage(),
    };
    for _ in 0..random.u8(1..6) {
        let verb = random.usize(..3);
        stage = stage | random_step(random, verb);
        expected = match verb {
            0 => expected.into_iter().map(scramble).collect(),
            1 => expected.into_iter().filter(wanted).collect(),
            _ => expected.into_iter().flat_map(spread).collect(),
        };
    }
    let ordered = random.bool();
    let stage = if ordered { stage | sync::ordered() } else { stage };
    let got = if random.bool() { stage.wait() } else { stage.into_iter().collect() }.unwrap();
    assert!(if ordered { got == expected } else { sorted(got) == sorted(expected) }, "seed {seed}");
}

#[test]
fn random_pipelines_match_iterators() {
    (0..seeds(200)).for_each(|seed| watchdog(move || check(seed)));
}
