//! Sequences of plain numbers, which go to a process as one block.

use std::collections::{BTreeSet, VecDeque};

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Buffered {
    Text(String),
    Numbers { values: Vec<i16> },
}

#[derive(Debug, PartialEq, Deserialize)]
struct Id(u32);

#[test]
fn every_kind_crosses_in_its_own_width() {
    macro_rules! check {
        ($($type:ty),*) => {$(
            for len in [0, 1, 2, 3, 4, 16, 300, 70_000] {
                let numbers: Vec<$type> = [<$type>::MIN, <$type>::MAX, 7 as $type].into_iter().cycle().take(len).collect();
                let header = for_process(&numbers).len() - size_of_val(&numbers[..]);
                assert!(header <= 6, "{len} of {}", stringify!($type));
                assert_crosses((numbers.clone(), VecDeque::from(numbers.clone()), Unsized(numbers)));
            }
        )*};
    }
    check!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize, f32, f64);
}

#[test]
fn floats_keep_their_bits() {
    let bits = [0x7fa0_0001, 0xffc0_0000, 0x8000_0000];
    let arrived: Vec<f32> = decode(&for_process(&bits.map(f32::from_bits).to_vec())).unwrap();
    assert!(arrived.into_iter().map(f32::to_bits).eq(bits));
}

#[test]
fn the_stored_form_has_no_block() {
    assert_eq!(hex(&encoded(&vec![1u16, 2])), "92cd0001cd0002");
    assert_eq!(hex(&for_process(&vec![1u16, 2])), "d61001000200");
}

#[test]
fn a_block_is_read_by_whatever_reads_an_array() {
    assert_crosses(Buffered::Numbers { values: vec![-1, 300] });
    assert_crosses(BTreeSet::from([1u64, 2]));
    let block = for_process(&vec![1u32, 2]);
    assert_eq!(decode::<Vec<u64>>(&block).unwrap(), [1, 2]);
    assert_eq!(decode::<(Id, Option<u8>)>(&block).unwrap(), (Id(1), Some(2)));
    assert_eq!(decode::<serde_json::Value>(&block).unwrap(), serde_json::json!([1, 2]));
    assert_refused(decode::<(u32,)>(&block), "invalid length 2");
}

#[test]
fn a_block_that_ends_inside_a_number_is_refused() {
    assert_refused(decode::<Vec<u16>>(&[0xd4, 0x10, 1]), "damaged");
}
