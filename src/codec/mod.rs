//! How an item becomes bytes, to cross a process, be stored, or travel to another machine.
//!
//! # Why not a serde front end
//!
//! Formats that do not describe themselves cannot carry `flatten`, untagged enums or
//! `serde_json::Value`. The serde front ends of MessagePack and CBOR can, but turn `Some(None)` and
//! `Some(())` into `None`, take milliseconds for a `Vec<u8>` of 1 MiB, and put no bound on what
//! they write. So the primitives are MessagePack's, from `rmp`, and the mapping from serde is ours.
//!
//! # The format
//!
//! An item is one MessagePack value. It is stored for good, so nothing in this table may change.
//!
//! | serde | MessagePack | Bytes |
//! |---|---|---|
//! | `bool` | bool | `c2`, `c3` |
//! | `u8` to `u64`, `i8` to `i64` | the integer of the same width and sign | `cc` to `d3`, value |
//! | `f32`, `f64` | float, bit for bit | `ca`, `cb`, value |
//! | `char` | extension 1 | `d6 01`, code point |
//! | `u128`, `i128` | extensions 2 and 3 | `d8 02`, `d8 03`, value |
//! | string, bytes | str, bin | |
//! | `Vec<u8>` and other collections of `u8` | extension 4 | header, `04`, the bytes |
//! | unit, unit struct | nil | `c0` |
//! | `None` | fixint 0 | `00` |
//! | `Some(value)` | `[1, value]` | `92 01`, value |
//! | newtype struct | its content | |
//! | sequence, tuple, tuple struct | array | |
//! | map, struct | map; a field's key is its name | |
//! | unit variant | its name, as a str | |
//! | any other variant | `[2, name, content]` | `93 02`, name, content |
//!
//! Numbers are big-endian, and a length takes the shortest header that holds it. No integer is ever
//! written as a fixint, which leaves those free to be marks.
//!
//! Both directions claim to be human-readable. serde reads `flatten` and tagged or untagged enums
//! through a buffer that always claims so, and a type such as `IpAddr` has to be written in the
//! form in which it will be read.
//!
//! Between a program and its worker processes, and nowhere else, a collection of any other plain
//! number is one block too: extensions 16 to 24, little-endian.
//!
//! # Limits
//!
//! An item takes at most [`MAX_BYTES`], and nests at most [`MAX_DEPTH`] levels; [`depth`] says how
//! those are counted.
//!
//! # What cannot cross
//!
//! These are errors on decoding, because serde's buffer has no room for them: a 128-bit integer
//! inside `flatten` or an untagged or internally tagged enum, and a flattened map with compound
//! keys. So is a type that reads only from its own format, such as `serde_json`'s `RawValue`.
//!
//! What a type's own serde code loses, no format can see: a `skip` field comes back as its default,
//! an untagged enum as the first variant that accepts the data, and a flattened `Option` as `Some`
//! whenever its fields can be read.

mod access;
mod bulk;
mod canonical;
mod compound;
mod de;
mod depth;
mod error;
mod format;
#[cfg(feature = "checkpoint")]
mod hash;
mod reader;
mod ser;
#[cfg(test)]
mod tests;
mod writer;

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use error::CodecError;
use format::{STORED, TRANSPORT};
#[cfg(feature = "checkpoint")]
pub(crate) use hash::stable_hash;

/// The most bytes that one encoded item may take.
pub(crate) const MAX_BYTES: usize = 1 << 30;

/// The most levels that one item may nest.
pub(crate) const MAX_DEPTH: usize = 512;

type Result<T = (), E = CodecError> = std::result::Result<T, E>;

/// Appends `value` to `out`. After an error or a panic, `out` is as it was.
#[cfg_attr(
    not(any(feature = "checkpoint", feature = "remote", feature = "tune")),
    allow(dead_code)
)]
#[inline]
pub(crate) fn encode<T: Serialize + 'static>(value: &T, out: &mut Vec<u8>) -> Result {
    ser::write::<T, STORED>(value, out, MAX_BYTES)
}

/// As [`encode`], for another process of this build. The bytes must never be stored.
#[inline]
pub(crate) fn encode_for_process<T: Serialize + 'static>(value: &T, out: &mut Vec<u8>) -> Result {
    ser::write::<T, TRANSPORT>(value, out, MAX_BYTES)
}

/// Whether `S` is the serializer of [`encode_for_process`].
#[inline]
pub(crate) fn is_for_process<S>() -> bool {
    type_name::<S>() == type_name::<&mut ser::Encoder<'_, TRANSPORT>>()
}

/// Reads the one item that fills `bytes`, which need not be trusted.
#[inline]
pub(crate) fn decode<T: DeserializeOwned + 'static>(bytes: &[u8]) -> Result<T> {
    de::read(bytes, MAX_BYTES)
}
