//! Finds what earlier runs stored for an item.
//!
//! The nth of several equal items gets the results of the nth that was stored, so a run must count
//! every hash that it meets. Those counts would fill the memory, and so are in a temporary table.
//! Writing there costs more than a look-up does. The usual hit, an item's first occurrence, is
//! therefore counted by one bit for its row instead.

use std::collections::BTreeMap;

use rusqlite::{CachedStatement, Connection, params};

use super::record::Record;
use super::store::{self, Identity};
use crate::Result;
use crate::error::BoxError;
use crate::sqlite::Database;

const SET_UP: &str = "
    PRAGMA temp_store = FILE;
    PRAGMA temp.journal_mode = OFF;
    CREATE TEMP TABLE met (hash BLOB PRIMARY KEY, repeats INTEGER NOT NULL) WITHOUT ROWID";
const MEET: &str = "INSERT OR IGNORE INTO met VALUES (?, 0)";
const MEET_AGAIN: &str = "UPDATE met SET repeats = repeats + 1 WHERE hash = ? RETURNING repeats";

pub(super) enum Found {
    Hit(Record),
    Miss(Identity),
}

/// One run's view of one key.
pub(super) struct Index {
    database: Database,
    key: String,
    /// The newest row when the run began. Later rows are not an earlier run's.
    horizon: Option<i64>,
    used: RowSet,
}

impl Index {
    pub(super) fn new(database: Database, key: &str) -> Result<Self> {
        let horizon = database.read(|connection| {
            connection.execute_batch(SET_UP)?;
            Ok(store::newest_id(connection, key)?)
        })?;
        Ok(Self { database, key: key.to_owned(), horizon, used: RowSet::default() })
    }

    /// Looks up the next items of the input, until they end or the hits take `budget` bytes.
    pub(super) fn find(&mut self, hashes: &[[u8; 32]], budget: usize) -> Result<Vec<Found>> {
        self.database.read(|connection| {
            // One transaction takes the file's locks once. It is short, or the log would grow.
            connection.prepare_cached("BEGIN")?.execute([])?;
            let mut batch = Batch {
                connection,
                select: connection.prepare_cached(store::SELECT)?,
                key: &self.key,
                horizon: self.horizon,
                used: &mut self.used,
            };
            let (mut all, mut bytes) = (Vec::with_capacity(hashes.len()), 0);
            for hash in hashes {
                let found = batch.find(hash)?;
                if let Found::Hit(record) = &found {
                    bytes += record.bytes().len();
                }
                all.push(found);
                if bytes >= budget {
                    break;
                }
            }
            connection.prepare_cached("COMMIT")?.execute([])?;
            Ok(all)
        })
    }
}

struct Batch<'a> {
    connection: &'a Connection,
    select: CachedStatement<'a>,
    key: &'a str,
    horizon: Option<i64>,
    used: &'a mut RowSet,
}

impl Batch<'_> {
    fn find(&mut self, hash: &[u8; 32]) -> Result<Found, BoxError> {
        let counted_by_bit = match self.stored(hash, 0)? {
            Some((id, record)) if self.used.insert(id) => return Ok(Found::Hit(record)),
            first => i64::from(first.is_some()),
        };
        let occurrence = counted_by_bit + self.meet(hash)?;
        let stored = if occurrence > 0 { self.stored(hash, occurrence)? } else { None };
        Ok(match stored {
            Some((_, record)) => Found::Hit(record),
            None => Found::Miss(Identity { hash: *hash, occurrence }),
        })
    }

    fn stored(
        &mut self,
        hash: &[u8; 32],
        occurrence: i64,
    ) -> Result<Option<(i64, Record)>, BoxError> {
        let Some(horizon) = self.horizon else { return Ok(None) };
        let mut rows = self.select.query(params![self.key, hash, occurrence])?;
        let Some(row) = rows.next()? else { return Ok(None) };
        let id = row.get(0)?;
        Ok(if id <= horizon { Some((id, store::read_record(row, hash)?)) } else { None })
    }

    /// Counts `hash`, and says how often it was counted before.
    fn meet(&self, hash: &[u8; 32]) -> rusqlite::Result<i64> {
        if self.connection.prepare_cached(MEET)?.execute([hash])? == 1 {
            return Ok(0);
        }
        self.connection.prepare_cached(MEET_AGAIN)?.query_row([hash], |row| row.get(0))
    }
}

/// A bit for each row, in blocks, because the ids of one key may lie far apart.
#[derive(Default)]
struct RowSet(BTreeMap<i64, [u64; 16]>);

impl RowSet {
    /// Says whether `id` is new.
    fn insert(&mut self, id: i64) -> bool {
        let word = &mut self.0.entry(id >> 10).or_default()[(id >> 6 & 15) as usize];
        let bit = 1 << (id & 63);
        std::mem::replace(word, *word | bit) & bit == 0
    }
}
