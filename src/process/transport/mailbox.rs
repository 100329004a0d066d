//! Memory that a parent shares with one worker.
//!
//! It outlives the worker, so after a crash the parent can read the finished results and see
//! which item was running. The worker may have scribbled anywhere in it: the parent checks
//! everything, and copies bytes out before it looks at them.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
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
    /// How many bytes the parent's message has.
    pub(crate) sent: AtomicUsize,
    /// How many bytes of frames the worker has written in this turn.
    pub(crate) written: AtomicUsize,
    /// The message of a panic that aborts, ended by a zero.
    pub(crate) panic_message: [AtomicU8; 2048],
    /// How many bytes have ever been written to the ring of notices, and read from it.
    pub(super) notices_posted: AtomicUsize,
    pub(super) notices_read: AtomicUsize,
    /// Not zero while a byte that says so is on its way to the parent.
    pub(super) has_notices: AtomicU8,
    /// Not zero if the worker has ended itself for having this much memory.
    pub(crate) excess_memory: AtomicUsize,
    /// Not zero if the worker has run `on_done`, and never started a process.
    pub(crate) is_childless: AtomicU8,
}

/// The header, the worker's frames, the parent's message and the ring of notices, in that order.
pub(crate) struct Mailbox {
    mapping: Mapping,
    /// The length of the frames' region and of the message's. What is longer goes in pieces.
    capacity: usize,
    ring_len: usize,
}

impl Mailbox {
    /// Pages cost nothing until they are touched.
    const SIZE: usize = (4 << 20) + (256 << 10);
    /// What will do, under a limit on the size of files.
    const MIN_SIZE: usize = 8 << 10;

    /// A new mailbox, and the file by which the worker maps it.
    pub(crate) fn create() -> io::Result<(Self, SharedFile)> {
        let file = SharedFile::create(SharedFile::longest().clamp(Self::MIN_SIZE, Self::SIZE))?;
        Ok((Self::map(&file)?, file))
    }

    pub(crate) fn map(file: &SharedFile) -> io::Result<Self> {
        if file.len() < Self::MIN_SIZE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        // A power of two, so that a count of bytes which wraps keeps its place in the ring.
        let ring_len = 1 << (file.len() / 64).ilog2();
        let capacity = (file.len() - size_of::<Header>() - ring_len) / 256 * 128;
        Ok(Self { mapping: file.map(0, file.len())?, capacity, ring_len })
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the mapping is page-aligned, larger than a header, and lives as long as `self`.
        unsafe { self.mapping.start().cast().as_ref() }
    }

    #[inline]
    pub(crate) fn frames(&self) -> Region<'_> {
        self.region(0, self.capacity)
    }

    #[inline]
    pub(crate) fn message(&self) -> Region<'_> {
        self.region(self.capacity, self.capacity)
    }

    pub(super) fn notices(&self) -> Region<'_> {
        self.region(2 * self.capacity, self.ring_len)
    }

    #[inline]
    fn region(&self, at: usize, len: usize) -> Region<'_> {
        let start = self.mapping.start().as_ptr().wrapping_add(size_of::<Header>() + at);
        Region { start, len, mailbox: PhantomData }
    }

    /// For a worker: appends the parent's message to `out`.
    pub(crate) fn copy_sent(&self, out: &mut Vec<u8>) {
        self.message().read(0, self.header().sent.load(Acquire), out);
    }

    /// For a worker: the parent's message, where it lies.
    ///
    /// # Safety
    ///
    /// The worker must have the turn, and let go of the slice before it replies `DONE`.
    pub(crate) unsafe fn sent(&self) -> &[u8] {
        let len = self.header().sent.load(Acquire);
        // SAFETY: `at` checks the range, and the parent writes there only to send a message.
        unsafe { std::slice::from_raw_parts(self.message().at(0, len), len) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Region<'a> {
    start: *mut u8,
    len: usize,
    mailbox: PhantomData<&'a Mailbox>,
}

impl Region<'_> {
    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len
    }

    #[inline]
    fn at(self, at: usize, len: usize) -> *mut u8 {
        assert!(at <= self.len && len <= self.len - at);
        self.start.wrapping_add(at)
    }

    #[inline]
    pub(crate) fn write(self, at: usize, bytes: &[u8]) {
        // SAFETY: `at` checks the range, and the side that writes to a region never borrows it.
        unsafe { self.at(at, bytes.len()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Appends `len` bytes to `out`.
    pub(crate) fn read(self, at: usize, len: usize, out: &mut Vec<u8>) {
        let data = self.at(at, len);
        out.reserve(len);
        // SAFETY: `at` checks the range, `reserve` has made the room, and the copy fills it.
        // The other side does not write here unless it is broken, and then any bytes will do.
        unsafe {
            out.as_mut_ptr().add(out.len()).copy_from_nonoverlapping(data, len);
            out.set_len(out.len() + len);
        }
    }
}
