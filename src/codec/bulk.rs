//! Moves a sequence of plain numbers as one block, wherever it is in an item.
//!
//! serde shows it as a sequence like any other, through types that need not be `'static` and so
//! have no `TypeId`. They are recognised by comparing two `type_name`s from the same build.

use std::any::type_name;
use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, SeqAccess, Visitor};
use serde::ser::{Impossible, Serialize, Serializer};

use super::error::CodecError;
use super::format::{EXT_BYTE_SEQ, EXT_NUMBERS};

/// Numbers of one kind, little-endian. The bytes are a whole number of them.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    kind: Kind,
    bytes: &'a [u8],
}

/// A block of one number.
struct Number<'a>(Block<'a>);

/// Each kind has the type that serde sees, and every type that it sees as that one.
macro_rules! kinds {
    ($($kind:ident($type:ty, $visit:ident): $($(#[$only:meta])? $source:ty),*;)*) => {
        #[derive(Clone, Copy, PartialEq)]
        pub(super) enum Kind {
            $($kind),*
        }

        impl Kind {
            const ALL: &[Self] = &[$(Self::$kind),*];

            /// The kind of an element that `collect_seq` is given.
            #[inline(always)]
            pub(super) fn of<T>() -> Option<Self> {
                $($($(#[$only])?
                if type_name::<T>() == type_name::<&$source>() || type_name::<T>() == type_name::<$source>() {
                    return Some(Self::$kind);
                })*)*
                None
            }

            #[inline]
            pub(super) fn width(self) -> usize {
                match self {
                    $(Self::$kind => size_of::<$type>()),*
                }
            }
        }

        impl Block<'_> {
            /// What `V` would make of the block, if it is serde's own visitor for a `Vec` of them.
            ///
            /// To make a `Vec` is not enough: a user's visitor may do something else with the
            /// elements.
            pub(super) fn to_vec<'de, V: Visitor<'de>>(self) -> Option<V::Value> {
                let mut value = None::<V::Value>;
                match self.kind {$(
                    Kind::$kind => {$($(#[$only])?
                        if let Ok(slot) = castaway::cast!(&mut value, &mut Option<Vec<$source>>) {
                            *slot = self.collect(type_name::<V>(), <$source>::from_le_bytes);
                        }
                    )*}
                )*}
                value
            }
        }

        impl Number<'_> {
            #[inline]
            fn visit<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
                match self.0.kind {
                    $(Kind::$kind => visitor.$visit(<$type>::from_le_bytes(self.0.bytes.as_chunks().0[0]))),*
                }
            }
        }
    };
}

kinds! {
    U8(u8, visit_u8): u8;
    U16(u16, visit_u16): u16;
    U32(u32, visit_u32): u32;
    U64(u64, visit_u64): u64, #[cfg(target_pointer_width = "64")] usize;
    I8(i8, visit_i8): i8;
    I16(i16, visit_i16): i16;
    I32(i32, visit_i32): i32;
    I64(i64, visit_i64): i64, #[cfg(target_pointer_width = "64")] isize;
    F32(f32, visit_f32): f32;
    F64(f64, visit_f64): f64;
}

impl Kind {
    #[inline]
    pub(super) fn extension(self) -> i8 {
        if self == Self::U8 { EXT_BYTE_SEQ } else { EXT_NUMBERS + self as i8 - 1 }
    }
}

impl<'a> Block<'a> {
    #[inline]
    pub(super) fn of_bytes(bytes: &'a [u8]) -> Self {
        Self { kind: Kind::U8, bytes }
    }

    pub(super) fn from_extension(extension: i8, bytes: &'a [u8]) -> Option<Self> {
        let &kind = Kind::ALL.iter().find(|kind| kind.extension() == extension)?;
        bytes.len().is_multiple_of(kind.width()).then_some(Self { kind, bytes })
    }

    /// Hands `visitor` the numbers one by one.
    pub(super) fn visit<'de, V: Visitor<'de>>(
        mut self,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        let len = self.bytes.len() / self.kind.width();
        let value = visitor.visit_seq(&mut self)?;
        if self.bytes.is_empty() {
            Ok(value)
        } else {
            Err(de::Error::invalid_length(len, &"fewer elements"))
        }
    }

    #[inline]
    fn collect<T: for<'de> Deserialize<'de> + 'static, const N: usize>(
        self,
        visitor: &str,
        read: impl Fn([u8; N]) -> T,
    ) -> Option<Vec<T>> {
        let mut serdes = "";
        // The probe always fails; what it leaves behind is the answer.
        let _ = Vec::<T>::deserialize(VisitorProbe(&mut serdes));
        if visitor != serdes {
            return None;
        }
        // The same, but quick in a debug build too.
        let mut numbers = Vec::new();
        match castaway::cast!(&mut numbers, &mut Vec<u8>) {
            Ok(bytes) => *bytes = self.bytes.to_vec(),
            Err(numbers) => {
                *numbers = self.bytes.as_chunks().0.iter().map(|&bytes| read(bytes)).collect()
            }
        }
        Some(numbers)
    }
}

impl<'de> SeqAccess<'de> for Block<'_> {
    type Error = CodecError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, CodecError> {
        let Some(bytes) = self.bytes.split_off(..self.kind.width()) else { return Ok(None) };
        seed.deserialize(Number(Block { kind: self.kind, bytes })).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.bytes.len() / self.kind.width())
    }
}

/// Accepts the types that the decoder does for a number that stands alone.
impl<'de> Deserializer<'de> for Number<'_> {
    type Error = CodecError;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        self.visit(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// The little-endian bytes of an element that has a [`Kind`], whose width is `N`.
#[inline]
pub(super) fn to_bytes<T: Serialize, const N: usize>(element: T) -> [u8; N] {
    let bits = element.serialize(NumberProbe).expect("a number serializes as a number");
    bits.to_le_bytes().as_chunks().0[0]
}

/// Notes the name of the visitor that it is given.
struct VisitorProbe<'a>(&'a mut &'static str);

impl<'de> Deserializer<'de> for VisitorProbe<'_> {
    type Error = Probed;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Probed> {
        *self.0 = type_name::<V>();
        Err(Probed)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier
        ignored_any
    }
}

/// An error that costs nothing to make.
#[derive(Debug, thiserror::Error)]
#[error("the probe is over")]
struct Probed;

impl de::Error for Probed {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

/// Gives back the bits of a number, and refuses all else.
struct NumberProbe;

macro_rules! accept {
    ($($method:ident($type:ty)$(.$bits:ident)?;)*) => {$(
        #[inline]
        fn $method(self, number: $type) -> Result<u64, fmt::Error> {
            Ok(number$(.$bits())? as u64)
        }
    )*};
}

macro_rules! refuse {
    ($($method:ident$(<$value:ident>)?($($argument:ty),*) -> $ok:ty;)*) => {$(
        fn $method$(<$value: Serialize + ?Sized>)?(
            self,
            $(_: $argument),*
        ) -> Result<$ok, fmt::Error> {
            Err(fmt::Error)
        }
    )*};
}

type Name = &'static str;
type Never = Impossible<u64, fmt::Error>;

impl Serializer for NumberProbe {
    type Ok = u64;
    type Error = fmt::Error;
    type SerializeSeq = Never;
    type SerializeTuple = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    accept! {
        serialize_u8(u8);
        serialize_u16(u16);
        serialize_u32(u32);
        serialize_u64(u64);
        serialize_i8(i8);
        serialize_i16(i16);
        serialize_i32(i32);
        serialize_i64(i64);
        serialize_f32(f32).to_bits;
        serialize_f64(f64).to_bits;
    }

    refuse! {
        serialize_bool(bool) -> u64;
        serialize_char(char) -> u64;
        serialize_str(&str) -> u64;
        serialize_bytes(&[u8]) -> u64;
        serialize_none() -> u64;
        serialize_some<T>(&T) -> u64;
        serialize_unit() -> u64;
        serialize_unit_struct(Name) -> u64;
        serialize_unit_variant(Name, u32, Name) -> u64;
        serialize_newtype_struct<T>(Name, &T) -> u64;
        serialize_newtype_variant<T>(Name, u32, Name, &T) -> u64;
        serialize_seq(Option<usize>) -> Never;
        serialize_tuple(usize) -> Never;
        serialize_tuple_struct(Name, usize) -> Never;
        serialize_tuple_variant(Name, u32, Name, usize) -> Never;
        serialize_map(Option<usize>) -> Never;
        serialize_struct(Name, usize) -> Never;
        serialize_struct_variant(Name, u32, Name, usize) -> Never;
    }
}
