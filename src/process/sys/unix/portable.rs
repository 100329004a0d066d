//! The choice between Linux's own calls and their fallbacks.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

/// Whether to use what only Linux has. With `PIPELN_PORTABLE=1`, tests run the fallbacks there.
pub(super) fn is_linux() -> bool {
    static IS_LINUX: LazyLock<bool> = LazyLock::new(|| {
        cfg!(target_os = "linux") && std::env::var_os("PIPELN_PORTABLE").is_none_or(|on| on != "1")
    });
    *IS_LINUX
}

/// Keeps other threads from starting a worker while descriptors are made.
///
/// Only Linux makes every descriptor with its close-on-exec flag set. Elsewhere a worker that was
/// started in between would inherit it, and keep another worker's channel open for good.
pub(super) fn exclude_spawns() -> Option<MutexGuard<'static, ()>> {
    static SPAWNS: Mutex<()> = Mutex::new(());
    (!is_linux()).then(|| SPAWNS.lock().unwrap_or_else(PoisonError::into_inner))
}
