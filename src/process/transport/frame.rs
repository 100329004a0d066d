//! Length-prefixed values, and the frames in which a worker reports.

use std::time::Duration;

use serde::Serialize;

use crate::codec::{self, MAX_BYTES};
use crate::engine::catch;
use crate::engine::cpu::Spent;
use crate::{Error, ErrorKind, Result};

/// One of the worker's reports: a tag, a length of four bytes, and that much payload.
#[derive(Debug)]
pub(crate) enum Frame<'a> {
    /// The running item's only result, and its end.
    Last(&'a [u8]),
    /// One result of a `flat_map`.
    Result(&'a [u8]),
    End,
    /// The running item or hook has failed.
    Failed(Error),
    /// A running time, and the number of items that it stands for.
    Sample(Duration, u32),
    Cpu(Spent),
}

pub(crate) mod tag {
    pub(crate) const LAST: u8 = 1;
    pub(crate) const RESULT: u8 = 2;
    pub(crate) const END: u8 = 3;
    pub(crate) const FAILED: u8 = 4;
    pub(crate) const SAMPLE: u8 = 5;
    pub(crate) const CPU: u8 = 6;
}

const KINDS: [ErrorKind; 4] =
    [ErrorKind::Failed, ErrorKind::Panicked, ErrorKind::TimedOut, ErrorKind::Codec];

/// The worker has written something that no sound worker would.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Corrupt;

pub(crate) fn codec_error(error: codec::CodecError) -> Error {
    Error::new(ErrorKind::Codec, error)
}

/// Appends `value` after its length. After an error, `out` is as it was.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn put<T: Serialize + 'static>(value: &T, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    let encoded = catch(|| codec::encode_for_process(value, out).map_err(codec_error));
    if let Err(error) = encoded.flatten() {
        out.truncate(start);
        return Err(error);
    }
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
    Ok(())
}

/// As [`put`], for what [`take`] has given.
#[inline]
pub(crate) fn put_encoded(value: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(value.len() as u32).to_le_bytes());
    out.extend_from_slice(value);
}

/// Runs a result's `Deserialize`. Even a panic is `Codec`, which is not retried: the worker has
/// gone on to later items.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn decode_result<U>(decode: impl FnOnce() -> Result<U, codec::CodecError>) -> Result<U> {
    let decoded = catch(|| decode().map_err(codec_error));
    decoded.unwrap_or_else(|panic| Err(Error::new(ErrorKind::Codec, panic.cause_text())))
}

/// Splits off what [`put`] appended, once all of it is there.
#[inline]
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Corrupt> {
    let Some((len, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let len = u32::from_le_bytes(*len) as usize;
    if len > MAX_BYTES {
        return Err(Corrupt);
    }
    let Some((payload, rest)) = rest.split_at_checked(len) else { return Ok(None) };
    *bytes = rest;
    Ok(Some(payload))
}

/// The payload of a [`Frame::Failed`].
pub(crate) fn failure(error: &Error) -> (usize, String) {
    let mut text = error.cause_text();
    text.truncate(text.floor_char_boundary(1 << 20));
    (KINDS.iter().position(|kind| *kind == error.kind()).unwrap_or(0), text)
}

impl<'a> Frame<'a> {
    /// Splits off the first frame, once all of it is there.
    #[inline]
    pub(crate) fn take(bytes: &mut &'a [u8]) -> Result<Option<Self>, Corrupt> {
        let Some((&tag, mut rest)) = bytes.split_first() else { return Ok(None) };
        if !(tag::LAST..=tag::CPU).contains(&tag) {
            return Err(Corrupt);
        }
        let Some(payload) = take(&mut rest)? else { return Ok(None) };
        *bytes = rest;
        match tag {
            tag::LAST => Ok(Some(Self::Last(payload))),
            tag::RESULT => Ok(Some(Self::Result(payload))),
            tag::END => Ok(Some(Self::End)),
            _ => Self::rare(tag, payload).map(Some).ok_or(Corrupt),
        }
    }

    fn rare(tag: u8, payload: &[u8]) -> Option<Self> {
        Some(match tag {
            tag::FAILED => {
                let (kind, text): (usize, String) = codec::decode(payload).ok()?;
                Self::Failed(Error::new(*KINDS.get(kind)?, text))
            }
            tag::SAMPLE => {
                let (nanos, weight): (u64, u32) = codec::decode(payload).ok()?;
                Self::Sample(Duration::from_nanos(nanos), weight)
            }
            _ => Self::Cpu(codec::decode(payload).ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sound_frames() -> Vec<u8> {
        let mut bytes = vec![tag::LAST];
        put(&vec!["some", "words"], &mut bytes).unwrap();
        bytes.push(tag::FAILED);
        put(&failure(&Error::failed("no")), &mut bytes).unwrap();
        bytes.push(tag::SAMPLE);
        put(&(7u64, 1u32), &mut bytes).unwrap();
        bytes.push(tag::END);
        put(&(), &mut bytes).unwrap();
        bytes
    }

    fn count(mut bytes: &[u8]) -> Result<usize, Corrupt> {
        let mut frames = 0;
        while let Some(frame) = Frame::take(&mut bytes)? {
            if let Frame::Last(payload) | Frame::Result(payload) = frame {
                codec::decode::<Vec<String>>(payload).map_err(|_| Corrupt)?;
            }
            frames += 1;
        }
        Ok(frames)
    }

    #[test]
    fn a_frame_is_given_only_when_it_is_whole() {
        let bytes = sound_frames();
        assert_eq!(count(&bytes), Ok(4));
        assert!((0..bytes.len()).all(|len| count(&bytes[..len]).is_ok_and(|frames| frames < 4)));
    }

    #[test]
    fn a_length_is_refused_or_waited_for_and_never_allocated() {
        assert_eq!(count(&[tag::LAST, 0xff, 0xff, 0xff, 0xff, 1]), Err(Corrupt));
        assert_eq!(count(&[tag::LAST, 0xff, 0xff, 0xff, 0x3f, 1]), Ok(0));
    }

    #[test]
    fn corrupt_frames_give_an_error_and_never_a_panic() {
        let (mut random, sound) = (fastrand::Rng::with_seed(3), sound_frames());
        let refused = (0..50_000).filter(|_| {
            let mut bytes = sound.clone();
            for _ in 0..random.usize(1..5) {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            count(&bytes).is_err()
        });
        assert!(refused.count() > 25_000);
    }
}
