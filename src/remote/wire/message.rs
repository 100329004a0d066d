//! What every message begins with, work in the queue, and the encoding of items.

use std::any::type_name;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::engine::catch;
use crate::{Error, ErrorKind, Result, codec};

const MAGIC: [u8; 2] = *b"pl";
const VERSION: u16 = 1;
pub(crate) const HEADER: usize = 13;

/// The most bytes that an encoded item or result may take.
const MAX_ITEM: usize = 256 << 20;
/// Leaves room for what travels with an item of that size.
pub(crate) const MAX_BODY: usize = MAX_ITEM + (16 << 20);

/// How much of one item's results may gather in one place before the sender waits.
pub(crate) const WINDOW: usize = 128 << 10;

/// What a result counts for in a [`WINDOW`]: its bytes, and the handle to them.
pub(crate) fn weight(result: &Bytes) -> usize {
    result.len() + size_of::<Bytes>()
}

/// Sums up an item's results so far, to tell whether a second run gives the same ones.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Digest(pub(crate) u64);

impl Digest {
    /// Mixes in the length, then the bytes as big-endian words, the last one padded with zeros.
    pub(crate) fn add(&mut self, result: &[u8]) {
        let words = result.chunks(8).map(|chunk| {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            u64::from_be_bytes(word)
        });
        for word in std::iter::once(result.len() as u64).chain(words) {
            self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Body {
    Inline(Bytes),
    /// The name of the object that holds it.
    Stored(String),
}

/// A message with its body in it. `id` is the item's in work, the run's in the notice of its end,
/// or else 0.
pub(crate) fn inline(id: u64, body: &[u8]) -> Bytes {
    seal(id, 0, body)
}

pub(crate) fn stored(id: u64, object: &str) -> Bytes {
    seal(id, 1, object.as_bytes())
}

fn seal(id: u64, form: u8, rest: &[u8]) -> Bytes {
    [&MAGIC[..], &VERSION.to_be_bytes(), &id.to_be_bytes(), &[form], rest].concat().into()
}

/// The id of a message of any version, so that even one that cannot be opened can be answered.
pub(crate) fn id_of(message: &[u8]) -> Option<u64> {
    message.strip_prefix(&MAGIC)?.get(2..)?.try_get_u64().ok()
}

pub(crate) fn open(mut message: Bytes) -> Result<Body> {
    id_of(&message).ok_or_else(|| malformed("it is not one of pipeln's"))?;
    let version = (&message[2..]).get_u16();
    if version != VERSION {
        return Err(Error::config(format!(
            "a message has format version {version}, and its reader knows only version {VERSION}; \
             upgrade pipeln on that machine"
        )));
    }
    message.advance(HEADER - 1);
    match message.try_get_u8().map_err(cut_short)? {
        0 => Ok(Body::Inline(message)),
        1 => Ok(Body::Stored(String::from_utf8_lossy(&message).into_owned())),
        _ => Err(malformed("its body is of an unknown form")),
    }
}

pub(crate) fn malformed(why: &str) -> Error {
    Error::new(ErrorKind::Codec, format!("a message from the broker is malformed: {why}"))
}

pub(super) fn cut_short(_: bytes::TryGetError) -> Error {
    malformed("it ends too soon")
}

/// The body of a message in the queue.
#[derive(Debug, PartialEq)]
pub(crate) struct Work {
    /// The item was sent before, so another worker may have it, or have given some results.
    pub(crate) again: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) item: Bytes,
}

impl Work {
    pub(crate) fn write(&self) -> Vec<u8> {
        let mut body = Vec::with_capacity(9 + self.item.len());
        body.put_u8(self.again.into());
        body.put_u64(self.timeout.map_or(u64::MAX, nanos));
        body.put_slice(&self.item);
        body
    }

    pub(crate) fn read(mut body: Bytes) -> Result<Self> {
        let again = body.try_get_u8().map_err(cut_short)? != 0;
        let timeout = body.try_get_u64().map_err(cut_short)?;
        let timeout = (timeout != u64::MAX).then(|| Duration::from_nanos(timeout));
        Ok(Self { again, timeout, item: body })
    }
}

pub(super) fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Encodes an item or a result.
pub(crate) fn encode<T: Serialize + 'static>(value: &T) -> Result<Bytes> {
    let mut bytes = Vec::new();
    catch(|| codec::encode(value, &mut bytes))?.map_err(|why| Error::new(ErrorKind::Codec, why))?;
    if bytes.len() > MAX_ITEM {
        let cause = format!("it is larger than the limit of {} MiB for a job", MAX_ITEM >> 20);
        return Err(Error::new(ErrorKind::Codec, cause));
    }
    Ok(bytes.into())
}

/// Decodes an item or a result; `what` says which.
pub(crate) fn decode<T: DeserializeOwned + 'static>(what: &str, bytes: &[u8]) -> Result<T> {
    catch(|| codec::decode(bytes))?.map_err(|why| {
        let cause = format!(
            "{what} cannot be read as `{}` ({why}); the pipeline and the workers must agree on \
             the job's types",
            type_name::<T>()
        );
        Error::new(ErrorKind::Codec, cause)
    })
}
