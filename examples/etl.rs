//! Loads lines of `city,temperature` from standard input into SQLite.
//!
//!     cargo run --example etl -- readings.db < readings.csv
//!
//! Lines are parsed in processes and written in batches. Bad rows go to a second pipeline, which
//! stores each with its reason.

use std::error::Error;
use std::io::BufRead;
use std::time::Duration;

use pipeln::{Step, prelude::*};
use rusqlite::{Connection, ToSql};

const SCHEMA: &str = "PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS readings (city TEXT, temperature REAL);
    CREATE TABLE IF NOT EXISTS rejects (line TEXT, reason TEXT);";

fn parse(line: Vec<u8>) -> Result<(String, f64), Box<dyn Error + Send + Sync>> {
    let line = str::from_utf8(&line)?.trim_start_matches('\u{feff}');
    let (city, temperature) = line.rsplit_once(',').ok_or("there is no comma")?;
    match temperature.trim().parse::<f64>()? {
        temperature if temperature.is_finite() => Ok((city.trim().to_owned(), temperature)),
        _ => Err("the temperature is not finite".into()),
    }
}

/// Inserts rows, a transaction for each batch, and gives their number.
fn store<B>(path: &str, table: &'static str) -> Step<(String, B), usize>
where
    B: ToSql + Send + 'static,
{
    let path = path.to_owned();
    let insert = thread::try_on_start(move |_| Connection::open(&path)).try_map(
        move |db, rows: Vec<(String, B)>| {
            let batch = db.transaction()?;
            for (a, b) in &rows {
                batch
                    .prepare_cached(&format!("INSERT INTO {table} VALUES (?, ?)"))?
                    .execute((a, b))?;
            }
            batch.commit().map(|()| rows.len())
        },
    );
    flow::batch(500).max_wait(Duration::from_millis(200))
        | insert.workers(2).name(table)
        | flow::fold(0, |total, rows| total + rows)
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: etl DATABASE < LINES")?;
    Connection::open(&path)?.execute_batch(SCHEMA)?;

    let (feed, lines) = pipeln::channel(1_000);
    let feeder = std::thread::spawn(move || {
        for line in std::io::stdin().lock().split(b'\n') {
            let line = line?;
            if !line.trim_ascii().is_empty() && feed.blocking_send(line).is_err() {
                break;
            }
        }
        std::io::Result::Ok(())
    });

    let (reject, rejects) = pipeln::channel(1_000);
    let rejects = rejects | store(&path, "rejects");
    let rejected = std::thread::spawn(|| rejects.single().wait());
    let parse = process::try_map(parse).workers(2).name("parse").dead_letter(move |line, error| {
        // If this fails, so has the second pipeline, whose error is reported below.
        let _ = reject.blocking_send((String::from_utf8_lossy(&line).into(), error.to_string()));
    });

    let stored = (lines | parse | store(&path, "readings")).single().wait()?;
    feeder.join().expect("the feeder does not panic")?;
    let rejected = rejected.join().expect("the reader does not panic")?;
    println!("{stored} stored, {rejected} rejected");
    Ok(())
}
