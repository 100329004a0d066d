//! Random pipelines of mixed kinds and shapes, under errors, panics, kills, timeouts, limits,
//! long lulls, and drops of stages and of items that panic.
//!
//! `PIPELN_CHAOS_RUNS` says how many pipelines to run, and `PIPELN_CHAOS_SEED` the first one's
//! seed. A seed fixes a pipeline and its faults, though not their timing. Leaks are counted,
//! and workers killed from outside, on Linux alone.
#![allow(unreachable_pub)]

#[cfg(target_os = "linux")]
#[path = "../common/census.rs"]
mod census;
#[path = "../common/mod.rs"]
mod common;

mod brittle;
mod fork;
mod ledger;
mod nested;
mod piece;
mod run;
mod shapes;
mod source;
mod work;

/// Waiting for everything to wind down takes longer than most pipelines do.
#[cfg(target_os = "linux")]
const CENSUS_EVERY: u64 = 25;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[test]
fn every_item_is_accounted_for_and_nothing_leaks_or_hangs() {
    let (first, runs) =
        (setting("PIPELN_CHAOS_SEED", 0), setting("PIPELN_CHAOS_RUNS", common::seeds(150)));
    #[cfg(target_os = "linux")]
    let before = census::Census::at_rest();
    let mut whole = 0;
    for seed in first..first + runs {
        let checked = std::panic::catch_unwind(|| {
            let whole = common::watchdog(move || run::Run::new(seed).check());
            #[cfg(target_os = "linux")]
            if (first + runs - 1 - seed) % CENSUS_EVERY == 0 {
                before.is_restored();
            }
            whole
        });
        let failed = |_| panic!("PIPELN_CHAOS_SEED={seed}: {:?}", run::Run::new(seed));
        whole += u64::from(checked.unwrap_or_else(failed));
    }
    println!("{runs} pipelines, of which {whole} ran to a normal end");
}
