//! Appends MessagePack primitives to a buffer, within a limit.

use std::fmt::{self, Display, Write};

use rmp::{Marker, encode};

use super::error::Reason;
use super::{CodecError, Result};

/// The size of the longest header. Room is made for that much whatever the header, so the buffer
/// may pass the limit by as much until [`Writer::commit`] checks exactly.
const MAX_HEADER: usize = 6;

/// What a length is the length of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Header {
    Str,
    Bin,
    Ext(i8),
    Array,
    Map,
}

impl Header {
    #[inline]
    fn write(self, out: &mut Vec<u8>, len: u32) {
        let written = match self {
            Self::Str => encode::write_str_len(out, len),
            Self::Bin => encode::write_bin_len(out, len),
            Self::Ext(kind) => encode::write_ext_meta(out, len, kind),
            Self::Array => encode::write_array_len(out, len),
            Self::Map => encode::write_map_len(out, len),
        };
        debug_assert!(written.is_ok(), "writing to a `Vec` cannot fail");
    }
}

/// A header that was written before its content, and whose length is therefore a guess.
pub(super) struct Opened {
    pub(super) header: Header,
    guess: usize,
    start: usize,
    content: usize,
}

/// Takes back what it wrote when it is dropped without a [`Writer::commit`].
pub(super) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    /// The length that `out` may reach.
    end: usize,
    /// The length and capacity to go back to.
    undo: Option<(usize, usize)>,
}

impl<'a> Writer<'a> {
    /// `limit` must fit in a `u32`, as every length is bounded by it.
    #[inline]
    pub(super) fn new(out: &'a mut Vec<u8>, limit: usize) -> Self {
        Self { end: out.len() + limit, undo: Some((out.len(), out.capacity())), out }
    }

    #[inline]
    pub(super) fn commit(&mut self) -> Result {
        if self.out.len() > self.end {
            return Err(Reason::TooLarge.into());
        }
        self.undo = None;
        Ok(())
    }

    /// Refuses `len` more bytes if they would pass the limit.
    #[inline]
    pub(super) fn check(&self, len: usize) -> Result {
        if self.out.len().saturating_add(len) > self.end + MAX_HEADER {
            return Err(Reason::TooLarge.into());
        }
        Ok(())
    }

    /// A buffer that has room to spare may pass the limit, until it is full or is committed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reserve(&mut self, len: usize) -> Result {
        if len > self.out.capacity() - self.out.len() { self.make_room(len) } else { Ok(()) }
    }

    #[cold]
    #[inline(never)]
    fn make_room(&mut self, len: usize) -> Result {
        self.check(len)?;
        grow(self.out, len, self.end + MAX_HEADER)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn raw(&mut self, bytes: &[u8]) -> Result {
        self.reserve(bytes.len())?;
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn marker(&mut self, marker: Marker) -> Result {
        self.raw(&[marker.to_u8()])
    }

    #[inline]
    pub(super) fn number<const N: usize>(&mut self, marker: Marker, value: [u8; N]) -> Result {
        let mut bytes = [marker.to_u8(); 9];
        bytes[1..=N].copy_from_slice(&value);
        self.raw(&bytes[..=N])
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn header(&mut self, header: Header, len: usize) -> Result {
        match (header, u8::try_from(len)) {
            (Header::Str, Ok(len @ ..32)) => self.marker(Marker::FixStr(len)),
            (Header::Array, Ok(len @ ..16)) => self.marker(Marker::FixArray(len)),
            (Header::Map, Ok(len @ ..16)) => self.marker(Marker::FixMap(len)),
            _ => self.long_header(header, len),
        }
    }

    fn long_header(&mut self, header: Header, len: usize) -> Result {
        // Every element takes at least a byte, so this holds for arrays and maps too.
        self.check(len)?;
        self.reserve(MAX_HEADER)?;
        header.write(self.out, len as u32);
        Ok(())
    }

    /// Inlined, so that a field's name, which is a constant, takes a few stores. Not in a debug
    /// build, where that would only deepen the frames of nested items.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn slice(&mut self, header: Header, bytes: &[u8]) -> Result {
        self.header(header, bytes.len())?;
        self.raw(bytes)
    }

    /// Like [`Self::slice`]. For an iterator over a slice, this compiles to a block copy.
    pub(super) fn numbers<const N: usize>(
        &mut self,
        header: Header,
        mut numbers: impl Iterator<Item = [u8; N]>,
    ) -> Result {
        let count = numbers.size_hint().0;
        let guess = count.saturating_mul(N);
        let opened = self.open(header, guess)?;
        if numbers.size_hint().1 == Some(count) {
            self.reserve(guess)?;
            if append(self.out, numbers, count) > count {
                return Err(Reason::Misuse("gave more elements than it announced").into());
            }
        } else {
            numbers.try_for_each(|number| self.raw(&number))?;
        }
        self.close(&opened, self.out.len() - opened.content)
    }

    /// Writes a string as it is formatted, so that an endless one stops at the limit.
    pub(super) fn display(&mut self, value: &(impl Display + ?Sized)) -> Result {
        let opened = self.open(Header::Str, 0)?;
        let mut text = Text { writer: self, error: None };
        let formatted = write!(text, "{value}");
        if let Some(error) = text.error {
            return Err(error);
        }
        formatted.map_err(|_| Reason::Misuse("failed to format a string"))?;
        self.close(&opened, self.out.len() - opened.content)
    }

    #[inline]
    pub(super) fn open(&mut self, header: Header, guess: usize) -> Result<Opened> {
        let start = self.out.len();
        self.header(header, guess)?;
        Ok(Opened { header, guess, start, content: self.out.len() })
    }

    /// All that was written since `opened`.
    #[inline]
    pub(super) fn content(&mut self, opened: &Opened) -> &mut [u8] {
        &mut self.out[opened.content..]
    }

    /// Makes the header say `len`, so that the bytes do not depend on the guess.
    #[inline]
    pub(super) fn close(&mut self, opened: &Opened, len: usize) -> Result {
        if len == opened.guess { Ok(()) } else { self.correct(opened, len) }
    }

    fn correct(&mut self, opened: &Opened, len: usize) -> Result {
        // The new header is made at the end of the buffer, which saves an allocation.
        self.reserve(MAX_HEADER)?;
        let end = self.out.len();
        opened.header.write(self.out, len as u32);
        let size = self.out.len() - end;
        let mut header = [0; MAX_HEADER];
        header[..size].copy_from_slice(&self.out[end..]);

        let content = opened.start + size;
        if content != opened.content {
            self.out.copy_within(opened.content..end, content);
        }
        self.out[opened.start..content].copy_from_slice(&header[..size]);
        self.out.truncate(content + (end - opened.content));
        Ok(())
    }
}

impl Drop for Writer<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some((len, capacity)) = self.undo {
            self.out.truncate(len);
            // A refused item must not leave a gigabyte in a buffer that is used again.
            self.out.shrink_to(capacity);
        }
    }
}

/// Appends up to one more than `count` of `numbers`, and says how many that was.
#[allow(unsafe_code)]
#[inline]
fn append<const N: usize>(
    out: &mut Vec<u8>,
    numbers: impl Iterator<Item = [u8; N]>,
    count: usize,
) -> usize {
    out.reserve_exact((count + 1) * N);
    let (slots, mut filled) = (out.spare_capacity_mut().as_chunks_mut::<N>().0, 0);
    for (slot, number) in slots[..=count].iter_mut().zip(numbers) {
        slot.write_copy_of_slice(&number);
        filled += 1;
    }
    // SAFETY: the loop has initialised that many bytes of the spare capacity.
    unsafe { out.set_len(out.len() + filled * N) };
    filled
}

/// Doubles the capacity as `Vec` does, but never past `most`.
fn grow(out: &mut Vec<u8>, more: usize, most: usize) -> Result {
    let capacity = out.capacity().saturating_mul(2).max(out.len() + more).max(64).min(most);
    out.try_reserve_exact(capacity - out.len()).map_err(|_| Reason::OutOfMemory.into())
}

/// Keeps the error that `fmt::Error` cannot carry.
struct Text<'w, 'a> {
    writer: &'w mut Writer<'a>,
    error: Option<CodecError>,
}

impl Write for Text<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.writer.raw(text.as_bytes()).map_err(|error| {
            self.error = Some(error);
            fmt::Error
        })
    }
}
