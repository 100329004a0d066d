mod bulk;
mod corrupt;
mod generate;
mod golden;
#[cfg(feature = "checkpoint")]
mod hash;
mod limits;
mod round_trip;

use std::fmt::{self, Debug};

use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{decode, encode, encode_for_process};

fn encoded<T: Serialize + 'static>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    encode(value, &mut out).unwrap();
    out
}

fn for_process<T: Serialize + 'static>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    encode_for_process(value, &mut out).unwrap();
    out
}

#[track_caller]
fn assert_crosses<T: Serialize + DeserializeOwned + PartialEq + Debug + 'static>(value: T) {
    match decode::<T>(&encoded(&value)) {
        Ok(arrived) => assert_eq!(arrived, value),
        Err(error) => panic!("{error}: {value:?}"),
    }
    assert_eq!(decode::<T>(&for_process(&value)).unwrap(), value);
}

#[track_caller]
fn assert_refused<T>(result: super::Result<T>, words: &str) {
    let message = result.map(drop).expect_err("it should be refused").to_string();
    assert!(message.contains(words), "{message}");
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Bytes as `serde_bytes` writes them.
#[derive(Debug, PartialEq)]
struct Blob(Vec<u8>);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;
        impl Visitor<'_> for Bytes {
            type Value = Blob;
            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("bytes")
            }
            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
                Ok(Blob(bytes.to_vec()))
            }
        }
        deserializer.deserialize_byte_buf(Bytes)
    }
}

/// A sequence that does not tell its length in advance.
#[derive(Debug, PartialEq, Deserialize)]
struct Unsized<T>(Vec<T>);

impl<T: Serialize> Serialize for Unsized<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().filter(|_| true))
    }
}

/// Defines a type that serializes as `$body` does.
macro_rules! serialize_as {
    ($name:ident, |$serializer:ident| $body:expr) => {
        struct $name;
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, $serializer: S) -> Result<S::Ok, S::Error> {
                $body
            }
        }
    };
}
use serialize_as;
