//! Large arrays of numbers through worker processes.

use std::ops::DerefMut;

use pipeln::Step;
use pipeln::prelude::*;
use pipeln::process::Buffer;

use crate::table::{Case, Table, only};
use crate::work::{WORKERS, read, sum};

const MIB: usize = 1 << 20;
const FLOATS: usize = MIB / size_of::<f32>();

/// Never 0, as the allocator would then leave the pages untouched.
fn value(x: u64) -> u8 {
    (x % 100) as u8 + 1
}

/// Echoes 1 MiB for each item, and looks at its length and at a number of each page.
fn echo<T: process::Item + Copy + From<u8> + Into<f64>>(n: u64) -> u64 {
    let source = (0..n) | sync::map(|x| vec![T::from(value(x)); MIB / size_of::<T>()]);
    sum(read(source | process::map(|numbers: Vec<T>| numbers).workers(WORKERS)).map(|numbers| {
        let pages = numbers.iter().step_by(4096 / size_of::<T>());
        size_of_val(&numbers[..]) as u64 + sum(pages.map(|&number| number.into() as u64))
    }))
}

fn scale<A: DerefMut<Target = [f32]>>(mut floats: A) -> A {
    floats.iter_mut().for_each(|float| *float *= 2.0);
    floats
}

/// Fills 1 MiB for each item, has `scale` double it, and reads all of it.
fn fill_scale_read<A>(n: u64, filled: fn(f32) -> A, scale: Step<A, A>) -> u64
where
    A: DerefMut<Target = [f32]> + Send + 'static,
{
    let source = (0..n) | sync::map(move |x| filled(value(x).into()));
    let bits =
        |floats: A| floats.iter().fold(0u32, |sum, float| sum.wrapping_add(float.to_bits() >> 16));
    sum(read(source | scale).map(|floats| bits(floats).into()))
}

fn filled_buffer(float: f32) -> Buffer<f32> {
    let mut floats = Buffer::zeroed(FLOATS);
    floats.fill(float);
    floats
}

pub(crate) fn run(table: &mut Table) {
    let case =
        Case::new("process, echo 1 MiB `Vec<f32>`", "a `Vec<u8>` of that size").floor(0.8).aim(1.0);
    let expected = |n| sum((0..n).map(|x| (MIB + MIB / 4096 * usize::from(value(x))) as u64));
    table.race(case, expected, echo::<f32>, only(echo::<u8>));

    let case = Case::new("process, scale 1 MiB as a `Buffer`", "a `Vec` through `thread`")
        .floor(0.4)
        .aim(0.8);
    let bits = |x| ((2.0 * f32::from(value(x))).to_bits() >> 16).wrapping_mul(FLOATS as u32);
    let ours = |n| fill_scale_read(n, filled_buffer, process::map(scale).workers(WORKERS).boxed());
    let peer = |n| {
        fill_scale_read(n, |float| vec![float; FLOATS], thread::map(scale).workers(WORKERS).boxed())
    };
    table.race(case, |n| sum((0..n).map(|x| bits(x).into())), ours, only(peer));
}
