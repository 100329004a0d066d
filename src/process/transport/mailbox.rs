//! Memory that a parent shares with one worker.
//!
//! It outlives the worker, so after a crash the parent can read the finished results and see
//! which item was running. The worker may have scribbled anywhere in it: everything is checked,
//! and bytes are copied out before they are looked at.
#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

use crate::process::sys::{Mapping, SharedFile};

/// The right to do something a limited number of times, which the parent can withdraw.
#[repr(transparent)]
pub(crate) struct Tickets(AtomicU64);

impl Tickets {
    fn split(word: u64) -> (u32, u32) {
        ((word >> 32) as u32, word as u32)
    }

    pub(crate) fn issue(&self, count: usize) {
        self.0.store(count.min(u32::MAX as usize) as u64, Release);
    }

    #[inline]
    pub(crate) fn take(&self) -> bool {
        let take = |word| {
            let (taken, limit) = Self::split(word);
            (taken < limit).then(|| word + (1 << 32))
        };
        self.0.fetch_update(AcqRel, Acquire, take).is_ok()
    }

    pub(crate) fn taken(&self) -> usize {
        Self::split(self.0.load(Acquire)).0 as usize
    }

    /// Withdraws all but the first `keep` and those that are taken, and says how many stand.
    pub(crate) fn withdraw(&self, keep: usize) -> usize {
        let stand = |word| {
            let (taken, limit) = Self::split(word);
            (limit as usize).min(keep).max(taken as usize)
        };
        let cut = |word: u64| Some(word >> 32 << 32 | stand(word) as u64);
        let (Ok(word) | Err(word)) = self.0.fetch_update(AcqRel, Acquire, cut);
        stand(word)
    }
}

/// Only atomics, for which any bytes are valid.
#[repr(C, align(128))]
pub(crate) struct Header {
    /// One for each item of the batch that the worker may begin.
    pub(crate) items: Tickets,
    /// One for each result that a `flat_map` may make.
    pub(crate) credit: Tickets,
    /// How many bytes of the data are the parent's message.
    pub(crate) sent: AtomicUsize,
    /// How many bytes of the data are the worker's frames.
    pub(crate) written: AtomicUsize,
    /// The message of a panic that aborts, ended by a zero.
    pub(crate) panic_message: [AtomicU8; 2048],
}

pub(crate) struct Mailbox(Mapping);

impl Mailbox {
    /// Longer messages go in pieces. Pages cost nothing until they are touched.
    pub(crate) const CAPACITY: usize = Self::SIZE - size_of::<Header>();
    const SIZE: usize = 2 << 20;

    /// A new mailbox, and the file by which the worker maps it.
    pub(crate) fn create() -> io::Result<(Self, SharedFile)> {
        let file = SharedFile::create(Self::SIZE)?;
        Ok((Self::map(&file)?, file))
    }

    pub(crate) fn map(file: &SharedFile) -> io::Result<Self> {
        file.map(Self::SIZE).map(Self)
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the mapping is page-aligned, larger than a header, and lives as long as `self`.
        unsafe { self.0.start().cast().as_ref() }
    }

    #[inline]
    fn data(&self, at: usize, len: usize) -> *mut u8 {
        assert!(at <= Self::CAPACITY && len <= Self::CAPACITY - at);
        self.0.start().as_ptr().wrapping_add(size_of::<Header>() + at)
    }

    #[inline]
    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        // SAFETY: `data` checks the range, and no reference into the data ever exists.
        unsafe { self.data(at, bytes.len()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Appends `len` bytes to `out`.
    pub(crate) fn read(&self, at: usize, len: usize, out: &mut Vec<u8>) {
        let data = self.data(at, len);
        out.reserve(len);
        // SAFETY: `data` checks the range, `reserve` has made the room, and the copy fills it.
        // The other side does not write here unless it is broken, and then any bytes will do.
        unsafe {
            out.as_mut_ptr().add(out.len()).copy_from_nonoverlapping(data, len);
            out.set_len(out.len() + len);
        }
    }
}
