//! Splits untrusted bytes into tokens.

use rmp::Marker;

use super::Result;
use super::bulk::Block;
use super::error::Reason;
use super::format::{EXT_CHAR, EXT_I128, EXT_U128, NONE, SOME, VARIANT};

const FIX_STR: u8 = Marker::FixStr(0).to_u8();
const LAST_FIX_STR: u8 = Marker::FixStr(31).to_u8();
const STR8: u8 = Marker::Str8.to_u8();
const FIX_ARRAY: u8 = Marker::FixArray(0).to_u8();
const FIX_MAP: u8 = Marker::FixMap(0).to_u8();

/// A whole value, or the start of one that holds others.
pub(super) enum Token<'a> {
    Leaf(Leaf<'a>),
    /// That many values follow.
    Array(usize),
    /// That many pairs of values follow.
    Map(usize),
    /// A value follows.
    Some,
    /// A name and a value follow.
    Variant,
}

/// A value that holds no others.
pub(super) enum Leaf<'a> {
    Unit,
    None,
    Bool(bool),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    F32(f32),
    F64(f64),
    // Borrowed, so that a token needs no alignment to 16.
    U128(&'a [u8; 16]),
    I128(&'a [u8; 16]),
    Char(char),
    /// Not yet known to be UTF-8.
    Str(&'a [u8]),
    Bytes(&'a [u8]),
    Numbers(Block<'a>),
}

pub(super) struct Reader<'a> {
    rest: &'a [u8],
    /// How many more values the headers may announce. Each value starts at a byte of its own, so
    /// all the claims together, nested ones too, cannot honestly exceed the size of the data.
    /// That makes a length safe to pass on as a size hint.
    credit: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, credit: bytes.len() }
    }

    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Consumes `prefix` if it comes next.
    #[inline]
    pub(super) fn eat(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Consumes a number if one with this marker comes next: a short cut past [`Self::token`].
    #[inline]
    pub(super) fn number<const N: usize>(&mut self, marker: Marker) -> Option<[u8; N]> {
        let (value, rest) = self.rest.strip_prefix(&[marker.to_u8()])?.split_first_chunk()?;
        self.rest = rest;
        Some(*value)
    }

    /// Consumes a string of under 256 bytes if one comes next: a short cut, as are the next two.
    #[inline]
    pub(super) fn short_str(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = match *self.rest {
            [first @ FIX_STR..=LAST_FIX_STR, ref rest @ ..] => (first - FIX_STR, rest),
            [STR8, len, ref rest @ ..] => (len, rest),
            _ => return None,
        };
        let (text, rest) = rest.split_at_checked(len.into())?;
        self.rest = rest;
        Some(text)
    }

    /// Consumes the header of an array of under 16 values.
    #[inline]
    pub(super) fn short_array(&mut self) -> Option<usize> {
        let is_mark = self.rest.starts_with(&SOME) || self.rest.starts_with(&VARIANT);
        if is_mark { None } else { self.short_container(FIX_ARRAY, 1) }
    }

    /// Consumes the header of a map of under 16 entries.
    #[inline]
    pub(super) fn short_map(&mut self) -> Option<usize> {
        self.short_container(FIX_MAP, 2)
    }

    #[inline]
    fn short_container(&mut self, empty: u8, values_each: usize) -> Option<usize> {
        let (&first, rest) = self.rest.split_first()?;
        let len = usize::from(first.wrapping_sub(empty));
        if len >= 16 || len * values_each > self.credit.min(rest.len()) {
            return None;
        }
        (self.rest, self.credit) = (rest, self.credit - len * values_each);
        Some(len)
    }

    pub(super) fn token(&mut self) -> Result<Token<'a>> {
        if self.eat(&SOME) {
            return Ok(Token::Some);
        }
        if self.eat(&VARIANT) {
            return Ok(Token::Variant);
        }
        let [first] = self.array()?;
        let leaf = match Marker::from_u8(first) {
            Marker::Null => Leaf::Unit,
            Marker::FixPos(NONE) => Leaf::None,
            Marker::False => Leaf::Bool(false),
            Marker::True => Leaf::Bool(true),
            Marker::U8 => Leaf::U8(u8::from_be_bytes(self.array()?)),
            Marker::U16 => Leaf::U16(u16::from_be_bytes(self.array()?)),
            Marker::U32 => Leaf::U32(u32::from_be_bytes(self.array()?)),
            Marker::U64 => Leaf::U64(u64::from_be_bytes(self.array()?)),
            Marker::I8 => Leaf::I8(i8::from_be_bytes(self.array()?)),
            Marker::I16 => Leaf::I16(i16::from_be_bytes(self.array()?)),
            Marker::I32 => Leaf::I32(i32::from_be_bytes(self.array()?)),
            Marker::I64 => Leaf::I64(i64::from_be_bytes(self.array()?)),
            Marker::F32 => Leaf::F32(f32::from_be_bytes(self.array()?)),
            Marker::F64 => Leaf::F64(f64::from_be_bytes(self.array()?)),
            Marker::FixStr(len) => Leaf::Str(self.take(len.into())?),
            Marker::Str8 => Leaf::Str(self.sized::<1>()?),
            Marker::Str16 => Leaf::Str(self.sized::<2>()?),
            Marker::Str32 => Leaf::Str(self.sized::<4>()?),
            Marker::Bin8 => Leaf::Bytes(self.sized::<1>()?),
            Marker::Bin16 => Leaf::Bytes(self.sized::<2>()?),
            Marker::Bin32 => Leaf::Bytes(self.sized::<4>()?),
            Marker::FixExt1 => self.extension(1)?,
            Marker::FixExt2 => self.extension(2)?,
            Marker::FixExt4 => self.extension(4)?,
            Marker::FixExt8 => self.extension(8)?,
            Marker::FixExt16 => self.extension(16)?,
            Marker::Ext8 => self.length::<1>().and_then(|len| self.extension(len))?,
            Marker::Ext16 => self.length::<2>().and_then(|len| self.extension(len))?,
            Marker::Ext32 => self.length::<4>().and_then(|len| self.extension(len))?,
            Marker::FixArray(len) => return self.open_array(len.into()),
            Marker::Array16 => return self.length::<2>().and_then(|len| self.open_array(len)),
            Marker::Array32 => return self.length::<4>().and_then(|len| self.open_array(len)),
            Marker::FixMap(len) => return self.open_map(len.into()),
            Marker::Map16 => return self.length::<2>().and_then(|len| self.open_map(len)),
            Marker::Map32 => return self.length::<4>().and_then(|len| self.open_map(len)),
            Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Reserved => {
                return Err(Reason::Damaged("an unknown marker").into());
            }
        };
        Ok(Token::Leaf(leaf))
    }

    /// Consumes one whole value, and returns its bytes.
    pub(super) fn value(&mut self) -> Result<&'a [u8]> {
        let start = self.rest;
        let mut left = 1;
        while left > 0 {
            left += match self.token()? {
                Token::Leaf(_) => 0,
                Token::Array(len) => len,
                Token::Map(len) => 2 * len,
                Token::Some => 1,
                Token::Variant => 2,
            };
            left -= 1;
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    fn extension(&mut self, len: usize) -> Result<Leaf<'a>> {
        let kind = i8::from_be_bytes(self.array()?);
        let data = self.take(len)?;
        let leaf = match kind {
            EXT_U128 => data.try_into().ok().map(Leaf::U128),
            EXT_I128 => data.try_into().ok().map(Leaf::I128),
            EXT_CHAR => data
                .try_into()
                .ok()
                .map(u32::from_be_bytes)
                .and_then(char::from_u32)
                .map(Leaf::Char),
            _ => Block::from_extension(kind, data).map(Leaf::Numbers),
        };
        leaf.ok_or_else(|| Reason::Damaged("an invalid extension").into())
    }

    #[inline]
    fn open_array(&mut self, len: usize) -> Result<Token<'a>> {
        self.claim(len).map(|()| Token::Array(len))
    }

    #[inline]
    fn open_map(&mut self, len: usize) -> Result<Token<'a>> {
        self.claim(len.saturating_mul(2)).map(|()| Token::Map(len))
    }

    #[inline]
    fn claim(&mut self, values: usize) -> Result {
        if values > self.credit.min(self.rest.len()) {
            return Err(Reason::Truncated.into());
        }
        self.credit -= values;
        Ok(())
    }

    #[inline]
    fn sized<const N: usize>(&mut self) -> Result<&'a [u8]> {
        self.length::<N>().and_then(|len| self.take(len))
    }

    #[inline]
    fn length<const N: usize>(&mut self) -> Result<usize> {
        Ok(self.array::<N>()?.into_iter().fold(0, |len, byte| len << 8 | usize::from(byte)))
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let Some((bytes, rest)) = self.rest.split_first_chunk() else {
            return Err(Reason::Truncated.into());
        };
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Reason::Truncated.into())
    }
}

#[allow(unsafe_code)]
#[inline]
pub(super) fn utf8(bytes: &[u8]) -> Result<&str> {
    if is_short_ascii(bytes) {
        // SAFETY: ASCII is UTF-8.
        return Ok(unsafe { str::from_utf8_unchecked(bytes) });
    }
    any_utf8(bytes)
}

/// Names and most values are, and the general checks go through such strings byte by byte.
#[inline]
fn is_short_ascii(bytes: &[u8]) -> bool {
    let (long, short) =
        (|word: &[u8; 8]| u64::from_ne_bytes(*word), |word: &[u8; 4]| u32::from_ne_bytes(*word));
    // The last word may overlap the others.
    let all = if bytes.len() > 64 {
        return false;
    } else if let Some(last) = bytes.last_chunk() {
        bytes.as_chunks().0.iter().fold(long(last), |all, word| all | long(word))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (short(first) | short(last)).into()
    } else {
        bytes.iter().fold(0, |all, &byte| all | u64::from(byte))
    };
    all & u64::from_ne_bytes([0x80; 8]) == 0
}

fn any_utf8(bytes: &[u8]) -> Result<&str> {
    // On text that is not ASCII, the standard library's check costs many times the copy.
    simdutf8::basic::from_utf8(bytes).map_err(|_| Reason::Damaged("a string is not UTF-8").into())
}
