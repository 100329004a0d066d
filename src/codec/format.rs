//! The numbers that the format adds to MessagePack.

use rmp::Marker;

pub(super) const NONE: u8 = 0;
/// The start of the array `[1, value]`.
pub(super) const SOME: [u8; 2] = [Marker::FixArray(2).to_u8(), 1];
/// The start of the array `[2, name, content]`.
pub(super) const VARIANT: [u8; 2] = [Marker::FixArray(3).to_u8(), 2];

pub(super) const EXT_CHAR: i8 = 1;
pub(super) const EXT_U128: i8 = 2;
pub(super) const EXT_I128: i8 = 3;
/// A sequence of `u8`. It is not a bin, because serde's buffer will not read a `Vec` from bytes.
pub(super) const EXT_BYTE_SEQ: i8 = 4;
/// The first of the extensions for sequences of wider numbers, which are never stored.
pub(super) const EXT_NUMBERS: i8 = 16;

/// Which form an encoder writes. It would be an enum if one could be a const parameter.
pub(super) type Form = u8;
/// The format of files and brokers.
pub(super) const STORED: Form = 0;
/// See [`canonical`](super::canonical).
pub(super) const CANONICAL: Form = 1;
/// For a process of the same build.
pub(super) const TRANSPORT: Form = 2;
