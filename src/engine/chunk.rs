//! The buffer in which items wait and travel.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use super::unwind::discard;

/// A queue of the user's items.
///
/// It drops them one at a time, because two items whose `Drop` panics would abort the program
/// in a plain collection. A chunk is only dropped with items in it once its pipeline has stopped,
/// so there is nobody left to tell of such a panic.
pub(crate) struct Chunk<T>(VecDeque<T>);

impl<T> Chunk<T> {
    /// From this many items on, a block copy is worth an allocation.
    const BULK: usize = 32;

    pub(crate) const fn new() -> Self {
        Self(VecDeque::new())
    }

    /// Moves up to `n` items from the front of `other` to the back of `self`; says how many.
    pub(crate) fn take_from(&mut self, other: &mut Self, n: usize) -> usize {
        let n = n.min(other.len());
        if n == other.len() {
            self.join(&mut other.0);
        } else if n < Self::BULK {
            self.0.extend(other.0.drain(..n));
        } else {
            self.join(&mut other.split_front(n));
        }
        n
    }

    fn join(&mut self, rest: &mut VecDeque<T>) {
        if self.is_empty() { std::mem::swap(&mut self.0, rest) } else { self.0.append(rest) }
    }

    /// Splits off the first `n` items by block copies, where `drain` would move them one by one.
    pub(crate) fn split_front(&mut self, n: usize) -> VecDeque<T> {
        self.0.rotate_left(n);
        self.0.split_off(self.0.len() - n)
    }

    pub(crate) fn take_all(&mut self, other: &mut Self) -> usize {
        self.take_from(other, usize::MAX)
    }

    pub(crate) fn into_vec(mut self) -> Vec<T> {
        std::mem::take(&mut self.0).into()
    }
}

impl<T> Default for Chunk<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<VecDeque<T>> for Chunk<T> {
    fn from(items: VecDeque<T>) -> Self {
        Self(items)
    }
}

impl<T> Iterator for Chunk<T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        self.0.pop_front()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl<T> Deref for Chunk<T> {
    type Target = VecDeque<T>;

    #[inline]
    fn deref(&self) -> &VecDeque<T> {
        &self.0
    }
}

impl<T> DerefMut for Chunk<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut VecDeque<T> {
        &mut self.0
    }
}

impl<T> Drop for Chunk<T> {
    fn drop(&mut self) {
        if std::mem::needs_drop::<T>() {
            while let Some(item) = self.0.pop_front() {
                discard(item);
            }
        }
    }
}
