//! Containing the panics of the user's code.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Error, Result};

/// Runs the user's code, and turns a panic into an error.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn catch<R>(f: impl FnOnce() -> R) -> Result<R> {
    catch_unwind(AssertUnwindSafe(f)).map_err(Error::panicked)
}

/// Drops something of the user's after the pipeline has stopped, whatever its `Drop` does.
pub(crate) fn discard<T>(value: T) {
    let _ = catch(|| drop(value));
}
