//! The thread that commits finished items in groups, and only then lets the reader have them.

use std::time::{Duration, Instant};

use super::shared::{Shared, Thread};
use super::state::{State, Unstored};
use crate::Result;

/// The time between commits while other items are on their way. A commit costs about as much as
/// ten items in it do.
pub(super) const INTERVAL: Duration = Duration::from_millis(10);

/// Runs until the collector has gone and all that it left is stored, also after a stop. `commit`
/// owns the connection.
pub(super) fn run<T>(
    shared: &Shared<T>,
    interval: Duration,
    mut commit: impl FnMut(&mut [Unstored]) -> Result<()>,
) {
    let mut next = Instant::now();
    loop {
        shared.wait(Thread::Writer, State::writer_is_due, None);
        shared.wait(Thread::Writer, State::commit_is_due, Some(next));
        let mut group = shared.edit(|state| {
            state.flush = false;
            std::mem::take(&mut state.group)
        });
        if group.is_empty() {
            break;
        }
        next = Instant::now() + interval;

        let bytes: usize = group.iter().map(|item| item.done.record.bytes().len()).sum();
        if let Err(error) = commit(&mut group) {
            shared.context.fail(error);
            break;
        }
        shared.edit(|state| {
            state.unstored -= group.len();
            state.unstored_bytes -= bytes;
            for Unstored { slot, done, .. } in group {
                state.fill(slot, done);
            }
        });
    }
    shared.disconnect(commit);
}
