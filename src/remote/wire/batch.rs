//! Several small items in one message of the queue.
//!
//! A worker of the first release does not know this form. It reports the message's id as a failed
//! item, from which the pipeline learns to send the items singly.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::message::{Form, HEADER, Work, header, number, put_sized, put_timeout, sized, timeout};
use crate::Result;

/// Set in the id of a batch, and in that of no item.
pub(crate) const BATCH_ID: u64 = 1 << 63;

/// A batch that is being written: the timeout of all its items, then the id and bytes of each.
pub(crate) struct Batch(Vec<u8>);

impl Batch {
    /// The bytes of a batch with no items, and those that each takes beside its own.
    pub(crate) const FRAME: usize = HEADER + 8;
    pub(crate) const ITEM_FRAME: usize = 12;

    pub(crate) fn new(number: u64, timeout: Option<Duration>) -> Self {
        let mut message = header(BATCH_ID | number, Form::Batch, 0);
        put_timeout(&mut message, timeout);
        Self(message)
    }

    pub(crate) fn add(&mut self, id: u64, item: &[u8]) {
        self.0.put_u64(id);
        put_sized(&mut self.0, item);
    }

    pub(crate) fn finish(self) -> Bytes {
        self.0.into()
    }

    /// Only an item that was never sent before travels in a batch.
    pub(crate) fn read(mut body: Bytes) -> Result<Vec<(u64, Work)>> {
        let (timeout, mut items) = (timeout(&mut body)?, Vec::new());
        while body.has_remaining() {
            let id = number(&mut body)?;
            items.push((id, Work { again: false, timeout, item: sized(&mut body)? }));
        }
        Ok(items)
    }
}
