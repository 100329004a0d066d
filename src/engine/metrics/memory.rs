//! The program's use of memory.

/// The resident size in bytes, where the system tells it.
pub(crate) fn resident() -> Option<usize> {
    memory_stats::memory_stats().map(|stats| stats.physical_mem)
}
