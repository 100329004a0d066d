//! Maps the format to serde's data model.
//!
//! The functions that recurse are kept apart from those with many cases, because a debug build
//! gives every case its own room in the frame.

use rmp::Marker;
use serde::de::value::{BorrowedStrDeserializer, MapAccessDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Visitor};

use super::access::{Elements, Variant};
use super::bulk::Block;
use super::depth::{Depth, Level};
use super::error::Reason;
use super::format::{NONE, SOME};
use super::reader::{Leaf, Reader, Token, utf8};
use super::{CodecError, Result};

/// Reads the one item that fills `bytes`, unless they are more than `limit`.
#[inline]
pub(super) fn read<T: DeserializeOwned>(bytes: &[u8], limit: usize) -> Result<T> {
    if bytes.len() > limit {
        return Err(Reason::TooLarge.into());
    }
    let mut decoder = Decoder { reader: Reader::new(bytes), depth: Depth::default() };
    let value = T::deserialize(&mut decoder)?;
    if !decoder.depth.is_balanced() {
        // What followed the error was read from the middle of a value.
        return Err(Reason::Misuse("went on after an error").into());
    }
    if !decoder.reader.rest().is_empty() {
        return Err(Reason::Trailing.into());
    }
    Ok(value)
}

pub(super) struct Decoder<'de> {
    reader: Reader<'de>,
    depth: Depth,
}

impl<'de> Decoder<'de> {
    /// The next token, for a type that does not ask for an `Option`. With `deserialize_with`, a
    /// field may be written as `Some(value)` and read as `value`.
    #[inline]
    fn bare_token(&mut self) -> Result<Token<'de>> {
        while self.reader.eat(&SOME) {}
        self.reader.token()
    }

    /// The same, where `short_cut` may find the length of the likeliest token sooner.
    #[inline]
    fn bare_token_after(
        &mut self,
        short_cut: impl FnOnce(&mut Reader<'de>) -> Option<usize>,
        token: impl FnOnce(usize) -> Token<'de>,
    ) -> Result<Token<'de>> {
        match short_cut(&mut self.reader) {
            Some(len) => Ok(token(len)),
            None => self.bare_token(),
        }
    }

    #[inline(never)]
    fn bare<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let token = self.bare_token()?;
        self.visit(token, visitor)
    }

    #[inline]
    fn visit<V: Visitor<'de>>(&mut self, token: Token<'de>, visitor: V) -> Result<V::Value> {
        match token {
            Token::Leaf(leaf) => visit_leaf(leaf, visitor),
            Token::Array(len) => self.array(len, visitor),
            Token::Map(len) => self.map(Level::Container, len, visitor),
            // serde's buffer refuses an enum, but reads one back from a map of one entry.
            Token::Variant => self.map(Level::Variant, 1, visitor),
            Token::Some => self.some(visitor),
        }
    }

    #[inline]
    fn array<V: Visitor<'de>>(&mut self, len: usize, visitor: V) -> Result<V::Value> {
        self.depth.enter(Level::Container)?;
        let mut left = len;
        let mut result = visitor.visit_seq(Elements::new(self, &mut left));
        self.leave(Level::Container, left, &mut result);
        result
    }

    #[inline]
    fn map<V: Visitor<'de>>(&mut self, level: Level, len: usize, visitor: V) -> Result<V::Value> {
        self.depth.enter(level)?;
        let mut left = 2 * len;
        let mut result = visitor.visit_map(Elements::new(self, &mut left));
        self.leave(level, left, &mut result);
        result
    }

    #[inline]
    fn some<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        self.depth.enter(Level::Some)?;
        let mut result = visitor.visit_some(&mut *self);
        self.leave(Level::Some, 0, &mut result);
        result
    }

    #[inline]
    fn variant<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        self.depth.enter(Level::Variant)?;
        let mut result = visitor.visit_enum(Variant(self));
        self.leave(Level::Variant, 0, &mut result);
        result
    }

    /// An enum that was not written as a variant with content.
    fn other_enum<V: Visitor<'de>>(&mut self, token: Token<'de>, visitor: V) -> Result<V::Value> {
        match token {
            Token::Leaf(Leaf::Str(name)) => {
                visitor.visit_enum(BorrowedStrDeserializer::new(utf8(name)?))
            }
            // A hand-written `Serialize` may spell a variant as JSON does.
            Token::Map(1) => {
                self.depth.enter(Level::Container)?;
                let mut left = 2;
                let entry = MapAccessDeserializer::new(Elements::new(self, &mut left));
                let mut result = visitor.visit_enum(entry);
                self.leave(Level::Container, left, &mut result);
                result
            }
            token => self.visit(token, visitor),
        }
    }

    /// Takes the result by reference, as every move of it would be another copy on the stack.
    #[inline]
    fn leave<T>(&mut self, level: Level, unread: usize, result: &mut Result<T>) {
        match result {
            Ok(_) if unread == 0 => self.depth.leave(level),
            Ok(_) => *result = Err(Reason::Unread.into()),
            Err(_) => {}
        }
    }
}

fn visit_leaf<'de, V: Visitor<'de>>(leaf: Leaf<'de>, visitor: V) -> Result<V::Value> {
    match leaf {
        Leaf::Unit => visitor.visit_unit(),
        Leaf::None => visitor.visit_none(),
        Leaf::Bool(value) => visitor.visit_bool(value),
        Leaf::U8(value) => visitor.visit_u8(value),
        Leaf::U16(value) => visitor.visit_u16(value),
        Leaf::U32(value) => visitor.visit_u32(value),
        Leaf::U64(value) => visitor.visit_u64(value),
        Leaf::I8(value) => visitor.visit_i8(value),
        Leaf::I16(value) => visitor.visit_i16(value),
        Leaf::I32(value) => visitor.visit_i32(value),
        Leaf::I64(value) => visitor.visit_i64(value),
        Leaf::F32(value) => visitor.visit_f32(value),
        Leaf::F64(value) => visitor.visit_f64(value),
        // Never narrowed to fit serde's buffer, where another untagged variant would then take it.
        Leaf::U128(bytes) => visitor.visit_u128(u128::from_be_bytes(*bytes)),
        Leaf::I128(bytes) => visitor.visit_i128(i128::from_be_bytes(*bytes)),
        Leaf::Char(value) => visitor.visit_char(value),
        Leaf::Str(bytes) => visitor.visit_borrowed_str(utf8(bytes)?),
        Leaf::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
        Leaf::Numbers(block) => block.visit(visitor),
    }
}

fn visit_block<'de, V: Visitor<'de>>(block: Block<'_>, visitor: V) -> Result<V::Value> {
    match block.to_vec::<V>() {
        Some(value) => Ok(value),
        None => block.visit(visitor),
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) => $marker:ident, $visit:ident;)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.reader.number(Marker::$marker) {
                Some(bytes) => visitor.$visit(<$type>::from_be_bytes(bytes)),
                None => self.bare(visitor),
            }
        }
    )*};
}

macro_rules! forward {
    ($($method:ident($($argument:ty),*) => $to:ident;)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $argument,)* visitor: V) -> Result<V::Value> {
            self.$to(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = CodecError;

    fn is_human_readable(&self) -> bool {
        true
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let token = self.reader.token()?;
        self.visit(token, visitor)
    }

    numbers! {
        deserialize_u8(u8) => U8, visit_u8;
        deserialize_u16(u16) => U16, visit_u16;
        deserialize_u32(u32) => U32, visit_u32;
        deserialize_u64(u64) => U64, visit_u64;
        deserialize_i8(i8) => I8, visit_i8;
        deserialize_i16(i16) => I16, visit_i16;
        deserialize_i32(i32) => I32, visit_i32;
        deserialize_i64(i64) => I64, visit_i64;
        deserialize_f32(f32) => F32, visit_f32;
        deserialize_f64(f64) => F64, visit_f64;
    }

    forward! {
        deserialize_u128() => bare;
        deserialize_i128() => bare;
        deserialize_char() => bare;
        deserialize_bytes() => bare;
        deserialize_byte_buf() => bare;
        deserialize_unit() => bare;
        deserialize_unit_struct(&'static str) => bare;
        deserialize_struct(&'static str, &'static [&'static str]) => deserialize_map;
        deserialize_tuple(usize) => deserialize_seq;
        deserialize_tuple_struct(&'static str, usize) => deserialize_seq;
        deserialize_string() => deserialize_str;
        deserialize_identifier() => deserialize_str;
        deserialize_ignored_any() => deserialize_any;
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.reader.short_str() {
            Some(bytes) => visitor.visit_borrowed_str(utf8(bytes)?),
            None => self.bare(visitor),
        }
    }

    #[inline]
    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let is_true = self.reader.eat(&[Marker::True.to_u8()]);
        if is_true || self.reader.eat(&[Marker::False.to_u8()]) {
            visitor.visit_bool(is_true)
        } else {
            self.bare(visitor)
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.bare_token_after(Reader::short_map, Token::Map)? {
            Token::Map(len) => self.map(Level::Container, len, visitor),
            token => self.visit(token, visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.bare_token_after(Reader::short_array, Token::Array)? {
            Token::Array(len) => self.array(len, visitor),
            Token::Leaf(Leaf::Numbers(block)) => visit_block(block, visitor),
            Token::Leaf(Leaf::Bytes(bytes)) => visit_block(Block::of_bytes(bytes), visitor),
            token => self.visit(token, visitor),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        // As in serde's buffer, a unit is `None` and any other unmarked value is `Some`.
        if !self.reader.eat(&SOME)
            && (self.reader.eat(&[NONE]) || self.reader.eat(&[Marker::Null.to_u8()]))
        {
            return visitor.visit_none();
        }
        self.some(visitor)
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        self.depth.enter(Level::Newtype)?;
        let mut result = visitor.visit_newtype_struct(&mut *self);
        self.leave(Level::Newtype, 0, &mut result);
        result
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.bare_token()? {
            Token::Variant => self.variant(visitor),
            token => self.other_enum(token, visitor),
        }
    }
}
