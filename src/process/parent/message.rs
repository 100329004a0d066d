//! A batch of items, encoded for a worker.

use crate::Result;
use crate::process::item::Item;
use crate::process::transport::{self, release_excess};

#[derive(Default)]
pub(super) struct Message {
    bytes: Vec<u8>,
}

impl Message {
    /// Runs the item's `Serialize`. After an error, the message is as it was.
    #[inline]
    pub(super) fn push<T: Item>(&mut self, item: &T) -> Result<()> {
        transport::put(item, &mut self.bytes)
    }

    /// How many bytes the items take.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        release_excess(&mut self.bytes);
    }
}
