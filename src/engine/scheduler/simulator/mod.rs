//! Drives the scheduler with a virtual clock, and checks it after every event.
//!
//! `cargo test --lib simul` runs a few seconds' worth. `PIPELN_SIM_RUNS` and `PIPELN_SIM_SEED` set
//! the count and the first seed. Locks are not modelled, except for their time: loom covers them.

mod actors;
mod case;
mod checks;
mod ends;
mod loans;
mod world;

use std::time::Duration;

use fastrand::Rng;

use super::Routing;
use crate::seeds;
use case::{Case, Item, micros};
use world::{Event, World};

/// Gives the world at the end, and the time at which the reader was done.
fn simulate(case: Case, rng: Rng) -> (World, Duration) {
    let mut events_left = 50_000 + 500 * case.items.len();
    let (mut world, mut ticks) = (World::new(case, rng), 0);
    while let Some(event) = world.next_event() {
        ticks = if event == Event::Tick { ticks + 1 } else { 0 };
        world.handle(event);
        world.check(ticks);
        events_left = events_left.checked_sub(1).expect("hang: events go on for ever");
    }
    let time = world.check_end();
    (world, time)
}

fn items(count: usize, cost: impl Fn(usize) -> Duration) -> Vec<Item> {
    (0..count).map(|n| Item { cost: cost(n), results: 1, ..Item::default() }).collect()
}

/// The throughput as a share of that of workers that never wait.
fn efficiency(case: Case) -> (World, f64) {
    let work: Duration = case.items.iter().map(|item| item.cost).sum();
    let ideal = work.as_secs_f64() / case.config.workers as f64;
    let (world, time) = simulate(case, Rng::with_seed(0));
    (world, ideal / time.as_secs_f64())
}

#[test]
fn random_pools_keep_every_invariant() {
    seeds::for_each(3_000, |seed| {
        let mut rng = Rng::with_seed(seed);
        simulate(Case::random(&mut rng), rng);
    });
}

#[test]
fn order_costs_little_behind_stragglers() {
    for (workers, multiplexed) in [(8, false), (64, false), (64, true)] {
        let cost = |n| micros(if n % 50 == 7 { 100_000 } else { 2_000 });
        let mut case = Case::plain(workers, items(workers * 400, cost));
        let kind = &mut case.config.kind;
        (kind.cores, kind.lazy, kind.multiplexed, case.config.ordered) =
            (2, multiplexed, multiplexed, true);
        let (_, share) = efficiency(case);
        assert!(share > 0.88, "{workers} workers: {share}");
    }
}

#[test]
fn large_results_behind_stragglers_stay_within_memory() {
    for (workers, bytes) in [(2, 4 << 20), (8, 4 << 20), (8, 300_000)] {
        let cost = |n| micros(if n % 3_000 == 100 { 2_500_000 } else { 1_000 });
        let mut case = Case::plain(workers, items(12_000, cost));
        case.items.iter_mut().for_each(|item| item.bytes = bytes);
        case.config.ordered = true;
        let (world, _) = efficiency(case);
        assert!(world.resident < 128 << 20, "{workers} workers: {} MiB", world.resident >> 20);
    }
}

#[test]
fn few_results_wait_for_a_slow_reader_once_they_have_shown_to_be_large() {
    // Windows of 18 and 11, which are refilled once a quarter is free.
    for (bytes, expected) in [(100, 13..=18), (4 << 20, 8..=11)] {
        let mut case =
            Case::plain(8, items(2_000, |n| micros(if n == 20 { 50_000 } else { 1_000 })));
        case.items.iter_mut().for_each(|item| (item.bytes, item.reading) = (bytes, micros(10_000)));
        case.items[..20].iter_mut().for_each(|item| item.reading = Duration::ZERO);
        (case.config.ordered, case.items[1_900].fatal) = (true, true);
        let (world, _) = simulate(case, Rng::with_seed(0));
        assert!(
            expected.contains(&(world.bytes / bytes)),
            "{} of {bytes} bytes",
            world.bytes / bytes
        );
    }
}

#[test]
fn a_deep_window_does_not_fill_with_items_that_have_turned_large() {
    // The items turn at different points between two turnovers of the window.
    for small in (100_000..112_000).step_by(2_000) {
        let mut case = Case::plain(2, items(small, |_| micros(1)));
        let (cost, bytes, reading) = (micros(1_000), 4 << 20, micros(10_000));
        case.items.extend([Item { cost, bytes, reading, results: 1, ..Item::default() }; 100]);
        let (world, _) = efficiency(case);
        assert!(world.resident < 64 << 20, "after {small}: {} MiB", world.resident >> 20);
    }
}

#[test]
fn other_keys_pass_one_that_waits() {
    let cost = |n| micros(if n == 0 { 10_000_000 } else { 100 });
    let mut case = Case::plain(2, items(10_000, cost));
    case.items
        .iter_mut()
        .enumerate()
        .for_each(|(n, item)| item.key = if n < 9_000 { 0 } else { 1 });
    case.config.routing = Routing::ByPermit;
    // The run ends with the slow item.
    case.items[0].fatal = true;
    let (world, _) = simulate(case, Rng::with_seed(0));
    assert!(world.items.iter().enumerate().all(|(n, item)| item.read == usize::from(n >= 9_000)));
}

#[test]
fn with_no_limit_on_workers_all_items_run_at_once() {
    let hour = Duration::from_secs(3_600);
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let mut case = Case::plain(usize::MAX, items(2_000, |_| hour));
        let kind = &mut case.config.kind;
        (kind.cores, kind.lazy, kind.multiplexed) = (rng.usize(2..=8), true, seed % 8 > 0);
        (case.config.ordered, case.pull) = (rng.bool(), micros(rng.u64(..50)));
        let (_, time) = simulate(case, rng);
        assert!(time < 2 * hour, "seed {seed}: some items waited for the others to end");
    }
}

#[test]
fn cheap_items_come_with_loans_and_slow_ones_do_not() {
    for (cost, ordered) in [(1, false), (1, true), (100, false)] {
        let mut case = Case::plain(2, items(20_000, |_| micros(cost)));
        (case.borrowers, case.config.ordered) = (2, ordered);
        let (world, _) = simulate(case, Rng::with_seed(0));
        assert_eq!(world.loans > 0, cost == 1, "{} loans at {cost} µs", world.loans);
    }
}

/// With `PIPELN_SIM_SCALING` set and `--nocapture`, this prints the table of `docs/performance.md`.
#[test]
fn throughput_grows_with_the_cores_until_the_reader_is_the_limit() {
    let whole = std::env::var_os("PIPELN_SIM_SCALING").is_some();
    let (costs, seconds): (&[u64], _) =
        if whole { (&[100, 1_000, 10_000, 100_000], 0.2) } else { (&[100_000], 0.05) };
    for &nanos in costs {
        for cores in [2, 4, 8, 16, 32, 64] {
            let count = ((seconds * cores as f64 * 1e9 / nanos as f64) as usize).min(4_000_000);
            let mut case = Case::plain(cores, items(count, |_| Duration::from_nanos(nanos)));
            case.lock = (micros(1), Duration::from_nanos(2));
            case.items.iter_mut().for_each(|item| item.reading = Duration::from_nanos(20));
            let (world, share) = efficiency(case);
            let busy = |time: Duration| 100.0 * time.as_secs_f64() / world.ended_at.as_secs_f64();
            let (lock, reader) =
                (busy(world.locked), busy(Duration::from_nanos(20) * count as u32));
            println!(
                "{nanos} ns, {cores} cores: {:.1}x, lock {lock:.0}%, reader {reader:.0}%",
                share * cores as f64
            );
            assert!(share > 0.85 || nanos < 10_000);
        }
    }
}
