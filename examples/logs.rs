//! The ten most common values of a field in JSON Lines, from files or from standard input.
//!
//!     cargo run --release --example logs -- --field path access.jsonl older.jsonl
//!
//! The field is `level` by default. Bad lines are listed with their file and number, and do not
//! stop it.

use std::collections::HashMap;
use std::error::Error;
use std::fs::File;
use std::io::Read;

use pipeln::prelude::*;
use serde_json::{Map, Value};

type Counts = HashMap<String, u64>;

fn merge(mut all: Counts, part: Counts) -> Counts {
    part.into_iter().for_each(|(value, count)| *all.entry(value).or_default() += count);
    all
}

fn value_of(field: &str, line: &str) -> Result<String, String> {
    let mut record: Map<_, _> = serde_json::from_str(line).map_err(|error| error.to_string())?;
    match record.remove(field) {
        Some(Value::String(text)) => Ok(text),
        Some(value) => Ok(value.to_string()),
        None => Err(format!("there is no `{field}`")),
    }
}

/// Each worker counts its own lines, so there is no lock.
fn count(name: &str, input: impl Read + Send + 'static, field: &str) -> pipeln::Result<Counts> {
    let (name, field) = (name.to_owned(), field.to_owned());
    let count = thread::fold(Counts::new, move |counts, (index, line): (usize, String)| {
        match value_of(&field, &line) {
            Ok(value) => *counts.entry(value).or_default() += 1,
            Err(_) if line.trim().is_empty() => {}
            Err(cause) => eprintln!("{name}:{}: {cause}", index + 1),
        }
    });
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let counts = pipeln::lines_lossy(input) | flow::enumerate() | count.workers(cores);
    (counts | flow::fold(Counts::new(), merge)).single().wait()
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let (field, files) = match &args[..] {
        [flag, field, files @ ..] if flag == "--field" => (field.as_str(), files),
        files => ("level", files),
    };

    let mut all =
        if files.is_empty() { count("-", std::io::stdin(), field)? } else { Counts::new() };
    for path in files {
        let file = File::open(path).map_err(|error| format!("{path}: {error}"))?;
        all = merge(all, count(path, file, field).map_err(|error| format!("{path}: {error}"))?);
    }
    let mut all = Vec::from_iter(all);
    all.sort_by(|a, b| b.1.cmp(&a.1).then(a.0.cmp(&b.0)));
    all.iter().take(10).for_each(|(value, count)| println!("{count:>8} {value}"));
    Ok(())
}
