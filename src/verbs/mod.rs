//! What each verb means, written once for `process`, `thread` and `sync`.
//!
//! A kind calls [`blocking_verbs`], which gives it the public functions and its `Stateful`, each
//! with docs and an example of that kind. `task` has signatures of its own, and shares [`docs`].

mod closures;
mod docs;
mod expand;
mod fold;
mod table;

pub(crate) use docs::{docs, example};
pub(crate) use expand::{closure, stateful_type, verbs};
pub(crate) use fold::{Fold, folds};
pub(crate) use table::blocking_verbs;

/// `Ok(value)`, with an error type that any other converts into.
///
/// A closure that uses `?` and ends in a plain `Ok` does not say what its error type is, and does
/// not compile.
///
/// ```
/// use pipeln::prelude::*;
///
/// let next = thread::try_map(|s: &str| pipeln::ok(s.parse::<u32>()? + 1));
/// assert_eq!((["41"] | next).wait()?, [42]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[inline]
pub fn ok<T>(value: T) -> Result<T, crate::error::BoxError> {
    Ok(value)
}

/// Warns of a blocking `map` whose results are futures, which compiles and runs none of them.
pub(crate) fn warn_of_futures<U>(kind: &str, verb: &str) {
    // Stable Rust cannot ask whether a type is a future. An async body is named as a closure is.
    let name = std::any::type_name::<U>();
    let is_boxed = name.starts_with("core::pin::Pin<alloc::boxed::Box<dyn core::future");
    if verb == "map" && (is_boxed || name.ends_with("{{closure}}")) {
        tracing::warn!(
            target: "pipeln",
            "the results of `{kind}::{verb}` look like futures, which it does not run; \
             an async function needs `task::{verb}`"
        );
    }
}
