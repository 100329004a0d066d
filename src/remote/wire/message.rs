//! What every message begins with, work in the queue, and the encoding of items.

use std::any::type_name;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::engine::catch;
use crate::{Error, ErrorKind, Result, codec};

const MAGIC: [u8; 2] = *b"pl";
pub(super) const VERSION: u16 = 1;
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
    Batch(Bytes),
    Part(Bytes),
}

/// The first release knows only the first two.
pub(super) enum Form {
    Inline = 0,
    Stored = 1,
    Batch = 2,
    Part = 3,
}

/// A message with its body in it. `id` is the item's in work, the run's in the notice of its end,
/// or else 0.
pub(crate) fn inline(id: u64, body: &[u8]) -> Bytes {
    message(id, Form::Inline, body)
}

pub(crate) fn stored(id: u64, object: &str) -> Bytes {
    message(id, Form::Stored, object.as_bytes())
}

fn message(id: u64, form: Form, rest: &[u8]) -> Bytes {
    let mut message = header(id, form, rest.len());
    message.put_slice(rest);
    message.into()
}

/// The beginning of a message, with room for `more` bytes.
pub(super) fn header(id: u64, form: Form, more: usize) -> Vec<u8> {
    let mut message = Vec::with_capacity(HEADER + more);
    message.put_slice(&MAGIC);
    message.put_u16(VERSION);
    message.put_u64(id);
    message.put_u8(form as u8);
    message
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
        2 => Ok(Body::Batch(message)),
        3 => Ok(Body::Part(message)),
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
    /// The bytes of its message beside the item's.
    pub(crate) const FRAME: usize = HEADER + 9;

    /// The message with this as its body.
    pub(crate) fn message(&self, id: u64) -> Bytes {
        self.append_to(header(id, Form::Inline, 9 + self.item.len())).into()
    }

    pub(crate) fn write(&self) -> Vec<u8> {
        self.append_to(Vec::with_capacity(9 + self.item.len()))
    }

    fn append_to(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.put_u8(self.again.into());
        put_timeout(&mut bytes, self.timeout);
        bytes.put_slice(&self.item);
        bytes
    }

    pub(crate) fn read(mut body: Bytes) -> Result<Self> {
        let (again, timeout) = (byte(&mut body)? != 0, timeout(&mut body)?);
        Ok(Self { again, timeout, item: body })
    }
}

pub(super) fn put_timeout(body: &mut Vec<u8>, timeout: Option<Duration>) {
    body.put_u64(timeout.map_or(u64::MAX, nanos));
}

pub(super) fn timeout(body: &mut Bytes) -> Result<Option<Duration>> {
    number(body).map(|nanos| (nanos != u64::MAX).then(|| Duration::from_nanos(nanos)))
}

pub(super) fn put_sized(body: &mut Vec<u8>, bytes: &[u8]) {
    body.put_u32(bytes.len() as u32);
    body.put_slice(bytes);
}

pub(super) fn sized(body: &mut Bytes) -> Result<Bytes> {
    let len = body.try_get_u32().map_err(cut_short)? as usize;
    if len > body.len() {
        return Err(malformed("a length in it reaches past its end"));
    }
    Ok(body.split_to(len))
}

pub(super) fn byte(body: &mut Bytes) -> Result<u8> {
    body.try_get_u8().map_err(cut_short)
}

pub(super) fn number(body: &mut Bytes) -> Result<u64> {
    body.try_get_u64().map_err(cut_short)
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
