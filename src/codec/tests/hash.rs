//! Equal items share a hash, for good; different items do not.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Serialize;

use super::{encoded, generate, hex};
use crate::codec::{MAX_BYTES, format, ser, stable_hash};

fn hash<T: Serialize + 'static>(value: T) -> String {
    hex(&stable_hash(&value).unwrap())
}

#[derive(Serialize)]
struct Flat<T> {
    id: u8,
    #[serde(flatten)]
    rest: T,
}

/// These hashes are in users' files. A change that fails here needs a new file version.
#[test]
fn forms_and_hashes_stay_as_they_are() {
    #[track_caller]
    fn pin<T: Serialize + 'static>(value: T, form: &str, digest: &str) {
        let mut out = Vec::new();
        ser::write::<T, { format::CANONICAL }>(&value, &mut out, MAX_BYTES).unwrap();
        assert_eq!(hex(&out), form.replace(' ', ""));
        assert_eq!(hash(value), digest);
    }
    #[derive(Serialize)]
    struct S {
        b: E,
        a: (E, Option<Vec<u8>>),
    }
    #[derive(Serialize)]
    enum E {
        A,
        B(bool),
    }
    pin(
        1u64,
        "cf0000000000000001",
        "e0e10061caa810d6e3da4525d1c98534350e37691edfc7515ecb27365481e29e",
    );
    pin(
        HashMap::from([("b", true), ("a", false)]),
        "82 a161c2 a162c3",
        "b433f349c309bff3f84d2c763e1c9d04e683cd47329ffed4b0c49019dba72ff1",
    );
    pin(
        HashSet::from([2u8, 1]),
        "9302 a748617368536574 92 cc01 cc02",
        "74ef9b9db93ec60e188264ac52150b8ccdf79689de47742344a6f8463e66fee4",
    );
    pin(
        S { b: E::A, a: (E::B(true), Some(vec![7])) },
        "9302a153 82 a162 9302a145a141 a161 9302a0 92 9302a1459302a142c3 9201d40407",
        "4015f8694d7856b48a7b530e2f1f40f3a1f4036f74788859a33ce4cfa292442e",
    );
}

#[test]
fn the_order_inside_maps_and_hash_sets_does_not_matter() {
    // Every `HashMap` and `HashSet` has a random order of its own.
    let item = || {
        let sets = || (0..20u32).map(|key| (key, (0..key).collect())).collect();
        let rest: HashMap<String, HashMap<u32, HashSet<u32>>> =
            (0..20).map(|key| (format!("k{key}"), sets())).collect();
        Some(vec![Flat { id: 1, rest }])
    };
    assert_eq!(hash(item()), hash(item()));

    let entries = || (0..100).map(|key| ((key, -key), key));
    assert_eq!(hash(HashMap::<_, _>::from_iter(entries())), hash(BTreeMap::from_iter(entries())));
}

#[test]
fn items_that_look_alike_differ() {
    assert_ne!(hash(vec![1, 2]), hash(vec![2, 1]));
    assert_ne!(hash(("ab", "c")), hash(("a", "bc")));
    assert_ne!(hash(Some(None::<()>)), hash(None::<Option<()>>));
    assert_ne!(hash(0.0), hash(-0.0));
    let clash = |id, other: u8| Flat { id, rest: HashMap::from([("id", other)]) };
    assert_ne!(hash(clash(1, 2)), hash(clash(2, 1)));

    #[derive(Serialize)]
    struct Meters(u8);
    #[derive(Serialize)]
    struct Feet(u8);
    #[derive(Serialize)]
    #[serde(untagged)]
    enum Length {
        Meters(Meters),
        Feet(Feet),
    }
    assert_ne!(hash(Length::Meters(Meters(1))), hash(Length::Feet(Feet(1))));
}

#[test]
fn different_generated_values_never_share_a_hash() {
    let mut seen = HashMap::new();
    for seed in 0..2000 {
        let tree = generate::tree(seed);
        let bytes = encoded(&tree);
        assert_eq!(*seen.entry(hash(tree)).or_insert_with(|| bytes.clone()), bytes, "seed {seed}");
    }
}
