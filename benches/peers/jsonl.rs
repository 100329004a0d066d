//! A file of JSON Lines: parse each to a struct, change it, and print it, in order.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use pipeln::prelude::*;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::table::{Case, Table};
use crate::work::*;

const LINES: u64 = 400_000;
const BLOCK: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Event {
    id: u64,
    user: String,
    action: String,
    tags: Vec<String>,
    score: f64,
}

fn event(id: u64) -> Event {
    let mixed = work::<NONE>(id);
    Event {
        id,
        user: format!("user{}", mixed % 10_000),
        action: ["view", "click", "add to basket", "buy"][(mixed >> 20) as usize % 4].into(),
        tags: (0..(mixed >> 30) % 4).map(|tag| format!("tag{}", (mixed >> tag) % 50)).collect(),
        score: (mixed % 1000) as f64 / 8.0,
    }
}

fn parse(line: String) -> Event {
    serde_json::from_str(&line).expect("a line of ours")
}

fn change(event: Event) -> Event {
    Event { user: event.user.to_uppercase(), score: event.score * 2.0, ..event }
}

fn print(event: Event) -> String {
    serde_json::to_string(&event).expect("an event can be printed")
}

fn all(line: String) -> String {
    print(change(parse(line)))
}

/// Stands for writing the lines out. It depends on their order.
fn digest(sum: u64, line: String) -> u64 {
    let middle = line.as_bytes()[line.len() / 2];
    sum.rotate_left(1) ^ (line.len() as u64 * 256 + u64::from(middle))
}

fn open(path: &Path) -> File {
    File::open(path).expect("the file is there")
}

fn lines(path: &Path) -> impl Iterator<Item = String> + Send + use<> {
    BufReader::with_capacity(64 << 10, open(path)).lines().map(|line| line.expect("a line"))
}

fn rayon_over_blocks(path: &Path) -> u64 {
    let (mut lines, mut sum) = (lines(path), 0);
    loop {
        let block: Vec<_> = lines.by_ref().take(BLOCK).collect();
        if block.is_empty() {
            return sum;
        }
        sum = block.into_par_iter().map(all).collect::<Vec<_>>().into_iter().fold(sum, digest);
    }
}

pub(crate) fn run(table: &mut Table) {
    macro_rules! three {
        ($kind:ident) => {
            $kind::map(parse).workers(WORKERS)
                | $kind::map(change).workers(WORKERS)
                | $kind::map(print).workers(WORKERS)
        };
    }
    type Build = fn(&Path) -> Stage<String>;
    let rows: [(&str, f64, f64, Build); 4] = [
        ("JSON Lines, one `thread` step", 1.0, 1.1, |path| {
            pipeln::from_iter(lines(path)) | thread::map(all).workers(WORKERS)
        }),
        ("JSON Lines, three `thread` steps", 0.9, 1.1, |path| {
            pipeln::from_iter(lines(path)) | three!(thread)
        }),
        ("JSON Lines, three `thread` steps from `lines`", 1.0, 1.3, |path| {
            pipeln::lines(open(path)) | three!(thread)
        }),
        ("JSON Lines, three `process` steps", 0.4, 0.8, |path| {
            pipeln::from_iter(lines(path)) | three!(process)
        }),
    ];
    let rows: Vec<_> = rows.into_iter().filter(|row| table.wants(row.0)).collect();
    if rows.is_empty() {
        return;
    }
    let file = tempfile::NamedTempFile::new().expect("a file");
    let mut out = BufWriter::new(file.as_file());
    (0..LINES).try_for_each(|id| writeln!(out, "{}", print(event(id)))).expect("room for it");
    out.flush().expect("room for it");

    let (path, expected) = (file.path(), lines(file.path()).map(all).fold(0, digest));
    let time = |run: &dyn Fn() -> u64| {
        let started = Instant::now();
        assert_eq!(run(), expected, "a wrong result");
        started.elapsed().as_secs_f64() / LINES as f64
    };
    for (name, floor, aim, build) in rows {
        let ours = || time(&|| read(build(path) | sync::ordered()).fold(0, digest));
        let case = Case::new(name, "rayon over blocks").floor(floor).aim(aim);
        table.pair(case, 9, ours, || time(&|| rayon_over_blocks(path)));
    }
}
