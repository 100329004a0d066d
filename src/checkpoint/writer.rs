//! The thread that commits finished items in groups, and only then lets the reader have them.

use std::time::{Duration, Instant};

use super::shared::{Shared, Sleeper};
use super::state::{State, Unstored};
use super::store;
use crate::sqlite::Database;

/// The time between commits while other items are on their way. A commit costs about as much as
/// ten items in it do.
const INTERVAL: Duration = Duration::from_millis(10);

/// Runs until the gatherer has gone and all that it left is stored, also after a stop.
pub(super) fn run<T>(shared: &Shared<T>, mut database: Database) {
    let mut next = Instant::now();
    loop {
        shared.wait(Sleeper::Writer, State::writer_is_due, None);
        shared.wait(Sleeper::Writer, State::commit_is_due, Some(next));
        let mut group = shared.edit(|state| {
            state.flush = false;
            std::mem::take(&mut state.group)
        });
        if group.is_empty() {
            break;
        }
        next = Instant::now() + INTERVAL;

        let bytes: usize = group.iter().map(|item| item.done.record.bytes().len()).sum();
        let records = group.iter_mut().map(|item| (item.identity, &mut item.done.record));
        if let Err(error) = store::insert(&mut database, &shared.location.key, records) {
            shared.context.fail(error);
            break;
        }
        shared.edit(|state| {
            state.unstored -= group.len();
            state.unstored_bytes -= bytes;
            state.progressed = true;
            for Unstored { ticket, done, .. } in group {
                state.turns.fill(ticket, done);
            }
        });
    }
    shared.disconnect(database);
}
