//! The tables of a study, and every statement on them.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Row};

use crate::error::BoxError;
use crate::sqlite::Format;
use crate::tune::direction::Direction;
use crate::tune::space::{Known, Layout};
use crate::tune::trial::Progress;
use crate::tune::{Record, Sample, Space, Trial};

type Result<T = ()> = std::result::Result<T, BoxError>;

pub(super) const FORMAT: Format = Format {
    name: "study",
    application_id: i32::from_be_bytes(*b"PLNS"),
    version: 1,
    schema: "
        CREATE TABLE study (
            id INTEGER PRIMARY KEY CHECK (id = 1),
            direction TEXT NOT NULL,
            space TEXT NOT NULL
        ) STRICT;
        CREATE TABLE runs (id INTEGER PRIMARY KEY AUTOINCREMENT) STRICT;
        CREATE TABLE trials (
            number INTEGER PRIMARY KEY,
            settings TEXT NOT NULL,
            run INTEGER NOT NULL,
            finish_order INTEGER UNIQUE,
            score REAL,
            error TEXT,
            duration_ns INTEGER,
            finished_at_ns INTEGER
        ) STRICT;",
};

// These two are optional: each is made in the transaction that writes its first row. A reader that
// knows neither still reads the file rightly, and takes a pruned trial for a failed one. So they
// need no new format version, and no file needs migrating.
const PROGRESS: &str = "
    CREATE TABLE IF NOT EXISTS progress (
        number INTEGER PRIMARY KEY,
        pruned INTEGER NOT NULL,
        scores BLOB NOT NULL
    ) STRICT";
const QUEUE: &str = "
    CREATE TABLE IF NOT EXISTS queue (
        id INTEGER PRIMARY KEY,
        settings TEXT NOT NULL,
        trial INTEGER UNIQUE
    ) STRICT";

#[derive(Clone, Copy)]
pub(super) struct Tables<'a>(pub(super) &'a Connection);

impl Tables<'_> {
    pub(super) fn describe_if_new(self, direction: Direction, space: &str) -> Result {
        self.0
            .execute("INSERT OR IGNORE INTO study VALUES (1, ?, ?)", (direction.name(), space))?;
        Ok(())
    }

    pub(super) fn description(self) -> Result<(Space, Direction)> {
        let row = self.0.query_row("SELECT direction, space FROM study", [], |row| row.try_into());
        let (name, json): (String, String) = row.optional()?.ok_or("it holds no study yet")?;
        let space = Space::from_stored_json(&json).map_err(|e| format!("it is damaged: {e}"))?;
        let mut known = [Direction::Minimize, Direction::Maximize].into_iter();
        let direction = known.find(|direction| direction.name() == name);
        Ok((space, direction.ok_or("it is damaged: its direction is unknown")?))
    }

    pub(super) fn runs(self) -> Result<Vec<i64>> {
        let mut select = self.0.prepare_cached("SELECT id FROM runs")?;
        select.query_and_then([], |row| Ok(row.get(0)?))?.collect()
    }

    pub(super) fn add_run(self) -> Result<i64> {
        self.0.execute("INSERT INTO runs DEFAULT VALUES", [])?;
        Ok(self.0.last_insert_rowid())
    }

    pub(super) fn remove_run(self, run: i64) -> Result {
        self.0.execute("DELETE FROM runs WHERE id = ?", [run])?;
        Ok(())
    }

    /// The unfinished trials in order, each with its run unless that is known to have ended.
    pub(super) fn unfinished(self, layout: &Layout) -> Result<Vec<(Trial, Option<i64>)>> {
        let mut select = self.0.prepare_cached(
            "SELECT number, settings, (SELECT id FROM runs WHERE id = run) FROM trials
             WHERE finish_order IS NULL ORDER BY number",
        )?;
        select.query_and_then([], |row| Ok((trial(row, layout)?, row.get(2)?)))?.collect()
    }

    pub(super) fn next_number(self) -> Result<u64> {
        self.count("SELECT coalesce(max(number) + 1, 0) FROM trials", [])
    }

    /// Adds a trial, or takes over one that is there.
    pub(super) fn take(self, trial: &Trial, run: i64) -> Result {
        let mut upsert = self.0.prepare_cached(
            "INSERT INTO trials (number, settings, run) VALUES (?, ?, ?)
             ON CONFLICT (number) DO UPDATE SET run = excluded.run",
        )?;
        upsert.execute((
            i64::try_from(trial.number)?,
            serde_json::to_string(&trial.sample)?,
            run,
        ))?;
        Ok(())
    }

    /// If another program has already finished the trial, that outcome stands.
    pub(super) fn finish(self, record: &Record) -> Result {
        let mut update = self.0.prepare_cached(
            "UPDATE trials SET score = ?, error = ?, duration_ns = ?, finished_at_ns = ?,
                 finish_order = coalesce((SELECT max(finish_order) FROM trials) + 1, 0)
             WHERE number = ? AND finish_order IS NULL",
        )?;
        let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
        let (duration, finished_at) = (nanos(record.duration), nanos(record.finished_at));
        let (number, why) = (i64::try_from(record.trial.number)?, record.outcome.as_ref().err());
        let changed = update.execute((record.score(), why, duration, finished_at, number))?;

        if let (1, Some(Progress { scores, pruned })) = (changed, &record.progress) {
            let bytes: Vec<u8> = scores.iter().flat_map(|score| score.to_le_bytes()).collect();
            self.0.prepare_cached(PROGRESS)?.execute([])?;
            let mut insert = self.0.prepare_cached("REPLACE INTO progress VALUES (?, ?, ?)")?;
            insert.execute((number, pruned, bytes))?;
        }
        Ok(())
    }

    /// The records after the first `known`, in the order of finishing.
    pub(super) fn records_after(self, known: usize, layout: &Layout) -> Result<Vec<Record>> {
        let mut select = self.0.prepare_cached(
            "SELECT number, settings, finish_order, score, error, duration_ns, finished_at_ns
             FROM trials WHERE finish_order >= ? ORDER BY finish_order",
        )?;
        let mut expected = i64::try_from(known)?..;
        let records = select.query_and_then([expected.start], |row| {
            if row.get::<_, Option<i64>>(2)? != expected.next() {
                return Err("it is damaged: a finished trial is missing".into());
            }
            let time = |i| row.get(i).map(|ns: i64| Duration::from_nanos(ns.unsigned_abs()));
            let outcome = match row.get(3)? {
                Some(score) => Ok(score),
                None => Err(row.get(4)?),
            };
            let (trial, duration, finished_at) = (trial(row, layout)?, time(5)?, time(6)?);
            Ok(Record { trial, outcome, duration, finished_at, progress: None })
        });
        let mut records: Vec<_> = records?.collect::<Result<_>>()?;
        // Only now, since another program may have made the table along with one of these records.
        if !records.is_empty() && self.has_table("progress")? {
            for record in &mut records {
                record.progress = self.progress(record.trial.number)?;
            }
        }
        Ok(records)
    }

    fn progress(self, number: u64) -> Result<Option<Progress>> {
        let query = "SELECT pruned, scores FROM progress WHERE number = ?";
        let key = [i64::try_from(number)?];
        let row = self.0.prepare_cached(query)?.query_row(key, |row| row.try_into()).optional()?;
        let Some::<(bool, Vec<u8>)>((pruned, bytes)) = row else { return Ok(None) };
        let (scores @ [_, ..], []) = bytes.as_chunks() else {
            return Err(format!("it is damaged: the scores of trial {number} are cut off").into());
        };
        let scores = scores.iter().copied().map(f64::from_le_bytes).collect();
        Ok(Some(Progress { scores, pruned }))
    }

    /// Queues `settings`, unless they have been queued `times` times already, run or not.
    pub(super) fn enqueue(self, settings: &str, times: u64) -> Result {
        self.0.execute(QUEUE, [])?;
        if self.count("SELECT count(*) FROM queue WHERE settings = ?", [settings])? < times {
            self.0.execute("INSERT INTO queue (settings) VALUES (?)", [settings])?;
        }
        Ok(())
    }

    pub(super) fn queued(self) -> Result<u64> {
        if !self.has_table("queue")? {
            return Ok(0);
        }
        self.count("SELECT count(*) FROM queue WHERE trial IS NULL", [])
    }

    /// The id and the settings of the first entry that has not become a trial.
    pub(super) fn first_queued(self, layout: &Layout) -> Result<Option<(i64, Known)>> {
        if !self.has_table("queue")? {
            return Ok(None);
        }
        let query = "SELECT id, settings FROM queue WHERE trial IS NULL ORDER BY id LIMIT 1";
        let row = self.0.prepare_cached(query)?.query_row([], |row| row.try_into()).optional()?;
        let Some::<(i64, String)>((id, json)) = row else { return Ok(None) };
        let settings = serde_json::from_str::<Sample>(&json).map_err(|error| error.to_string());
        let known = settings.and_then(|settings| Known::new(layout, settings));
        Ok(Some((id, known.map_err(|why| format!("it is damaged: in the queue, {why}"))?)))
    }

    pub(super) fn dequeue(self, id: i64, trial: u64) -> Result {
        self.0.execute("UPDATE queue SET trial = ? WHERE id = ?", [i64::try_from(trial)?, id])?;
        Ok(())
    }

    fn has_table(self, name: &str) -> Result<bool> {
        Ok(self.count("SELECT count(*) FROM sqlite_schema WHERE name = ?", [name])? > 0)
    }

    fn count(self, query: &str, parameters: impl rusqlite::Params) -> Result<u64> {
        let count: i64 = self.0.prepare_cached(query)?.query_row(parameters, |row| row.get(0))?;
        Ok(count.try_into()?)
    }
}

fn trial(row: &Row, layout: &Layout) -> Result<Trial> {
    let number = u64::try_from(row.get::<_, i64>(0)?)?;
    let damaged = |why: String| format!("it is damaged: in trial {number}, {why}");
    let sample: Sample =
        serde_json::from_str(row.get_ref(1)?.as_str()?).map_err(|e| damaged(e.to_string()))?;
    layout.encode(&sample).map_err(damaged)?;
    Ok(Trial { number, sample })
}
