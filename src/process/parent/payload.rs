//! What the pool of a `process` step holds: values or, between two such steps, their bytes.

use std::ops::Range;
use std::sync::Arc;
use std::task::Context;

use crate::engine::{
    Attempt, BoxPull, Chunk, Demand, Pull, Pulled, Rules, StepContext, Stopped, discard,
};
use crate::process::item::Item;
use crate::process::transport;
use crate::{Result, codec};

/// An item or a result in the parent.
pub(super) trait Payload: Sized + Send + 'static {
    type Value: Item;

    fn from_value(value: Self::Value) -> Self;

    /// `None` if only a value will do.
    fn from_encoded(_encoded: impl FnOnce() -> Encoded) -> Option<Self> {
        None
    }

    /// As [`transport::put`].
    fn put(&self, out: &mut Vec<u8>) -> Result<()>;

    /// For an item that has failed. If it does not decode, this fails `before`, the step that made
    /// it, as if the parent had tried when it came back.
    fn check(&self, _before: &StepContext) -> Result<(), Stopped> {
        Ok(())
    }
}

impl<T: Item> Payload for T {
    type Value = T;

    #[inline]
    fn from_value(value: T) -> Self {
        value
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        transport::put(self, out)
    }
}

/// A result as its worker wrote it. It names no `Buffer`.
pub(super) struct Encoded {
    /// All that came back with it.
    frames: Arc<Vec<u8>>,
    range: Range<usize>,
    /// The place of the item that it stems from, in the input of its step.
    seq: u64,
}

impl Encoded {
    /// `bytes` must be part of `frames`.
    #[inline]
    pub(super) fn new(frames: &Arc<Vec<u8>>, bytes: &[u8], seq: u64) -> Self {
        let start = bytes.as_ptr().addr() - frames.as_ptr().addr();
        Self { frames: frames.clone(), range: start..start + bytes.len(), seq }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.frames[self.range.clone()]
    }
}

pub(super) enum MaybeEncoded<T> {
    Value(T),
    Encoded(Encoded),
}

impl<T: Item> MaybeEncoded<T> {
    /// For the results of a step that gives none encoded.
    pub(super) fn into_value(self) -> T {
        match self {
            Self::Value(value) => value,
            Self::Encoded(_) => unreachable!("the step decodes its results"),
        }
    }
}

impl<T: Item> Payload for MaybeEncoded<T> {
    type Value = T;

    #[inline]
    fn from_value(value: T) -> Self {
        Self::Value(value)
    }

    #[inline]
    fn from_encoded(encoded: impl FnOnce() -> Encoded) -> Option<Self> {
        Some(Self::Encoded(encoded()))
    }

    #[inline]
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Value(value) => return transport::put(value, out),
            Self::Encoded(encoded) => transport::put_encoded(encoded.bytes(), out),
        }
        Ok(())
    }

    fn check(&self, before: &StepContext) -> Result<(), Stopped> {
        let Self::Encoded(encoded) = self else { return Ok(()) };
        match transport::decode_result(|| codec::decode::<T>(encoded.bytes())) {
            Ok(value) => discard(value),
            Err(error) => {
                let mut attempt = Attempt::<()>::default();
                attempt.seq = encoded.seq;
                // A step that gives encoded results skips no errors, and has no `label`.
                attempt.fail(&Rules::default(), before, error)?;
            }
        }
        Ok(())
    }
}

/// Gives the items of `pull` as another type.
pub(super) fn converted<T: Send + 'static, U>(
    pull: BoxPull<T>,
    convert: impl Fn(T) -> U + Send + 'static,
) -> BoxPull<U> {
    Box::new(Converted { pull, items: Chunk::new(), convert })
}

struct Converted<T, F> {
    pull: BoxPull<T>,
    /// Empty between pulls, and kept for its memory.
    items: Chunk<T>,
    convert: F,
}

impl<T: Send, U, F: Fn(T) -> U + Send> Pull<U> for Converted<T, F> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        let pulled = self.pull.pull(cx, &mut self.items, demand);
        out.extend(self.items.drain(..).map(&self.convert));
        pulled
    }

    fn makes_items(&self) -> bool {
        self.pull.makes_items()
    }
}
