//! Writes the elements of an array or a map.

use serde::{Serialize, ser};

use super::depth::Level;
use super::error::Reason;
use super::format::{CANONICAL, Form};
use super::ser::Encoder;
use super::writer::{Header, Opened};
use super::{CodecError, Result, canonical};

pub(super) struct Compound<'e, 'a, const FORM: Form> {
    encoder: &'e mut Encoder<'a, FORM>,
    opened: Opened,
    /// Keys and values count alike.
    values: usize,
    /// An element may be half written, which must not pass even if the error is ignored.
    failed: bool,
}

impl<'e, 'a, const FORM: Form> Compound<'e, 'a, FORM> {
    #[inline]
    pub(super) fn open(
        encoder: &'e mut Encoder<'a, FORM>,
        header: Header,
        guess: usize,
    ) -> Result<Self> {
        encoder.depth.enter(Level::Container)?;
        let opened = encoder.writer.open(header, guess)?;
        Ok(Self { encoder, opened, values: 0, failed: false })
    }

    /// Writes a whole array.
    #[inline]
    pub(super) fn collect(
        encoder: &'e mut Encoder<'a, FORM>,
        items: impl Iterator<Item: Serialize>,
        sort: bool,
    ) -> Result {
        let mut array = Self::open(encoder, Header::Array, items.size_hint().0)?;
        for item in items {
            array.push(&item)?;
        }
        array.close(sort)
    }

    #[inline]
    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let result = value.serialize(&mut *self.encoder);
        self.failed |= result.is_err();
        self.values += 1;
        result
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Result {
        let named = self.encoder.writer.slice(Header::Str, name.as_bytes());
        self.failed |= named.is_err();
        self.values += 1;
        named?;
        self.push(value)
    }

    /// Checks that keys (place 0) and values (place 1) take turns.
    #[inline]
    fn expect_place(&mut self, place: usize) -> Result {
        if self.values % 2 != place {
            self.failed = true;
            return Err(Reason::Misuse("did not pair a map's keys and values").into());
        }
        Ok(())
    }

    #[inline]
    fn close(&mut self, sort: bool) -> Result {
        if self.failed {
            return Err(Reason::Misuse("went on after an error").into());
        }
        let is_map = self.opened.header == Header::Map;
        let len = if is_map { self.values / 2 } else { self.values };
        if sort && len > 1 {
            canonical::sort(self.encoder.writer.content(&self.opened), len, is_map)?;
        }
        self.encoder.depth.leave(Level::Container);
        self.encoder.writer.close(&self.opened, len)
    }

    #[inline]
    fn close_variant(&mut self) -> Result {
        self.encoder.depth.leave(Level::Variant);
        self.close(false)
    }
}

/// Implements the traits that differ only in their names.
macro_rules! compounds {
    ($(
        $trait:ident::$method:ident($($name:ident)?)
            => $add:ident, $close:ident($($sort:literal)?);
    )*) => {$(
        impl<const FORM: Form> ser::$trait for Compound<'_, '_, FORM> {
            type Ok = ();
            type Error = CodecError;

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                value: &T,
            ) -> Result {
                self.$add($($name,)? value)
            }

            #[inline]
            fn end(mut self) -> Result {
                self.$close($($sort)?)
            }
        }
    )*};
}

compounds! {
    SerializeSeq::serialize_element() => push, close(false);
    SerializeTuple::serialize_element() => push, close(false);
    SerializeTupleStruct::serialize_field() => push, close(false);
    SerializeTupleVariant::serialize_field() => push, close_variant();
    SerializeStruct::serialize_field(name) => field, close(false);
    SerializeStructVariant::serialize_field(name) => field, close_variant();
}

impl<const FORM: Form> ser::SerializeMap for Compound<'_, '_, FORM> {
    type Ok = ();
    type Error = CodecError;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.expect_place(0)?;
        self.push(key)
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.expect_place(1)?;
        self.push(value)
    }

    #[inline]
    fn end(mut self) -> Result {
        self.expect_place(0)?;
        self.close(FORM == CANONICAL)
    }
}
