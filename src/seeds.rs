//! The seeds of the simulations.

/// Calls `run` with `runs` seeds, or as `PIPELN_SIM_RUNS` and `PIPELN_SIM_SEED` say. A failure
/// names the seed that replays it.
pub(crate) fn for_each(runs: u64, run: fn(u64)) {
    let setting = |name, default| std::env::var(name).map_or(default, |n| n.parse().expect(name));
    for seed in (setting("PIPELN_SIM_SEED", 0)..).take(setting("PIPELN_SIM_RUNS", runs) as usize) {
        let passed = std::panic::catch_unwind(|| run(seed)).is_ok();
        assert!(passed, "replay with PIPELN_SIM_SEED={seed} PIPELN_SIM_RUNS=1");
    }
}
