//! Inside a worker: the blocks that its parent has lent it.
//!
//! The parent owns every block, also one that the worker asks for. So a worker's death, however
//! sudden, frees all that only it had.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crate::codec;
use crate::engine::Mutex;
use crate::process::sys::{Mapping, SharedFile, worker};
use crate::process::transport::{Loan, Loans, Notice, Notifier, Place};

/// How many bytes stay mapped after their use, as the parent will soon lend the same blocks again.
const MAX_CACHED: usize = 32 << 20;

static BORROWER: OnceLock<Borrower> = OnceLock::new();

pub(crate) struct Borrower {
    notifier: Arc<Notifier>,
    /// A process that the worker has forked has no parent to ask.
    process: u32,
    /// Whether the parent is listening, and nobody else reads the channel. Held while asking.
    has_turn: Mutex<bool>,
    mappings: Mutex<Mappings>,
}

#[derive(Default)]
struct Mappings {
    segments: HashMap<u32, SharedFile>,
    /// Oldest first.
    cache: VecDeque<(Place, Mapping)>,
    cached: usize,
    max_cached: usize,
}

pub(crate) struct Borrowed {
    loan: Loan,
    start: Start,
    mapping: Option<Mapping>,
    /// The parent has been sent this block, and may be reading it.
    is_returned: AtomicBool,
}

struct Start(NonNull<u8>);

// SAFETY: it is only the address of the mapping beside it.
unsafe impl Send for Start {}
// SAFETY: as above.
unsafe impl Sync for Start {}

impl Borrower {
    pub(crate) fn start(notifier: Arc<Notifier>) -> &'static Self {
        BORROWER.get_or_init(|| Self {
            notifier,
            process: std::process::id(),
            has_turn: Mutex::new(false),
            mappings: Mutex::new(Mappings { max_cached: MAX_CACHED, ..Mappings::default() }),
        })
    }

    /// `Some` in a worker.
    pub(super) fn get() -> Option<&'static Self> {
        BORROWER.get().filter(|borrower| borrower.process == std::process::id())
    }

    /// Mapped pages count as resident, and the cache must not be what passes a limit.
    pub(crate) fn fit_within(&self, max_memory: usize) {
        self.mappings.lock().max_cached = MAX_CACHED.min(max_memory / 16);
    }

    /// Waits until no other thread is asking for a block.
    pub(crate) fn set_turn(&self, has_turn: bool) {
        *self.has_turn.lock() = has_turn;
    }

    /// Takes the new segments off the channel, and maps the blocks. `None` for one that the
    /// system refuses.
    pub(crate) fn accept(&self, loans: Loans) -> Vec<Option<Arc<Borrowed>>> {
        let mut mappings = self.mappings.lock();
        loans.gone_segments.into_iter().for_each(|id| mappings.forget(id));
        for id in loans.new_segments {
            if let Ok(file) = self.notifier.channel().receive_file() {
                mappings.segments.insert(id, file);
            }
        }
        let mapped: Vec<_> = loans.blocks.iter().map(|loan| mappings.map(loan.place)).collect();
        drop(mappings);
        let borrow = |(loan, mapping): (Loan, Option<Mapping>)| {
            let Some(start) = mapping.as_ref().map(|mapping| Start(mapping.start())) else {
                self.notifier.post(&Notice::Release { loan: loan.id, is_returned: false });
                return None;
            };
            Some(Arc::new(Borrowed { loan, start, mapping, is_returned: AtomicBool::new(false) }))
        };
        loans.blocks.into_iter().zip(mapped).map(borrow).collect()
    }

    /// Asks the parent for a block, and says whether it is zeroes. `None` between batches.
    pub(super) fn allocate(&self, len: usize) -> Option<(Arc<Borrowed>, bool)> {
        let has_turn = self.has_turn.lock();
        if !*has_turn {
            return None;
        }
        self.notifier.post(&Notice::Allocate(len));
        let (loans, is_zeroed) = self.read_answer().unwrap_or_else(|_| worker::die());
        Some((self.accept(loans).pop()??, is_zeroed))
    }

    fn read_answer(&self) -> io::Result<(Loans, bool)> {
        let (channel, mut len) = (self.notifier.channel(), [0; 4]);
        channel.receive(&mut len)?;
        let mut answer = vec![0; u32::from_le_bytes(len) as usize];
        channel.receive(&mut answer)?;
        codec::decode(&answer).map_err(io::Error::other)
    }
}

impl Mappings {
    fn map(&mut self, place: Place) -> Option<Mapping> {
        if let Some(at) = self.cache.iter().rposition(|(cached, _)| *cached == place) {
            self.cached -= place.len;
            return Some(self.cache.remove(at)?.1);
        }
        self.segments.get(&place.segment)?.map(place.offset, place.len).ok()
    }

    fn keep(&mut self, place: Place, mapping: Mapping) {
        self.cached += place.len;
        self.cache.push_back((place, mapping));
        while self.cached > self.max_cached
            && let Some((place, _)) = self.cache.pop_front()
        {
            self.cached -= place.len;
        }
    }

    fn forget(&mut self, segment: u32) {
        self.segments.remove(&segment);
        self.cache.retain(|(place, _)| place.segment != segment);
        self.cached = self.cache.iter().map(|(place, _)| place.len).sum();
    }
}

impl Borrowed {
    #[inline]
    pub(super) fn start(&self) -> NonNull<u8> {
        self.start.0
    }

    pub(super) fn len(&self) -> usize {
        self.loan.place.len
    }

    /// Whether nobody in the parent can see a write.
    #[inline]
    pub(super) fn is_writable(&self) -> bool {
        self.loan.is_writable && !self.is_returned.load(Relaxed)
    }

    /// The number by which the parent knows the block, which is about to be sent there.
    pub(super) fn mark_returned(&self) -> u64 {
        self.is_returned.store(true, Relaxed);
        self.loan.id
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if let (Some(borrower), Some(mapping)) = (Borrower::get(), self.mapping.take()) {
            borrower.mappings.lock().keep(self.loan.place, mapping);
            let is_returned = *self.is_returned.get_mut();
            borrower.notifier.post(&Notice::Release { loan: self.loan.id, is_returned });
        }
    }
}
