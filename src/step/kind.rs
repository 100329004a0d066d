//! The markers for `K` in [`Step<T, U, K>`](crate::Step), which decide the options that a step has.
//!
//! They only need naming in the signature of a function that builds or adjusts a step:
//!
//! ```
//! use pipeln::{Step, kind, prelude::*};
//!
//! fn sturdy<K: kind::Workers>(step: Step<u32, u32, K>) -> Step<u32, u32> {
//!     step.workers(4).retry(2).boxed()
//! }
//!
//! let stage = [1] | sturdy(thread::map(|x| x + 1)) | sturdy(task::map(async |x| x * 2));
//! assert_eq!(stage.wait()?, [4]);
//! # Ok::<(), pipeln::Error>(())
//! ```

/// A step with no options but a name: a chain of steps, or any step after `boxed()`.
#[derive(Debug)]
pub enum Plain {}

/// A step of [`process`](mod@crate::process).
#[cfg(any(unix, windows))]
#[derive(Debug)]
pub enum Process {}

/// A step of [`thread`](crate::thread).
#[derive(Debug)]
pub enum Thread {}

/// A step of [`task`](crate::task).
#[derive(Debug)]
pub enum Task {}

/// A step of [`sync`](crate::sync).
#[derive(Debug)]
pub enum Sync {}

/// A step of [`remote`](crate::remote).
#[cfg(feature = "remote")]
#[derive(Debug)]
pub enum Remote {}

/// A [`flow::batch`](crate::flow::batch).
#[derive(Debug)]
pub enum Batch {}

/// A [`flow::recurse`](crate::flow::recurse).
#[derive(Debug)]
pub enum Recurse {}

/// A [`flow::zip`](crate::flow::zip) or a [`flow::zip_all`](crate::flow::zip_all).
#[derive(Debug)]
pub enum Zip {}

/// Marks a `Stateful` that comes straight from `with`, and so may still have an `on_start`.
#[derive(Debug)]
pub enum With {}

/// The steps that run a function on workers, and take `workers`, `retry` and the like. Sealed.
pub trait Workers: sealed::Sealed {}

/// The steps that can be a side of [`flow::zip`](crate::flow::zip). Sealed.
pub trait Side: sealed::Sealed {}

impl<K: Workers> Side for K {}
impl sealed::Sealed for Zip {}
impl Side for Zip {}
impl sealed::Sealed for Plain {}
impl Side for Plain {}

mod sealed {
    pub trait Sealed {}
}

macro_rules! workers {
    ($($(#[$cfg:meta])* $kind:ty),*) => {$(
        $(#[$cfg])*
        impl sealed::Sealed for $kind {}
        $(#[$cfg])*
        impl Workers for $kind {}
    )*};
}

workers!(
    #[cfg(any(unix, windows))]
    Process,
    Thread,
    Task,
    Sync,
    #[cfg(feature = "remote")]
    Remote
);
