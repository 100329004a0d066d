//! A batch of items, encoded for a worker.

use super::payload::Payload;
use crate::Result;
use crate::process::buffer::Outgoing;
use crate::process::transport::release_excess;

/// No item is added to a message that has this many bytes.
const MAX_BYTES: usize = 256 << 10;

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

    /// Runs the `Serialize` of as many items as fit, up to the first that fails. Says how many are
    /// in the message, and gives that failure.
    pub(super) fn fill<'a, T: Payload>(
        &mut self,
        items: impl Iterator<Item = &'a T>,
    ) -> (usize, Result<()>) {
        self.clear();
        let (Self { bytes, blocks, consumes_items }, mut count) = (self, 0);
        let outcome = blocks.collect(|| {
            for item in items {
                blocks.add(item, *consumes_items, || item.put(bytes))?;
                count += 1;
                if bytes.len() >= MAX_BYTES {
                    break;
                }
            }
            Ok(())
        });
        (count, outcome)
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        release_excess(&mut self.bytes);
        self.blocks.drain().for_each(drop);
    }
}
