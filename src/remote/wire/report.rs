//! What a worker tells a pipeline about its items, and the pipeline's answer.
//!
//! A report is sent until it is answered, so reading one twice must change nothing.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::message::{Digest, byte, cut_short, malformed, nanos, number, put_sized, sized};
use crate::{Error, ErrorKind, Result};

const KINDS: [ErrorKind; 7] = [
    ErrorKind::Failed,
    ErrorKind::Panicked,
    ErrorKind::TimedOut,
    ErrorKind::Crashed,
    ErrorKind::Codec,
    ErrorKind::Config,
    ErrorKind::Storage,
];
const MAX_TEXT: usize = 64 << 10;

#[derive(Debug, PartialEq)]
pub(crate) struct Report {
    pub(crate) worker: u64,
    /// The silence after which the broker takes this worker for dead.
    pub(crate) lease: Duration,
    pub(crate) entries: Vec<(u64, Entry)>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Entry {
    /// Asks whether to start an item that is not new. `delivery` is the broker's count, and `alone`
    /// says that the worker would run nothing beside it.
    Claim {
        delivery: u64,
        alone: bool,
    },
    Progress(Progress),
    /// Hands back an item of a batch that has not started. `delivery` is the broker's count.
    Returned {
        delivery: u64,
    },
}

#[derive(Debug, PartialEq)]
pub(crate) struct Progress {
    /// How many of the item's results come before these, and their digest.
    pub(crate) first: u64,
    pub(crate) digest: Digest,
    pub(crate) results: Vec<Bytes>,
    pub(crate) ending: Option<Ending>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Ending {
    Done,
    /// The worker has stopped the item, whose results were not being read, to run others.
    Parked,
    Failed(ErrorKind, String),
}

impl Ending {
    pub(crate) fn failed(error: &Error) -> Self {
        let mut text = error.cause_text();
        text.truncate(text.floor_char_boundary(MAX_TEXT));
        Self::Failed(error.kind(), text)
    }
}

/// A decision for each entry of a report, in the same order.
#[derive(Debug, PartialEq)]
pub(crate) struct Answer(pub(crate) Vec<Decision>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decision {
    /// Nothing more is needed: take the item off the queue.
    Settled,
    /// Go on. The pipeline has this many of the item's results.
    Go(u64),
    /// Send no more results for now. The number changes whenever some are read.
    Full(u64),
    /// The same, though the reader is waiting: it needs another item's results first.
    Behind(u64),
    /// Another worker is running the item.
    Taken,
    /// This is the item's last chance. Claim it again when nothing else is running.
    Alone,
}

impl Report {
    /// The bytes before the entries.
    pub(crate) const FRAME: usize = 16;
    /// Entries are gathered up to this many bytes, however large a message may be.
    pub(crate) const MAX_GATHERED: usize = 1 << 20;

    pub(crate) fn write(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64(self.worker);
        body.put_u64(nanos(self.lease));
        for (id, entry) in &self.entries {
            body.put_u64(*id);
            match entry {
                Entry::Claim { delivery, alone } => {
                    body.put_u8(0);
                    body.put_u8((*alone).into());
                    body.put_u64(*delivery);
                }
                Entry::Progress(progress) => progress.write(&mut body),
                Entry::Returned { delivery } => {
                    body.put_u8(5);
                    body.put_u64(*delivery);
                }
            }
        }
        body
    }

    pub(crate) fn read(mut body: Bytes) -> Result<Self> {
        let (worker, lease) = (number(&mut body)?, Duration::from_nanos(number(&mut body)?));
        let mut entries = Vec::new();
        while body.has_remaining() {
            let id = number(&mut body)?;
            let entry = match byte(&mut body)? {
                0 => Entry::Claim { alone: byte(&mut body)? != 0, delivery: number(&mut body)? },
                5 => Entry::Returned { delivery: number(&mut body)? },
                tag => Entry::Progress(Progress::read(tag, &mut body)?),
            };
            entries.push((id, entry));
        }
        Ok(Self { worker, lease, entries })
    }
}

impl Entry {
    /// The most bytes that an entry takes without its results and text.
    const FRAME: usize = 34;

    pub(crate) fn size(&self) -> usize {
        let Self::Progress(Progress { results, ending, .. }) = self else { return Self::FRAME };
        let text = if let Some(Ending::Failed(_, text)) = ending { text.len() } else { 0 };
        Self::FRAME + text + results.iter().map(|result| 4 + result.len()).sum::<usize>()
    }
}

impl Progress {
    fn write(&self, body: &mut Vec<u8>) {
        body.put_u8(match self.ending {
            None => 1,
            Some(Ending::Done) => 2,
            Some(Ending::Parked) => 3,
            Some(Ending::Failed(..)) => 4,
        });
        body.put_u64(self.first);
        body.put_u64(self.digest.0);
        body.put_u32(self.results.len() as u32);
        self.results.iter().for_each(|result| put_sized(body, result));
        if let Some(Ending::Failed(kind, text)) = &self.ending {
            body.put_u8(KINDS.iter().position(|known| known == kind).unwrap_or(0) as u8);
            put_sized(body, text.as_bytes());
        }
    }

    fn read(tag: u8, body: &mut Bytes) -> Result<Self> {
        let (first, digest) = (number(body)?, Digest(number(body)?));
        let count = body.try_get_u32().map_err(cut_short)?;
        let results = (0..count).map(|_| sized(body)).collect::<Result<_>>()?;
        let ending = match tag {
            1 => None,
            2 => Some(Ending::Done),
            3 => Some(Ending::Parked),
            4 => {
                let kind = KINDS.get(usize::from(byte(body)?)).unwrap_or(&ErrorKind::Failed);
                Some(Ending::Failed(*kind, String::from_utf8_lossy(&sized(body)?).into_owned()))
            }
            _ => return Err(malformed("it has an entry of an unknown sort")),
        };
        Ok(Self { first, digest, results, ending })
    }
}

impl Answer {
    pub(crate) fn write(&self) -> Vec<u8> {
        let mut body = Vec::with_capacity(9 * self.0.len());
        for decision in &self.0 {
            let (tag, number) = match *decision {
                Decision::Settled => (0, 0),
                Decision::Go(have) => (1, have),
                Decision::Full(read) => (2, read),
                Decision::Behind(read) => (3, read),
                Decision::Taken => (4, 0),
                Decision::Alone => (5, 0),
            };
            body.put_u8(tag);
            body.put_u64(number);
        }
        body
    }

    pub(crate) fn read(mut body: Bytes) -> Result<Self> {
        let mut decisions = Vec::new();
        while body.has_remaining() {
            decisions.push(match (byte(&mut body)?, number(&mut body)?) {
                (0, _) => Decision::Settled,
                (1, have) => Decision::Go(have),
                (2, read) => Decision::Full(read),
                (3, read) => Decision::Behind(read),
                (4, _) => Decision::Taken,
                (5, _) => Decision::Alone,
                _ => return Err(malformed("it has a verdict of an unknown sort")),
            });
        }
        Ok(Self(decisions))
    }
}
