//! Peak memory with default options, where items turn large or wait behind a slow one.

use std::time::Duration;

use pipeln::prelude::*;
use serde::{Deserialize, Serialize};

use crate::memory::{measure, report};
use crate::table::Table;
use crate::work::*;

const LARGE: usize = 4 << 20;
const MOST_MIB: f64 = 128.0;
const EMPTY: u64 = 400_000;
const FULL: u64 = 300;

const TURNING: [&str; 7] = ["thread", "key_by", "chain", "task", "process", "from_iter", "sync"];
const STRAGGLING: [&str; 4] = ["2 threads", "8 threads", "8 tasks", "2 processes"];

/// The user's own type, whose size nothing tells.
#[derive(Serialize, Deserialize)]
struct Frame {
    id: u64,
    pixels: Vec<u8>,
}

fn frame(id: u64, bytes: usize) -> Frame {
    Frame { id, pixels: vec![1; bytes] }
}

fn turning(id: u64) -> Frame {
    frame(id, if id < EMPTY { 0 } else { LARGE })
}

fn delay(id: u64) -> Duration {
    Duration::from_millis(if id == 20 { 2_500 } else { 1 })
}

fn straggling(id: u64) -> Frame {
    std::thread::sleep(delay(id));
    frame(id, LARGE)
}

fn stage(name: &str) -> Stage<Frame> {
    let (all, same) = (0..EMPTY + FULL, || thread::map(|frame: Frame| frame).workers(WORKERS));
    let waiting = task::map(async |id| {
        tokio::time::sleep(delay(id)).await;
        frame(id, LARGE)
    });
    match name {
        "thread" => all | thread::map(turning).workers(WORKERS),
        "key_by" => all | thread::map(turning).workers(WORKERS).key_by(|id| *id),
        "chain" => all | thread::map(turning).workers(WORKERS) | same() | same(),
        "task" => all | task::map(async |id| turning(id)).workers(4),
        "process" => {
            all | thread::map(turning).workers(WORKERS)
                | process::map(|frame: Frame| frame).workers(WORKERS)
        }
        "from_iter" => pipeln::from_iter(all.map(turning)) | same(),
        "sync" => all | sync::map(turning) | same(),
        "2 threads" => (0..FULL) | thread::map(straggling).workers(2) | sync::ordered(),
        "8 threads" => (0..FULL) | thread::map(straggling).workers(8) | sync::ordered(),
        "8 tasks" => (0..FULL) | waiting.workers(8) | sync::ordered(),
        _ => (0..FULL) | process::map(straggling).workers(2) | sync::ordered(),
    }
}

pub(crate) fn job(name: &str) {
    let pause = Duration::from_millis(if TURNING.contains(&name) { 10 } else { 0 });
    report(|| {
        let large = read(stage(name)).filter(|frame| frame.pixels.len() == LARGE);
        assert_eq!(large.inspect(|_| std::thread::sleep(pause)).count() as u64, FULL);
    });
}

pub(crate) fn run(table: &mut Table) {
    let groups = [
        ("400,000 empty items, then 300 of 4 MiB, to a reader that takes 10 ms each", &TURNING[..]),
        ("Results of 4 MiB, in order behind an item of 2.5 s", &STRAGGLING),
    ];
    for (what, names) in groups.into_iter().filter(|_| table.wants("bounds")).collect::<Vec<_>>() {
        let peak = |name: &&str| {
            let (_, mib) = measure(child(&["bounds", name]));
            format!("{name} {mib:.0} {}", if mib < MOST_MIB { "✓" } else { "✗" })
        };
        table.note(format!(
            "{what}; peak MiB: {}.",
            names.iter().map(peak).collect::<Vec<_>>().join(", ")
        ));
    }
}
