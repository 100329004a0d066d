//! Presents the values of a sample to serde: a group as a map, and a branch as an enum.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Deserializer;
use serde::de::value::{BorrowedStrDeserializer, MapDeserializer};
use serde::de::{
    DeserializeSeed, EnumAccess, Error as _, IntoDeserializer, MapAccess, VariantAccess, Visitor,
};
use serde_json::Value;

use super::name::join;
use crate::tune::spelling;

type Values = BTreeMap<String, Value>;

const UNREADABLE: &str = "cannot read";

fn unreadable(name: &str, cause: impl fmt::Display) -> serde_json::Error {
    serde_json::Error::custom(format!("{UNREADABLE} `{name}`: {cause}"))
}

/// Says where `error` arose, unless a member that failed has already given its full name.
fn named(name: &str, error: serde_json::Error) -> serde_json::Error {
    if name.is_empty() || error.to_string().starts_with(UNREADABLE) {
        return error;
    }
    unreadable(name, error)
}

pub(super) fn read_setting<'de, S: DeserializeSeed<'de>>(
    values: &'de Values,
    name: &str,
    value: &'de Value,
    seed: S,
) -> serde_json::Result<S::Value> {
    let read = match value.as_str() {
        Some(text) => {
            seed.deserialize(Case { text, settings: Group::new(values, &join(name, text)) })
        }
        None => seed.deserialize(value),
    };
    read.map_err(|error| named(name, error))
}

/// The settings under one name, which serde reads as a map.
pub(super) struct Group<'a> {
    values: &'a Values,
    name: String,
    /// The next part of each name that has not been read yet.
    members: BTreeSet<&'a str>,
}

impl<'a> Group<'a> {
    pub(super) fn new(values: &'a Values, name: &str) -> Self {
        let prefix = join(name, "");
        let inside = values.keys().filter_map(|full| full.strip_prefix(&prefix));
        let members = inside.filter_map(|rest| rest.split('.').next()).collect();
        Self { values, name: name.to_owned(), members }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}

impl<'de> Deserializer<'de> for Group<'de> {
    type Error = serde_json::Error;

    fn deserialize_any<V: Visitor<'de>>(mut self, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_map(&mut self).map_err(|error| named(&self.name, error))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        let unread = || self.members.iter().copied().filter(|member| !fields.contains(member));
        for field in fields.iter().filter(|field| !self.members.contains(*field)) {
            if let Some(likely) = spelling::closest(field, unread()) {
                let (field, likely) = (join(&self.name, field), join(&self.name, likely));
                return Err(unreadable(&field, format!("did you mean `{likely}`?")));
            }
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de> MapAccess<'de> for Group<'de> {
    type Error = serde_json::Error;

    fn next_key_seed<K>(&mut self, seed: K) -> serde_json::Result<Option<K::Value>>
    where
        K: DeserializeSeed<'de>,
    {
        self.members.first().map(|&member| seed.deserialize(member.into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(
        &mut self,
        seed: V,
    ) -> serde_json::Result<V::Value> {
        let name = join(&self.name, self.members.first().copied().unwrap_or_default());
        let value = match self.values.get(&name) {
            Some(value) => read_setting(self.values, &name, value, seed)?,
            None => seed.deserialize(Group::new(self.values, &name))?,
        };
        self.members.pop_first();
        Ok(value)
    }
}

impl<'de> IntoDeserializer<'de, serde_json::Error> for Group<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> VariantAccess<'de> for Group<'de> {
    type Error = serde_json::Error;

    /// Like a struct, a variant may leave settings out.
    fn unit_variant(self) -> serde_json::Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S>(self, seed: S) -> serde_json::Result<S::Value>
    where
        S: DeserializeSeed<'de>,
    {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, _: V) -> serde_json::Result<V::Value> {
        Err(unreadable(&self.name, "settings have names, so the variant needs named fields"))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        self.deserialize_struct("", fields, visitor)
    }
}

/// A setting whose value is text. A sample does not say which of them are branches, but only a
/// branch has settings under its value.
struct Case<'a> {
    text: &'a str,
    settings: Group<'a>,
}

macro_rules! as_text {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
            visitor.visit_borrowed_str(self.text)
        }
    )*};
}

impl<'de> Deserializer<'de> for Case<'de> {
    type Error = serde_json::Error;

    /// A case with settings is a map of one entry, as an enum is in JSON.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        if self.settings.is_empty() {
            return visitor.visit_borrowed_str(self.text);
        }
        visitor.visit_map(MapDeserializer::new([(self.text, self.settings)].into_iter()))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _variants: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        visitor.visit_enum(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    as_text!(deserialize_str deserialize_string deserialize_char deserialize_identifier);

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 bytes byte_buf unit unit_struct seq
        tuple tuple_struct map struct ignored_any
    }
}

impl<'de> EnumAccess<'de> for Case<'de> {
    type Error = serde_json::Error;
    type Variant = Group<'de>;

    fn variant_seed<S>(self, seed: S) -> serde_json::Result<(S::Value, Group<'de>)>
    where
        S: DeserializeSeed<'de>,
    {
        let name = BorrowedStrDeserializer::<serde_json::Error>::new(self.text);
        Ok((seed.deserialize(name)?, self.settings))
    }
}
