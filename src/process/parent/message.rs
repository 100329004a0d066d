//! A batch of items, encoded for a worker.

use crate::Result;
use crate::process::buffer::Outgoing;
use crate::process::item::Item;
use crate::process::transport::{self, release_excess};

pub(super) struct Message {
    pub(super) bytes: Vec<u8>,
    pub(super) blocks: Outgoing,
    /// Nothing looks at an item once the worker has begun on it.
    consumes_items: bool,
}

impl Message {
    pub(super) fn new(consumes_items: bool) -> Self {
        Self { bytes: Vec::new(), blocks: Outgoing::default(), consumes_items }
    }

    /// Runs the item's `Serialize`. After an error, the message is as it was.
    #[inline]
    pub(super) fn push<T: Item>(&mut self, item: &T) -> Result<()> {
        self.blocks.collect(item, self.consumes_items, || transport::put(item, &mut self.bytes))
    }

    /// How many bytes the items take in the mailbox.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        release_excess(&mut self.bytes);
        self.blocks.drain().for_each(drop);
    }
}
