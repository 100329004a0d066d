//! The hash under which a checkpoint stores an item's results.

use serde::Serialize;

use super::format::CANONICAL;
use super::{MAX_BYTES, Result, ser};

/// The BLAKE3 hash of the item's [canonical form](super::canonical), which is the same across runs,
/// builds and machines, also for a `HashMap` or a `HashSet`. The limits apply to that form.
///
/// # What has no stable form
///
/// Equal items of these sorts may get different hashes, and so be run again:
///
/// - an unordered collection that serde shows as a sequence, other than the standard `HashSet`:
///   a `BinaryHeap`, another crate's set, a `Vec` collected from a map;
/// - a `HashSet` in a tuple or struct variant of a flattened enum, which serde copies to a `Vec`;
/// - floats that differ in their bits: `0.0` and `-0.0`, or NaNs made by different processors;
/// - an `OsString`, between Unix and Windows;
/// - any item, once one of its types, fields or variants is renamed, a field is moved, or a number
///   changes its width.
///
/// # What it cannot tell apart
///
/// Items that serde shows alike share a hash: those that differ only in a `skip` field, in the
/// order of a map's entries, or in which of two untagged variants holds the same data.
pub(crate) fn stable_hash<T: Serialize + 'static>(value: &T) -> Result<[u8; 32]> {
    let mut form = Vec::with_capacity(256);
    ser::write::<T, CANONICAL>(value, &mut form, MAX_BYTES)?;
    Ok(blake3::hash(&form).into())
}
