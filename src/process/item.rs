//! The bound on what crosses a process.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// What can cross a process: anything that serde can write and read back.
///
/// An item may take up to 1 GiB encoded and nest 512 levels deep. One that is past a limit, or
/// that fails to encode or decode, is a `Codec` error for that item alone.
///
/// ```
/// use pipeln::prelude::*;
///
/// #[derive(serde::Serialize, serde::Deserialize, Debug, PartialEq)]
/// struct Reading(Option<Option<u128>>);
///
/// let echo = process::map(|reading: Reading| reading);
/// assert_eq!(([Reading(Some(None))] | echo).wait()?, [Reading(Some(None))]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent to or from a worker process",
    label = "its items and results must be `Serialize + DeserializeOwned + Send + 'static`",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]`, and own the data: `String`, not `&str`",
    note = "a `thread` step needs no serde"
)]
pub trait Item: Serialize + DeserializeOwned + Send + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + 'static> Item for T {}
