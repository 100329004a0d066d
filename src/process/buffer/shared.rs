//! A block of shared memory, on either side.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{Ordering::Acquire, fence};

use super::borrower::{Borrowed, Borrower};
use super::pool::Block;

/// A block that any number of owners may read, and that one alone may write.
///
/// A worker counts as one of a block's owners in the parent, for as long as it has the block.
#[derive(Clone)]
pub(crate) enum Shared {
    Owned(Arc<Block>),
    Borrowed(Arc<Borrowed>),
}

impl Shared {
    /// At least `len` bytes, and whether they are zeroes.
    pub(super) fn allocate(len: usize) -> Option<(Self, bool)> {
        match Borrower::get() {
            Some(borrower) => {
                borrower.allocate(len).map(|(block, zeroed)| (Self::Borrowed(block), zeroed))
            }
            None => Block::allocate(len).map(|(block, zeroed)| (Self::Owned(block), zeroed)),
        }
    }

    /// Aligned to a page.
    #[inline]
    pub(super) fn start(&self) -> NonNull<u8> {
        match self {
            Self::Owned(block) => block.start(),
            Self::Borrowed(block) => block.start(),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Owned(block) => block.range().len,
            Self::Borrowed(block) => block.len(),
        }
    }

    /// Whether this is the only owner. Nobody else can then become one.
    #[inline]
    pub(super) fn is_exclusive(&mut self) -> bool {
        let owners = match self {
            Self::Owned(block) => Arc::strong_count(block),
            Self::Borrowed(block) => Arc::strong_count(block),
        };
        // Pairs with the drop of the last other owner, as in `Arc::get_mut`. No `Weak` is made.
        fence(Acquire);
        owners == 1 && !matches!(self, Self::Borrowed(block) if !block.is_writable())
    }
}
