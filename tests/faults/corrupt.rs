//! A worker with a wild pointer, which damages the memory that it shares with its parent.

use fastrand::Rng;
use pipeln::ErrorKind::{Codec, Crashed};
use pipeln::prelude::*;
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::alone::alone;
use crate::common::*;

const ITEMS: u64 = 400;

/// Overwrites some of the counters at the start of the mailbox, or of the frames further on.
#[allow(unsafe_code)]
fn scribble(rng: &mut Rng) {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let line = maps.lines().find(|line| line.contains(" rw-s ")).unwrap();
    let start = usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
    let (places, count) = if rng.bool() { (0..32, rng.u8(1..4)) } else { (2_048..2_600, 40) };
    for _ in 0..count {
        let place = std::ptr::with_exposed_provenance_mut(start + rng.usize(places.clone()));
        let byte: u8 = [0, 1, 0x3f, 0xff, rng.u8(..)][rng.usize(..5)];
        // SAFETY: the place is in the mapping's first page, which may hold any bytes.
        unsafe { std::ptr::write_volatile(place, byte) };
    }
}

fn damage(seed: &mut u64, x: u64) -> Vec<u64> {
    let rng = &mut Rng::with_seed(*seed);
    if x == rng.u64(..ITEMS) {
        scribble(rng);
        match rng.u8(..3) {
            0 => std::process::exit(1),
            // The parent looks into the mailbox of a worker that is quiet.
            1 => std::thread::sleep(ms(20)),
            _ => {}
        }
    }
    vec![x; 2]
}

watched! {
    fn seeded_damage_is_an_error_and_never_a_panic_a_hang_or_a_large_allocation() {
        alone(|| {
            // Less than the lengths that the damage claims.
            let cap = Some(900 << 20);
            setrlimit(Resource::Data, Rlimit { current: cap, maximum: cap }).unwrap();
            let mut noticed = 0;
            for seed in 0..300 {
                let step = match seed % 2 {
                    0 => process::with(seed).flat_map(damage),
                    _ => process::with(seed).map(|seed, x| damage(seed, x)[0]),
                };
                let step = if seed % 3 == 0 { step.retry(1).max_errors(20) } else { step };
                // There is no checksum, so some damage is harmless and some makes another number.
                if let Err(error) = ((0..ITEMS) | step).wait() {
                    assert!(matches!(error.kind(), Crashed | Codec), "seed {seed}: {error}");
                    noticed += usize::from(error.to_string().contains("corrupted its memory"));
                }
            }
            assert!(noticed >= 10, "{noticed}");
        });
    }
}
