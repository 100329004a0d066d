//! A report that is too large for a message, in parts that go straight to the pipeline.
//!
//! So results need no room in a store that items may have filled. A pipeline of the first release
//! does not know this form, and gets such reports through the object store.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};

use super::message::{Form, HEADER, MAX_BODY, header, malformed, number};
use crate::Result;

/// A report of which no part has come for this long has lost its worker.
const ABANDONED: Duration = Duration::from_secs(30);

/// The message's id is that of the worker, which sends one report at a time to a pipeline.
#[derive(Debug, PartialEq)]
pub(crate) struct Part {
    /// The size of the whole, and where in it these bytes belong.
    pub(crate) total: u64,
    pub(crate) offset: u64,
    pub(crate) bytes: Bytes,
}

impl Part {
    pub(crate) const FRAME: usize = HEADER + 16;

    pub(crate) fn write(&self, worker: u64) -> Bytes {
        let mut message = header(worker, Form::Part, 16 + self.bytes.len());
        message.put_u64(self.total);
        message.put_u64(self.offset);
        message.put_slice(&self.bytes);
        message.into()
    }

    pub(crate) fn read(mut body: Bytes) -> Result<Self> {
        let (total, offset) = (number(&mut body)?, number(&mut body)?);
        if total > MAX_BODY as u64 || offset.saturating_add(body.len() as u64) > total {
            return Err(malformed("it is a part that lies outside its whole"));
        }
        Ok(Self { total, offset, bytes: body })
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Assembled {
    Whole(Bytes),
    Incomplete,
    /// A part before this one is missing, so the worker must begin again.
    Gap,
}

/// The reports that have begun to arrive, by worker.
#[derive(Default)]
pub(crate) struct Assembler(BTreeMap<u64, (Vec<u8>, Instant)>);

impl Assembler {
    pub(crate) fn add(&mut self, worker: u64, part: Part, now: Instant) -> Assembled {
        let begun = self.0.remove(&worker).filter(|_| part.offset > 0);
        let mut body = begun.map(|(body, _)| body).unwrap_or_default();
        if body.len() as u64 != part.offset {
            return Assembled::Gap;
        }
        body.reserve_exact((part.total - part.offset) as usize);
        body.extend_from_slice(&part.bytes);
        if body.len() as u64 == part.total {
            return Assembled::Whole(body.into());
        }
        self.0.insert(worker, (body, now));
        Assembled::Incomplete
    }

    pub(crate) fn drop_abandoned(&mut self, now: Instant) {
        self.0.retain(|_, (_, heard)| now - *heard < ABANDONED);
    }
}
