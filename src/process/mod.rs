//! Steps that run in child processes: for work that may crash, leak, hang or is not thread-safe.
//!
//! A worker is this executable, started again; it needs no set-up call and no second binary. Items
//! cross as [`Item`]s, and arrive exactly as they were sent. A worker's death is a `Crashed` error
//! for the item that it was running, and for no other.
//!
//! ```
//! use pipeln::{ErrorKind, prelude::*};
//!
//! let risky = process::map(|x: u32| if x == 2 { std::process::abort() } else { x });
//! assert_eq!(((1..4) | risky.clone()).wait().unwrap_err().kind(), ErrorKind::Crashed);
//! assert_eq!(((1..4) | risky.skip_errors()).wait()?, [1, 3]);
//! # Ok::<(), pipeln::Error>(())
//! ```
//!
//! The function is a `fn`, or a closure that captures nothing. Data gets in through [`with`].
//!
//! ```compile_fail,E0308
//! let factor = 3;
//! let step = pipeln::process::map(move |x: u32| x * factor);
//! ```
//!
//! The same goes for hooks, and for a closure that only borrows.
//!
//! ```compile_fail,E0308
//! let path = String::from("model.bin");
//! let step = pipeln::process::on_start(|_| path.len()).map(|len, x: usize| x + *len);
//! ```
//!
//! A worker does not run `main`, so it has none of what `main` sets up: see [`init`]. It shares
//! the program's standard output and error, and its standard input is empty. Large arrays cross
//! without a copy as a [`Buffer`].

mod buffer;
mod child;
mod item;
mod parent;
mod sys;
mod transport;
mod value;
mod verbs;

pub use buffer::{Buffer, Number};
pub use item::Item;
#[cfg(feature = "tune")]
pub(crate) use sys::{Offsets, Portable};
pub use verbs::{
    Stateful, each, filter, flat_map, fold, map, on_start, ordered, try_each, try_filter,
    try_flat_map, try_fold, try_map, try_on_start, with,
};

use crate::{Step, kind};

/// Makes workers begin here, and not before `main`. Few programs need it.
///
/// By default a worker takes over before `main`, and so perhaps before the static initialisers of
/// a C++ library that the program links. It also lacks the message that Rust prints on a stack
/// overflow. If `main` calls this function, workers run the program up to the call, and never
/// return from it. Put only what every worker needs before it, such as setting up a logger.
///
/// Call it from `main` alone, on every run, and never from a test.
///
/// ```no_run
/// fn main() {
///     pipeln::process::init();
///     // Only the program that the user started gets here.
/// }
/// ```
#[allow(clippy::needless_doctest_main, reason = "the example is about `main`")]
pub fn init() {
    child::on_init();
}

impl<T: Item, U: Item> Step<T, U, kind::Process> {
    /// Replaces a worker after it has run `n` items, which bounds what a leak can cost.
    ///
    /// The old worker runs `on_done`, and the new one `on_start`. 0 is a `Config` error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let pids = ((0..4) | process::map(|_: u32| std::process::id()).recycle_after(2)).wait()?;
    /// assert!(pids[0] == pids[1] && pids[1] != pids[2]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn recycle_after(self, n: usize) -> Self {
        self.set(|options| options.recycle_after = Some(n))
    }

    /// Kills and replaces a worker whose resident memory passes `bytes`.
    ///
    /// Its item is `Crashed`, and the message says why. The limit is for each worker. It takes in
    /// the worker's state and the [`Buffer`]s that it has touched, but not the programs that it
    /// runs. A worker is looked at every few milliseconds and after each item, so it can be past
    /// the limit for that long. 0 is a `Config` error.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let fill = process::map(|mib: usize| std::hint::black_box(vec![1u8; mib << 20]).len() >> 20);
    /// assert_eq!(([1, 300, 2] | fill.max_memory(200 << 20).skip_errors()).wait()?, [1, 2]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn max_memory(self, bytes: usize) -> Self {
        self.set(|options| options.max_memory = Some(bytes))
    }
}
