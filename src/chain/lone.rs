//! One value of the user's, outside a chunk.

use crate::engine::discard;

/// A place for one value, which is dropped as a chunk's are: a collection of these survives a
/// `Drop` that panics in each.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Lone<T>(pub(crate) Option<T>);

impl<T> Lone<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T> Drop for Lone<T> {
    #[inline]
    fn drop(&mut self) {
        if std::mem::needs_drop::<T>() && self.0.is_some() {
            discard(self.0.take());
        }
    }
}
