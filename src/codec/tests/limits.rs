//! Items are refused past the limits, and work just inside them.

use std::{fmt, iter, thread};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Unsized, assert_refused, encoded, serialize_as};
use crate::codec::{MAX_BYTES, MAX_DEPTH, de, decode, encode, format, ser};

fn on_default_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(2 << 20).spawn(test).unwrap().join().unwrap();
}

/// `wrap` adds a level, and `leaf` has `leaf_levels` of its own.
fn assert_nests_to_the_limit<T>(leaf: fn() -> T, leaf_levels: usize, wrap: fn(T) -> T)
where
    T: Serialize + DeserializeOwned + PartialEq + 'static,
{
    on_default_stack(move || {
        let deepest = (leaf_levels..MAX_DEPTH).fold(leaf(), |inner, _| wrap(inner));
        let bytes = encoded(&deepest);
        assert!(decode::<T>(&bytes).unwrap() == deepest);
        decode::<IgnoredAny>(&bytes).unwrap();
        #[cfg(feature = "checkpoint")]
        crate::codec::stable_hash(&deepest).unwrap();

        let too_deep = wrap(deepest);
        assert_refused(encode(&too_deep, &mut Vec::new()), "512 levels");
        #[cfg(feature = "checkpoint")]
        assert_refused(crate::codec::stable_hash(&too_deep), "512 levels");
    });
}

#[test]
fn collections_nest_to_the_limit() {
    #[derive(PartialEq, Serialize, Deserialize)]
    struct Nest(Vec<Nest>);
    assert_nests_to_the_limit(|| Nest(vec![]), 1, |inner| Nest(vec![inner]));
    assert_nests_to_the_limit(|| Value::Null, 0, |inner| Value::Array(vec![inner]));
    assert_nests_to_the_limit(|| Value::Null, 0, |inner| Value::from_iter([("a", inner)]));
}

#[test]
fn linked_lists_nest_to_the_limit() {
    #[derive(PartialEq, Serialize, Deserialize)]
    struct Node {
        name: String,
        next: Option<Box<Node>>,
    }
    let wrap = |next| Node { name: "a".into(), next: Some(Box::new(next)) };
    assert_nests_to_the_limit(|| Node { name: String::new(), next: None }, 1, wrap);

    #[derive(PartialEq, Serialize, Deserialize)]
    struct Link(Option<Box<Link>>);
    assert_nests_to_the_limit(|| Link(None), 0, |next| Link(Some(Box::new(next))));
}

#[test]
#[cfg_attr(all(windows, debug_assertions), ignore = "its frames pass the stack's limit there")]
fn enums_nest_to_the_limit() {
    #[derive(PartialEq, Serialize, Deserialize)]
    enum Expr {
        End,
        Not(Box<Expr>),
        Cons(u32, Box<Expr>),
        All(Vec<Expr>),
        Named { inner: Box<Expr> },
    }
    assert_nests_to_the_limit(|| Expr::End, 0, |inner| Expr::Not(Box::new(inner)));
    assert_nests_to_the_limit(|| Expr::End, 0, |inner| Expr::Cons(1, Box::new(inner)));
    assert_nests_to_the_limit(|| Expr::End, 0, |inner| Expr::All(vec![inner]));
    assert_nests_to_the_limit(|| Expr::End, 0, |inner| Expr::Named { inner: Box::new(inner) });
}

#[test]
fn buffered_enums_nest_to_the_limit() {
    #[derive(PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        End(bool),
        All(Vec<Untagged>),
    }
    assert_nests_to_the_limit(|| Untagged::End(true), 0, |inner| Untagged::All(vec![inner]));

    #[derive(PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Internal {
        End,
        Node { next: Option<Box<Internal>> },
    }
    let wrap = |next| Internal::Node { next: Some(Box::new(next)) };
    assert_nests_to_the_limit(|| Internal::End, 1, wrap);
}

#[test]
fn data_that_is_too_deep_is_refused() {
    on_default_stack(|| {
        for level in [&[0x91][..], &[0x81, 0xa0], &[0x92, 1], &[0x93, 2, 0xa0]] {
            for depth in [MAX_DEPTH + 1, 100_000] {
                let bytes = [level.repeat(depth), vec![0xc0]].concat();
                assert_refused(decode::<Value>(&bytes), "512 levels");
            }
        }
    });
}

#[test]
fn endless_recursion_is_refused() {
    serialize_as!(Somes, |serializer| serializer.serialize_some(&Somes));
    serialize_as!(Newtypes, |serializer| serializer.serialize_newtype_struct("N", &Newtypes));
    #[derive(Deserialize)]
    struct Loop(#[allow(dead_code)] Box<Loop>);

    on_default_stack(|| {
        assert_refused(encode(&Somes, &mut Vec::new()), "512 levels");
        assert_refused(encode(&Newtypes, &mut Vec::new()), "512 levels");
        assert_refused(decode::<Loop>(&[0xc0]), "512 levels");
    });
}

#[test]
fn frames_too_large_for_the_stack_are_refused() {
    struct Heavy;
    impl<'de> Deserialize<'de> for Heavy {
        fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            let ballast = [0u8; 16 << 10];
            std::hint::black_box(&ballast);
            let inner = Vec::<Self>::deserialize(deserializer);
            std::hint::black_box(&ballast);
            inner.map(|_| Self)
        }
    }
    let bytes = [vec![0x91; 500], vec![0x90]].concat();
    on_default_stack(move || assert_refused(decode::<Heavy>(&bytes), "for the stack"));
}

#[test]
fn the_limit_on_size_is_exact_and_counts_only_the_item() {
    fn assert_exact<T: Serialize + DeserializeOwned + 'static>(value: T) {
        let bytes = encoded(&value);
        let mut out = vec![0; 1000];
        assert_refused(
            ser::write::<T, { format::STORED }>(&value, &mut out, bytes.len() - 1),
            "1 GiB",
        );
        ser::write::<T, { format::STORED }>(&value, &mut out, bytes.len()).unwrap();
        assert_eq!(out[1000..], bytes);
        assert_refused(de::read::<T>(&bytes, bytes.len() - 1), "1 GiB");
        de::read::<T>(&bytes, bytes.len()).unwrap();
    }
    assert_exact(vec![1u8; 300]);
    assert_exact((1u64, String::new()));
    assert_exact(Unsized(vec![(); 20]));
}

#[test]
fn endless_items_stop_at_the_limit() {
    fn assert_stops<T: Serialize + 'static>(value: T) {
        let mut out = Vec::new();
        assert_refused(ser::write::<T, { format::STORED }>(&value, &mut out, 10_000), "1 GiB");
        assert_refused(ser::write::<T, { format::CANONICAL }>(&value, &mut out, 10_000), "1 GiB");
        assert_eq!(out.capacity(), 0);
    }
    serialize_as!(Units, |serializer| serializer.collect_seq(iter::from_fn(|| Some(()))));
    serialize_as!(Bytes, |serializer| serializer.collect_seq(iter::from_fn(|| Some(0u8))));
    serialize_as!(Entries, |serializer| serializer.collect_map(iter::repeat(((), ()))));
    serialize_as!(Text, |serializer| {
        serializer.collect_str(&fmt::from_fn(|f| {
            loop {
                f.write_str("on and on")?;
            }
        }))
    });
    assert_stops(Units);
    assert_stops(Bytes);
    assert_stops(Entries);
    assert_stops(Text);
}

#[test]
fn a_length_past_the_limit_is_refused_at_once() {
    serialize_as!(Many, |serializer| serializer.collect_seq(iter::repeat_n((), MAX_BYTES + 9)));
    serialize_as!(Bytes, |serializer| serializer.collect_seq(iter::repeat(0u8)));
    assert_refused(encode(&Many, &mut Vec::new()), "1 GiB");
    assert_refused(encode(&Bytes, &mut Vec::new()), "1 GiB");
}
