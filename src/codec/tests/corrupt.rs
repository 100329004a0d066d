//! Damaged bytes give an error, and never a panic or a large allocation.

use fastrand::Rng;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::generate::{self, Tree};
use super::{assert_refused, encoded};
use crate::codec::decode;

#[test]
fn every_truncation_is_an_error() {
    for seed in 0..100 {
        let bytes = encoded(&generate::tree(seed));
        for len in 0..bytes.len().min(300) {
            assert!(decode::<Tree>(&bytes[..len]).is_err(), "seed {seed}, {len} bytes");
        }
    }
}

#[test]
fn seeded_damage_never_panics() {
    let mut rng = Rng::with_seed(1);
    for seed in 0..500 {
        let sound = encoded(&generate::tree(seed));
        for _ in 0..10 {
            let mut bytes = sound.clone();
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => bytes[at] ^= 1 << rng.u8(..8),
                1 => bytes.insert(at, rng.u8(0xc0..0xe0)),
                2 => drop(bytes.remove(at)),
                _ => bytes[at..].fill_with(|| rng.u8(..)),
            }
            // There is no checksum, so some damage gives another valid item.
            let _ = decode::<Tree>(&bytes);
            let _ = decode::<Value>(&bytes);
            let _ = decode::<IgnoredAny>(&bytes);
        }
    }
}

#[test]
fn a_length_past_the_data_is_refused_before_it_is_believed() {
    for marker in [0xc6, 0xc9, 0xdb, 0xdd, 0xdf] {
        let bytes = [marker, 0x3f, 0xff, 0xff, 0xff, 4, 0xc0];
        assert_refused(decode::<Vec<u8>>(&bytes), "ends in the middle");
        assert_refused(decode::<Value>(&bytes), "ends in the middle");
    }
}

#[test]
fn nested_lengths_cannot_claim_the_same_bytes_twice() {
    // Each array claims 4,096 elements. The markers after them would be refused in other words.
    let mut bytes = [0xdc, 0x10, 0x00].repeat(100);
    bytes.extend([0xc1; 4096]);
    assert_refused(decode::<Value>(&bytes), "ends in the middle");
}

#[test]
fn each_sort_of_damage_is_named() {
    assert_refused(decode::<bool>(&[0xc3, 0xc3]), "after the end");
    assert_refused(decode::<bool>(&[0xc1]), "unknown marker");
    assert_refused(decode::<String>(&[0xa1, 0xff]), "not UTF-8");
    assert_refused(decode::<char>(&[0xd6, 1, 0, 0, 0xd8, 0]), "invalid extension");
    assert_refused(decode::<u8>(&encoded(&256u16)), "expected u8");
    assert_refused(decode::<(bool,)>(&encoded(&(true, true))), "more elements");
    assert_refused(decode::<[u8; 1]>(&encoded(&vec![1u8, 2])), "invalid length");
}

#[test]
fn an_ignored_error_cannot_shift_what_follows() {
    struct Lenient;
    impl<'de> Deserialize<'de> for Lenient {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            let _ = Vec::<u8>::deserialize(deserializer);
            Ok(Self)
        }
    }
    // The inner array's second element is left where the tuple's is expected.
    assert_refused(decode::<(Lenient, bool)>(&[0x92, 0x92, 0xc3, 0xc2]), "after an error");
}

#[test]
fn a_byte_that_is_not_utf8_is_refused_wherever_it_is_in_a_string() {
    for len in 1..80 {
        let sound = super::encoded(&"a".repeat(len));
        for at in sound.len() - len..sound.len() {
            let mut damaged = sound.clone();
            damaged[at] = 0x80;
            super::assert_refused(crate::codec::decode::<String>(&damaged), "UTF-8");
        }
    }
}
