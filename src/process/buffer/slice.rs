//! The public type.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::number::Number;
use super::shared::Shared;
use super::tokens;
use crate::codec;

/// Fewer bytes than this are quicker to copy than to share.
const MIN_SHARED: usize = 16 << 10;

/// A slice of numbers in shared memory, which crosses to and from worker processes without a copy.
///
/// It may be anywhere inside an item, a result or the value of [`with`](crate::process::with).
///
/// ```
/// use pipeln::{prelude::*, process::Buffer};
///
/// let mut frame = Buffer::<f32>::zeroed(1920 * 1080);
/// frame.fill(0.25);
///
/// let brighten = process::map(|mut frame: Buffer<f32>| {
///     frame.iter_mut().for_each(|pixel| *pixel *= 2.0);
///     frame
/// });
/// let brighter = ([frame.clone()] | brighten).wait()?;
/// assert_eq!((frame[0], brighter[0][0]), (0.25, 0.5));
/// # Ok::<(), pipeln::Error>(())
/// ```
///
/// It behaves as a value: no write shows through another owner, and a retry sees the original.
/// A clone shares the memory, and the first write to memory that is shared copies it. For a
/// worker, that is so if the program has kept a clone, if the step keeps its item (`retry`,
/// `dead_letter`, `results`, `label`), or if the item has the buffer behind a pointer, as in a `Vec` or a `Box`.
///
/// To any other serde format it is a sequence, so a checkpoint stores it as it would a `Vec`.
///
/// A buffer of under 16 KiB lives on the heap and is copied, which is quicker. So is one for which
/// the system has no shared memory.
#[derive(Clone)]
pub struct Buffer<T: Number>(Storage<T>);

#[derive(Clone)]
enum Storage<T> {
    Heap(Vec<T>),
    /// That many elements fit in the block.
    Shared(Shared, usize),
}

impl<T: Number> Buffer<T> {
    /// A buffer of `len` zeroes.
    ///
    /// ```
    /// assert_eq!(pipeln::process::Buffer::<u8>::zeroed(3)[..], [0, 0, 0]);
    /// ```
    ///
    /// # Panics
    ///
    /// As a `Vec` does, if it would take more than `isize::MAX` bytes.
    pub fn zeroed(len: usize) -> Self {
        let Some((mut buffer, is_zeroed)) = Self::in_shared_memory(len) else {
            return Self(Storage::Heap(vec![T::default(); len]));
        };
        if !is_zeroed {
            // SAFETY: the slice has `len` elements, and zeroes are a value of any `Number`.
            unsafe { buffer.as_mut_ptr().write_bytes(0, len) };
        }
        buffer
    }

    /// A buffer with whatever its block last held, and whether that is zeroes.
    fn in_shared_memory(len: usize) -> Option<(Self, bool)> {
        let bytes = len.checked_mul(size_of::<T>()).filter(|&bytes| bytes >= MIN_SHARED)?;
        let (shared, is_zeroed) = Shared::allocate(bytes)?;
        Some((Self::from_block(shared, len)?, is_zeroed))
    }

    fn from_block(shared: Shared, len: usize) -> Option<Self> {
        (len <= shared.len() / size_of::<T>()).then_some(Self(Storage::Shared(shared, len)))
    }

    fn shared_copy(numbers: &[T]) -> Option<Self> {
        let (mut buffer, _) = Self::in_shared_memory(numbers.len())?;
        buffer.copy_from_slice(numbers);
        Some(buffer)
    }

    #[cold]
    fn unshare(&mut self) {
        *self = Self::from(&self[..]);
    }
}

impl<T: Number> Deref for Buffer<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match &self.0 {
            Storage::Heap(numbers) => numbers,
            // SAFETY: the block is mapped, aligned and large enough, and any bytes are a `T`.
            // Nobody writes to a block while it has another owner, but for a worker that has been
            // given an item which is not looked at again.
            Storage::Shared(shared, len) => unsafe {
                std::slice::from_raw_parts(shared.start().cast().as_ptr(), *len)
            },
        }
    }
}

impl<T: Number> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        if let Storage::Shared(shared, _) = &mut self.0
            && !shared.is_exclusive()
        {
            self.unshare();
        }
        match &mut self.0 {
            Storage::Heap(numbers) => numbers,
            // SAFETY: as for `deref`, and the block has no other owner.
            Storage::Shared(shared, len) => unsafe {
                std::slice::from_raw_parts_mut(shared.start().cast().as_ptr(), *len)
            },
        }
    }
}

impl<T: Number> From<&[T]> for Buffer<T> {
    fn from(numbers: &[T]) -> Self {
        Self::shared_copy(numbers).unwrap_or_else(|| Self(Storage::Heap(numbers.to_vec())))
    }
}

impl<T: Number> From<Vec<T>> for Buffer<T> {
    fn from(numbers: Vec<T>) -> Self {
        Self::shared_copy(&numbers).unwrap_or(Self(Storage::Heap(numbers)))
    }
}

impl<T: Number> FromIterator<T> for Buffer<T> {
    fn from_iter<I: IntoIterator<Item = T>>(numbers: I) -> Self {
        Vec::from_iter(numbers).into()
    }
}

impl<'a, T: Number> IntoIterator for &'a Buffer<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T: Number> IntoIterator for &'a mut Buffer<T> {
    type Item = &'a mut T;
    type IntoIter = std::slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T: Number> AsRef<[T]> for Buffer<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T: Number> AsMut<[T]> for Buffer<T> {
    fn as_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T: Number> Default for Buffer<T> {
    fn default() -> Self {
        Self(Storage::Heap(Vec::new()))
    }
}

impl<T: Number + PartialEq> PartialEq for Buffer<T> {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl<T: Number + Eq> Eq for Buffer<T> {}

impl<T: Number + fmt::Debug> fmt::Debug for Buffer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self[..].fmt(f)
    }
}

/// Starts the bytes that stand for a block. It is not UTF-8, so no untagged `String` takes them.
const MARK: u8 = 0xff;

impl<T: Number> Serialize for Buffer<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if let Storage::Shared(shared, len) = &self.0
            && codec::is_for_process::<S>()
            && let Some(token) = tokens::export(shared, std::ptr::from_ref(self).addr())
        {
            let numbers = [token, *len as u64].map(u64::to_le_bytes);
            return serializer
                .serialize_bytes(&[&[MARK, T::CODE], numbers.as_flattened()].concat());
        }
        self[..].serialize(serializer)
    }
}

impl<'de, T: Number> Deserialize<'de> for Buffer<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if tokens::are_expected() && deserializer.is_human_readable() {
            deserializer.deserialize_any(TokenOrSequence(std::marker::PhantomData))
        } else {
            Vec::deserialize(deserializer).map(Self::from)
        }
    }
}

struct TokenOrSequence<T>(std::marker::PhantomData<T>);

impl<'de, T: Number> Visitor<'de> for TokenOrSequence<T> {
    type Value = Buffer<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a buffer of {}", std::any::type_name::<T>())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, numbers: A) -> Result<Buffer<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(numbers)).map(Buffer::from)
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Buffer<T>, E> {
        let Some((&[token, len], [])) = bytes.strip_prefix(&[MARK, T::CODE]).map(<[u8]>::as_chunks)
        else {
            return Err(E::invalid_type(de::Unexpected::Bytes(bytes), &self));
        };
        let shared = tokens::import(u64::from_le_bytes(token)).map_err(E::custom)?;
        let len = usize::try_from(u64::from_le_bytes(len)).ok();
        len.and_then(|len| Buffer::from_block(shared, len))
            .ok_or_else(|| E::custom("a buffer is longer than its memory"))
    }
}
