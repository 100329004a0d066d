//! How a block gets past serde: a buffer writes a token, and the block goes beside the message.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use scoped_tls::scoped_thread_local;

use super::pool::Block;
use super::shared::Shared;

scoped_thread_local!(static OUTGOING: Outgoing);
scoped_thread_local!(static INCOMING: Incoming);

/// The blocks in a message to a worker. A block's token is its place among them.
#[derive(Default)]
pub(crate) struct Outgoing(RefCell<Vec<Entry>>);

struct Entry {
    block: Arc<Block>,
    /// Where the buffer itself was.
    address: usize,
    is_writable: bool,
}

impl Outgoing {
    /// Collects the blocks that `encode` meets. It must go through [`add`](Self::add) for each value.
    #[inline]
    pub(crate) fn collect<R>(&self, encode: impl FnOnce() -> R) -> R {
        OUTGOING.set(self, encode)
    }

    /// Lets `encode` write `value`, and keeps its blocks unless that fails.
    ///
    /// With `is_consumed`, nothing will look at `value` once the worker has begun on it. The worker
    /// may then write in place to a block that has no other owner. That is only known of a buffer
    /// within the value's own bytes, since any pointer could be an `Arc`.
    #[inline]
    pub(crate) fn add<T, E>(
        &self,
        value: &T,
        is_consumed: bool,
        encode: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let before = self.0.borrow().len();
        encode().inspect_err(|_| self.0.borrow_mut().truncate(before))?;
        for entry in &mut self.0.borrow_mut()[before..] {
            let is_within =
                entry.address.wrapping_sub(std::ptr::from_ref(value).addr()) < size_of::<T>();
            entry.is_writable = is_consumed && is_within && Arc::strong_count(&entry.block) == 2;
        }
        Ok(())
    }

    /// Each block, and whether the worker may write to it.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = (Arc<Block>, bool)> {
        self.0.get_mut().drain(..).map(|entry| (entry.block, entry.is_writable))
    }
}

/// The token for the block of the buffer at `address`. `None` if the other side cannot map it, as
/// when a worker has workers of its own.
pub(super) fn export(shared: &Shared, address: usize) -> Option<u64> {
    match shared {
        Shared::Owned(block) if OUTGOING.is_set() => OUTGOING.with(|outgoing| {
            let mut entries = outgoing.0.borrow_mut();
            entries.push(Entry { block: block.clone(), address, is_writable: false });
            Some(entries.len() as u64 - 1)
        }),
        Shared::Borrowed(block) if !OUTGOING.is_set() => Some(block.mark_returned()),
        _ => None,
    }
}

/// The blocks that a message may name, by their tokens. `None` is one that could not be mapped.
#[derive(Default)]
pub(crate) struct Incoming {
    blocks: HashMap<u64, Option<Shared>>,
    /// serde may read a token more than once, as it tries the variants of an untagged enum.
    used: RefCell<Vec<u64>>,
}

impl Incoming {
    pub(crate) fn from_list(blocks: impl IntoIterator<Item = Option<Shared>>) -> Self {
        Self { blocks: (0..).zip(blocks).collect(), used: RefCell::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub(super) fn insert(&mut self, token: u64, block: Shared) {
        self.blocks.insert(token, Some(block));
    }

    pub(super) fn remove(&mut self, token: u64) {
        self.blocks.remove(&token);
    }

    /// Lets `decode` have the blocks, and keeps them too.
    #[inline]
    pub(crate) fn share<R>(&mut self, decode: impl FnOnce() -> R) -> R {
        self.used.get_mut().clear();
        if self.blocks.is_empty() { decode() } else { INCOMING.set(self, decode) }
    }

    /// Lets `decode` have the blocks that it names to itself.
    #[inline]
    pub(crate) fn give<R>(&mut self, decode: impl FnOnce() -> R) -> R {
        let decoded = self.share(decode);
        for token in self.used.get_mut() {
            self.blocks.remove(token);
        }
        decoded
    }
}

/// Whether a message that may have tokens is being decoded.
pub(super) fn are_expected() -> bool {
    INCOMING.is_set()
}

pub(super) fn import(token: u64) -> Result<Shared, &'static str> {
    INCOMING.with(|incoming| {
        incoming.used.borrow_mut().push(token);
        let block =
            incoming.blocks.get(&token).ok_or("the data names a buffer that is not there")?;
        block.clone().ok_or("the system refused to map a buffer into the worker process")
    })
}
