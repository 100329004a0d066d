//! Items arrive as they were sent, or not at all.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::de::{SeqAccess, Visitor};
use serde::ser::{Error, SerializeMap, SerializeSeq};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

use super::{Blob, Unsized, assert_crosses, assert_refused, encoded, generate, serialize_as};
use crate::codec::{CodecError, bulk, decode, encode};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged<T> {
    Only(T),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flattened<T> {
    #[serde(flatten)]
    inner: T,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Field<T> {
    field: T,
}

macro_rules! assert_cross_everywhere {
    ($($value:expr),* $(,)?) => {$(
        assert_crosses(($value, Untagged::Only($value)));
        assert_crosses(Flattened { inner: Field { field: $value } });
    )*};
}

#[test]
fn generated_values_arrive_unchanged() {
    for seed in 0..3000 {
        assert_crosses(generate::tree(seed));
    }
}

#[test]
fn awkward_values_arrive_unchanged_inside_and_outside_the_buffer() {
    assert_cross_everywhere! {
        Some(None::<u8>),
        Some(()),
        Some(Value::Null),
        "::1".parse::<IpAddr>().unwrap(),
        "[fe80::1%3]:80".parse::<SocketAddr>().unwrap(),
        Some(vec![0u8, 1, 2, 255]),
        (VecDeque::from([1u8, 2]), BTreeSet::from([3u8]), Box::<[u8]>::from([4])),
    }
}

#[test]
fn lengths_arrive_on_both_sides_of_every_header_size() {
    for len in [0, 1, 2, 3, 4, 8, 15, 16, 17, 31, 32, 255, 256, 65_535, 65_536] {
        let bytes: Vec<u8> = (0..len).map(|i| i as u8).collect();
        assert_eq!(encoded(&Unsized(bytes.clone())), encoded(&bytes));
        assert_eq!(encoded(&Unsized(vec![true; len])), encoded(&vec![true; len]));
        assert_crosses(("x".repeat(len), Blob(bytes.clone()), bytes, vec![(); len]));
        assert_crosses(Flattened {
            inner: (0..len as u32).map(|key| (key, ())).collect::<BTreeMap<_, _>>(),
        });
    }
}

#[test]
fn what_serdes_buffer_cannot_hold_is_an_error() {
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Number {
        Wide(i128),
        Float(f64),
    }
    assert_refused(decode::<Number>(&encoded(&Number::Wide(1))), "i128");

    type Keyed = Flattened<BTreeMap<(u8, u8), u8>>;
    let keyed: Keyed = Flattened { inner: [((1, 2), 3)].into() };
    assert_refused(decode::<Keyed>(&encoded(&keyed)), "invalid type");
}

#[test]
fn types_that_read_otherwise_than_they_write_arrive() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(from = "String")]
    struct Email(String);
    impl From<String> for Email {
        fn from(text: String) -> Self {
            Self(text)
        }
    }
    assert_cross_everywhere!(Email("a@b".into()));

    assert_eq!(decode::<u8>(&encoded(&Some(1u8))).unwrap(), 1);
    assert_eq!(decode::<Option<u8>>(&encoded(&1u8)).unwrap(), Some(1));
    assert_eq!(decode::<Vec<u8>>(&encoded(&Blob(vec![1]))).unwrap(), [1]);
    assert_eq!(decode::<Result<u8, ()>>(&encoded(&json!({"Ok": 1}))).unwrap(), Ok(1));
}

#[test]
fn the_bulk_path_takes_serdes_own_vec_and_no_other_visitor() {
    struct Reversed(Vec<u8>);
    impl<'de> Visitor<'de> for Reversed {
        type Value = Vec<u8>;
        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("bytes")
        }
        fn visit_seq<A: SeqAccess<'de>>(mut self, mut bytes: A) -> Result<Vec<u8>, A::Error> {
            while let Some(byte) = bytes.next_element()? {
                self.0.insert(0, byte);
            }
            Ok(self.0)
        }
    }
    impl<'de> Deserialize<'de> for Reversed {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_seq(Self(Vec::new())).map(Self)
        }
    }
    assert_eq!(decode::<Reversed>(&encoded(&vec![1u8, 2, 3])).unwrap().0, [3, 2, 1]);

    struct OnlyBulk;
    impl<'de> Deserializer<'de> for OnlyBulk {
        type Error = CodecError;
        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, CodecError> {
            Ok(bulk::Block::of_bytes(&[7])
                .to_vec::<V>()
                .expect("serde's visitor should be recognised"))
        }
        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
        }
    }
    assert_eq!(Vec::<u8>::deserialize(OnlyBulk).unwrap(), [7]);
}

#[test]
fn a_wrong_length_is_corrected() {
    serialize_as!(Boastful, |serializer| {
        let mut seq = serializer.serialize_seq(Some(70_000))?;
        seq.serialize_element(&true)?;
        seq.end()
    });
    assert_eq!(encoded(&Boastful), encoded(&[true]));
}

#[test]
fn encoding_appends_and_a_failure_leaves_the_buffer_as_it_was() {
    serialize_as!(Fails, |_serializer| Err(S::Error::custom("not today")));
    serialize_as!(Panics, |_serializer| panic!("not today"));
    serialize_as!(Ignores, |serializer| {
        let mut seq = serializer.serialize_seq(None)?;
        let _ = seq.serialize_element(&Some(Fails));
        seq.end()
    });
    serialize_as!(Unpaired, |serializer| {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_key("key")?;
        map.end()
    });

    let mut out = vec![9];
    assert_refused(encode(&("text", Fails), &mut out), "not today");
    assert_refused(encode(&Ignores, &mut out), "after an error");
    assert_refused(encode(&Unpaired, &mut out), "keys and values");
    assert!(catch_unwind(AssertUnwindSafe(|| encode(&("text", Panics), &mut out))).is_err());
    encode(&true, &mut out).unwrap();
    assert_eq!(out, [9, 0xc3]);
}

#[test]
fn the_error_can_cross_threads() {
    fn is_shareable<E: std::error::Error + Send + Sync + 'static>() {}
    is_shareable::<CodecError>();
}
