//! Reading what a worker has published into the batch.

use std::sync::Arc;

use super::{Break, Exchange, Slot};
use crate::engine::Chunk;
use crate::process::parent::payload::{Encoded, Payload};
use crate::process::transport::Frame;
use crate::{Error, Result};

/// What a worker has reported, decoded and on its way to the batch.
pub(super) enum Output<U> {
    /// One result of a `flat_map`.
    Result(U),
    /// An item's end, with its only result if it has one.
    End(Option<U>),
}

impl<T: Payload, U: Payload> Exchange<'_, T, U> {
    /// Deals with every frame that the worker has published.
    pub(super) fn absorb(&mut self) -> Result<(), Break> {
        self.worker.fetch()?;
        let inbox = Arc::new(std::mem::take(&mut self.worker.inbox));
        let mut rest = &inbox[..];
        let outcome = loop {
            match self.absorb_successes(&inbox, &mut rest) {
                Ok(Some(error)) => {
                    self.ended += 1;
                    if let Err(stopped) = self.judge(Err(error)) {
                        break Err(stopped.into());
                    }
                }
                other => break other.map(drop),
            }
        };
        let used = inbox.len() - rest.len();
        self.worker.inbox = match Arc::try_unwrap(inbox) {
            Ok(mut inbox) => {
                inbox.drain(..used);
                inbox
            }
            // Results that stay encoded keep it.
            Err(inbox) => inbox[used..].to_vec(),
        };
        self.worker.settle();
        outcome
    }

    /// Goes on until an item has failed, and gives its error. `bytes` is the rest of `inbox`.
    ///
    /// Decoding results and dropping items is the user's code, so the items leave the batch
    /// meanwhile. Each is dropped in its turn, which lets the next result have its memory.
    fn absorb_successes(
        &mut self,
        inbox: &Arc<Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Result<Option<Error>, Break> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let mut batch = self.slot.handle.batch();
        let (mut items, credit, seq) =
            (std::mem::take(&mut batch.input), batch.credit, batch.seq());
        drop(batch);
        let outcome = self.decode_successes(inbox, bytes, (seq, &mut items), credit);

        let mut batch = self.slot.handle.batch();
        batch.input = items;
        for output in self.slot.outputs.drain(..) {
            match output {
                Output::Result(result) => _ = batch.give(result),
                Output::End(result) => batch.finish(result),
            }
        }
        outcome
    }

    fn decode_successes(
        &mut self,
        inbox: &Arc<Vec<u8>>,
        bytes: &mut &[u8],
        (mut seq, items): (u64, &mut Chunk<T>),
        mut credit: usize,
    ) -> Result<Option<Error>, Break> {
        let Slot { handle, context, outputs, ends, .. } = &mut *self.slot;
        let (flat, rules) = (handle.pool.config.flat, &handle.pool.options.rules);
        let (attempt, last) = (&mut handle.attempt, self.sent.min(self.ended + items.len()));
        let stays_encoded = ends.output && !self.worker.has_blocks();
        let mut read = |payload, seq| {
            let encoded = || U::from_encoded(|| Encoded::new(inbox, payload, seq));
            match stays_encoded.then(encoded).flatten() {
                Some(result) => Ok(result),
                None => self.worker.decode(payload).map(U::from_value),
            }
        };
        while let Some(frame) = Frame::take(bytes)? {
            // After a failure that is retried, a sound worker ends no other item.
            let running = self.ended < last && !self.retries;
            let end = match frame {
                Frame::Sample(time, weight) => {
                    context.meter.add_samples(std::iter::once((time, weight)));
                    continue;
                }
                Frame::Cpu(time) => {
                    context.meter.add_cpu(time);
                    continue;
                }
                Frame::Result(_) if running && self.late_error.is_some() => continue,
                Frame::Result(payload) if running && credit > 0 => {
                    match read(payload, seq) {
                        Ok(result) => {
                            outputs.push_back(Output::Result(result));
                            (credit, self.given) = (credit - 1, self.given + 1);
                        }
                        Err(error) => self.late_error = Some(error),
                    }
                    attempt.gave = true;
                    continue;
                }
                Frame::Last(payload) if running && !flat => read(payload, seq).map(Some),
                Frame::End if running => self.late_error.take().map_or(Ok(None), Err),
                Frame::Failed(error) if running => Err(self.late_error.take().unwrap_or(error)),
                _ => return Err(Break::Corrupt),
            };
            match end {
                Ok(result) => outputs.push_back(Output::End(result)),
                Err(error) => return Ok(Some(error)),
            }
            (self.ended, self.running_since, seq) = (self.ended + 1, None, seq + 1);
            attempt.item = items.pop_front();
            attempt.succeed(rules, context)?;
        }
        Ok(None)
    }
}
