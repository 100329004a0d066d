//! Maps serde's data model to the format.

use std::any::Any;
use std::fmt::Display;

use rmp::Marker;
use serde::{Serialize, Serializer};

use super::bulk::Kind;
use super::compound::Compound;
use super::depth::{Depth, Level};
use super::format::{
    CANONICAL, EXT_BYTE_SEQ, EXT_CHAR, EXT_I128, EXT_U128, Form, NONE, SOME, TRANSPORT, VARIANT,
};
use super::writer::{Header, Writer};
use super::{CodecError, Result, bulk, canonical};

/// Appends `value` to `out` in at most `limit` bytes, or leaves `out` as it was.
#[inline]
pub(super) fn write<T: Serialize + 'static, const FORM: Form>(
    value: &T,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result {
    let mut encoder = Encoder::<FORM> { writer: Writer::new(out, limit), depth: Depth::default() };
    match (value as &dyn Any).downcast_ref::<Vec<u8>>() {
        // The same bytes as `collect_seq` gives, but quick in a debug build too.
        Some(bytes) => encoder.writer.slice(Header::Ext(EXT_BYTE_SEQ), bytes)?,
        None => value.serialize(&mut encoder)?,
    }
    encoder.writer.commit()
}

pub(super) struct Encoder<'a, const FORM: Form> {
    pub(super) writer: Writer<'a>,
    pub(super) depth: Depth,
}

impl<const FORM: Form> Encoder<'_, FORM> {
    #[inline]
    fn label(&mut self, name: &str) -> Result {
        self.writer.raw(&VARIANT)?;
        self.writer.slice(Header::Str, name.as_bytes())
    }

    #[inline]
    fn type_name(&mut self, name: &str) -> Result {
        if FORM == CANONICAL { self.label(name) } else { Ok(()) }
    }

    #[inline]
    fn variant(&mut self, name: &str, variant: &str) -> Result {
        self.type_name(name)?;
        self.label(variant)
    }

    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, level: Level, value: &T) -> Result {
        self.depth.enter(level)?;
        value.serialize(&mut *self)?;
        self.depth.leave(level);
        Ok(())
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) => $marker:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result {
            self.writer.number(Marker::$marker, value.to_be_bytes())
        }
    )*};
}

impl<'e, 'a, const FORM: Form> Serializer for &'e mut Encoder<'a, FORM> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Compound<'e, 'a, FORM>;
    type SerializeTuple = Self::SerializeSeq;
    type SerializeTupleStruct = Self::SerializeSeq;
    type SerializeTupleVariant = Self::SerializeSeq;
    type SerializeMap = Self::SerializeSeq;
    type SerializeStruct = Self::SerializeSeq;
    type SerializeStructVariant = Self::SerializeSeq;

    fn is_human_readable(&self) -> bool {
        true
    }

    numbers! {
        serialize_u8(u8) => U8,
        serialize_u16(u16) => U16,
        serialize_u32(u32) => U32,
        serialize_u64(u64) => U64,
        serialize_i8(i8) => I8,
        serialize_i16(i16) => I16,
        serialize_i32(i32) => I32,
        serialize_i64(i64) => I64,
        serialize_f32(f32) => F32,
        serialize_f64(f64) => F64,
    }

    fn serialize_u128(self, value: u128) -> Result {
        self.writer.slice(Header::Ext(EXT_U128), &value.to_be_bytes())
    }

    fn serialize_i128(self, value: i128) -> Result {
        self.writer.slice(Header::Ext(EXT_I128), &value.to_be_bytes())
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result {
        self.writer.marker(if value { Marker::True } else { Marker::False })
    }

    fn serialize_char(self, value: char) -> Result {
        self.writer.slice(Header::Ext(EXT_CHAR), &u32::from(value).to_be_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result {
        self.writer.slice(Header::Str, value.as_bytes())
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result {
        self.writer.display(value)
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.writer.slice(Header::Bin, value)
    }

    #[inline]
    fn serialize_none(self) -> Result {
        self.writer.raw(&[NONE])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.writer.raw(&SOME)?;
        self.nested(Level::Some, value)
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        self.writer.marker(Marker::Null)
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result {
        self.type_name(name)?;
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &'static str) -> Result {
        self.type_name(name)?;
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result {
        self.type_name(name)?;
        self.nested(Level::Newtype, value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result {
        self.variant(name, variant)?;
        self.nested(Level::Variant, value)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Self::SerializeSeq> {
        Compound::open(self, Header::Array, len.unwrap_or(0))
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        let items = items.into_iter();
        if FORM == CANONICAL && canonical::is_hash_set::<I>() {
            self.type_name("HashSet")?;
            Compound::collect(self, items, true)
        } else if let Some(kind) =
            Kind::of::<I::Item>().filter(|&kind| FORM == TRANSPORT || kind == Kind::U8)
        {
            let header = Header::Ext(kind.extension());
            match kind.width() {
                1 => self.writer.numbers(header, items.map(bulk::to_bytes::<_, 1>)),
                2 => self.writer.numbers(header, items.map(bulk::to_bytes::<_, 2>)),
                4 => self.writer.numbers(header, items.map(bulk::to_bytes::<_, 4>)),
                _ => self.writer.numbers(header, items.map(bulk::to_bytes::<_, 8>)),
            }
        } else {
            Compound::collect(self, items, false)
        }
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Self::SerializeTuple> {
        self.serialize_tuple_struct("", len)
    }

    #[inline]
    fn serialize_tuple_struct(self, name: &'static str, len: usize) -> Result<Self::SerializeSeq> {
        self.type_name(name)?;
        Compound::open(self, Header::Array, len)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Self::SerializeTupleVariant> {
        self.variant(name, variant)?;
        self.depth.enter(Level::Variant)?;
        Compound::open(self, Header::Array, len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap> {
        Compound::open(self, Header::Map, len.unwrap_or(0))
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, len: usize) -> Result<Self::SerializeStruct> {
        self.type_name(name)?;
        Compound::open(self, Header::Map, len)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStructVariant> {
        self.variant(name, variant)?;
        self.depth.enter(Level::Variant)?;
        Compound::open(self, Header::Map, len)
    }
}
