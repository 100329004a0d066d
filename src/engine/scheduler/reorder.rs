//! Releasing in order what was finished in any.

use std::collections::BTreeMap;

/// Orders parts by the items that they stem from. A part is whatever its owner makes of some
/// consecutive items: a count, or the results themselves. This never looks into one.
#[derive(Debug)]
pub(crate) struct Reorder<P> {
    next: u64,
    /// By first item and then by arrival, each with the number of items that it ends.
    early: BTreeMap<(u64, u64), (usize, P)>,
    arrivals: u64,
}

impl<P> Default for Reorder<P> {
    fn default() -> Self {
        Self { next: 0, early: BTreeMap::new(), arrivals: 0 }
    }
}

impl<P> Reorder<P> {
    /// The oldest item that has not ended.
    pub(crate) fn next(&self) -> u64 {
        self.next
    }

    /// Adds a part that begins at item `seq` and ends `items` items: none if more of that item is
    /// to come. Gives it back if its turn has come; then [`pop`](Self::pop) what waited for it.
    pub(crate) fn push(&mut self, seq: u64, items: usize, part: P) -> Option<P> {
        debug_assert!(seq >= self.next, "item {seq} has ended before");
        if seq == self.next {
            self.skip(items);
            return Some(part);
        }
        self.arrivals += 1;
        self.early.insert((seq, self.arrivals), (items, part));
        None
    }

    /// Ends the oldest `items` items, whose part the caller has released itself.
    pub(crate) fn skip(&mut self, items: usize) {
        self.next += items as u64;
    }

    /// The next part whose turn has come.
    pub(crate) fn pop(&mut self) -> Option<P> {
        let first = self.early.first_entry().filter(|first| first.key().0 == self.next)?;
        let (items, part) = first.remove();
        self.skip(items);
        Some(part)
    }

    /// Gives up on order, and takes out every part that waits.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = P> + use<P> {
        std::mem::take(&mut self.early).into_values().map(|(_, part)| part)
    }
}
