//! The shared memory of a program's buffers, and of those that its workers make.
//!
//! Blocks are cut from a few large segments, so that thousands of them take a handful of
//! descriptors. A segment has no name, and so cannot outlive the processes that have it.

use std::collections::{BTreeMap, VecDeque};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::process::sys::{Mapping, SharedFile};

/// Windows maps a file only from multiples of this, which is also a multiple of any page size.
const GRANULE: usize = 64 << 10;

/// Pages cost nothing until they are touched.
const MIN_SEGMENT: usize = 64 << 20;

/// Segments grow by half, so only a small limit on the size of files leads to this many.
const MAX_SEGMENTS: usize = 48;

/// How many bytes of freed blocks keep their pages. Fresh shared pages cost more than a copy.
const MAX_CACHED: usize = 64 << 20;

static POOL: Mutex<Pool> = Mutex::new(Pool::new(0));

struct Pool {
    /// A process that was forked from this one must leave the segments alone.
    process: u32,
    segments: Vec<Weak<Segment>>,
    next_id: u32,
    /// Oldest first.
    cache: VecDeque<Range>,
    cached: usize,
    workers: usize,
}

pub(super) struct Segment {
    pub(super) id: u32,
    pub(super) file: SharedFile,
    mapping: Mapping,
    process: u32,
    free: Mutex<Free>,
}

struct Free {
    /// Lengths by offset. No two are adjacent.
    ranges: BTreeMap<usize, usize>,
    /// Whatever is free from here on reads as zeroes.
    zeroes_from: usize,
}

/// A part of a segment, which a drop gives back to it.
pub(super) struct Range {
    pub(super) segment: Arc<Segment>,
    pub(super) offset: usize,
    pub(super) len: usize,
}

/// The memory of one buffer, which a drop gives back to the pool.
pub(crate) struct Block(Option<Range>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn pool() -> MutexGuard<'static, Pool> {
    let (mut pool, process) = (lock(&POOL), std::process::id());
    if pool.process != process {
        *pool = Pool::new(process);
    }
    pool
}

impl Block {
    /// A block of at least `len` bytes, and whether they are zeroes. `None` if the system refuses.
    pub(super) fn allocate(len: usize) -> Option<(Arc<Self>, bool)> {
        // Eight sizes to each doubling, so that buffers of about one size reuse each other's.
        let step = (len.checked_next_power_of_two()? / 16).max(GRANULE);
        let (range, is_zeroed) = pool().take(len.max(1).checked_next_multiple_of(step)?)?;
        Some((Arc::new(Self(Some(range))), is_zeroed))
    }

    #[inline]
    pub(super) fn range(&self) -> &Range {
        self.0.as_ref().expect("only a drop takes it")
    }

    #[inline]
    pub(super) fn start(&self) -> NonNull<u8> {
        let Range { segment, offset, .. } = self.range();
        segment.mapping.start().map_addr(|start| start.saturating_add(*offset))
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let mut pool = pool();
        if let Some(range) = self.0.take().filter(|range| range.segment.process == pool.process) {
            pool.cached += range.len;
            pool.cache.push_back(range);
        }
        trim(pool);
    }
}

/// Stands for a running worker. Freed blocks are cached only while there is one.
pub(super) struct Caching(());

impl Caching {
    pub(super) fn begin() -> Self {
        pool().workers += 1;
        Self(())
    }
}

impl Drop for Caching {
    fn drop(&mut self) {
        let mut pool = pool();
        pool.workers = pool.workers.saturating_sub(1);
        trim(pool);
    }
}

fn trim(mut pool: MutexGuard<'_, Pool>) {
    let most = if pool.workers > 0 { MAX_CACHED } else { 0 };
    let mut evicted = Vec::new();
    while pool.cached > most
        && let Some(range) = pool.cache.pop_front()
    {
        pool.cached -= range.len;
        evicted.push(range);
    }
    // To give pages back takes a while.
    drop(pool);
}

impl Pool {
    const fn new(process: u32) -> Self {
        Self {
            process,
            segments: Vec::new(),
            next_id: 0,
            cache: VecDeque::new(),
            cached: 0,
            workers: 0,
        }
    }

    fn take(&mut self, len: usize) -> Option<(Range, bool)> {
        // The newest is the likeliest to be in a core's cache.
        if let Some(at) = self.cache.iter().rposition(|range| range.len == len) {
            self.cached -= len;
            return Some((self.cache.remove(at)?, false));
        }
        self.segments.retain(|segment| segment.strong_count() > 0);
        let fit = self.segments.iter().find_map(|segment| segment.upgrade()?.cut(len));
        fit.or_else(|| self.grow(len)?.cut(len))
    }

    fn grow(&mut self, len: usize) -> Option<Arc<Segment>> {
        let longest = SharedFile::longest() / GRANULE * GRANULE;
        if self.segments.len() >= MAX_SEGMENTS || len > longest {
            return None;
        }
        let total: usize =
            self.segments.iter().filter_map(Weak::upgrade).map(|segment| segment.file.len()).sum();
        let wanted = (total / 2).next_multiple_of(GRANULE).max(MIN_SEGMENT).clamp(len, longest);
        let segment =
            [wanted, len].into_iter().find_map(|len| Segment::create(self.next_id, len))?;
        self.next_id = self.next_id.wrapping_add(1);
        self.segments.push(Arc::downgrade(&segment));
        Some(segment)
    }
}

impl Segment {
    fn create(id: u32, len: usize) -> Option<Arc<Self>> {
        let file = SharedFile::create(len).ok()?;
        let mapping = file.map(0, len).ok()?;
        let free = Mutex::new(Free { ranges: [(0, len)].into(), zeroes_from: 0 });
        Some(Arc::new(Self { id, file, mapping, process: std::process::id(), free }))
    }

    fn cut(self: Arc<Self>, len: usize) -> Option<(Range, bool)> {
        let (offset, is_zeroed) = lock(&self.free).cut(len)?;
        Some((Range { segment: self, offset, len }, is_zeroed))
    }
}

impl Drop for Range {
    fn drop(&mut self) {
        let Self { segment, offset, len } = &*self;
        if segment.process == std::process::id() {
            let is_zeroed = segment.file.discard(&segment.mapping, *offset, *len);
            lock(&segment.free).give_back(*offset, *len, is_zeroed);
        }
    }
}

impl Free {
    /// The first place that has room, and whether it reads as zeroes.
    fn cut(&mut self, len: usize) -> Option<(usize, bool)> {
        let (&offset, &room) = self.ranges.iter().find(|&(_, &room)| room >= len)?;
        self.ranges.remove(&offset);
        if room > len {
            self.ranges.insert(offset + len, room - len);
        }
        Some((offset, offset >= self.zeroes_from))
    }

    fn give_back(&mut self, offset: usize, len: usize, is_zeroed: bool) {
        if !is_zeroed {
            self.zeroes_from = self.zeroes_from.max(offset + len);
        }
        let len = len + self.ranges.remove(&(offset + len)).unwrap_or(0);
        match self.ranges.range_mut(..offset).next_back() {
            Some((&before, room)) if before + *room == offset => *room += len,
            _ => _ = self.ranges.insert(offset, len),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_never_overlap_are_zeroes_when_they_say_so_and_join_again() {
        const LEN: usize = 200;
        let mut random = fastrand::Rng::with_seed(1);
        let mut free = Free { ranges: [(0, LEN)].into(), zeroes_from: 0 };
        let (mut taken, mut in_use, mut dirty) = (Vec::new(), [false; LEN], [false; LEN]);
        for round in 0..5_000 {
            let len = random.usize(1..20);
            if let Some((offset, is_zeroed)) = random.bool().then(|| free.cut(len)).flatten() {
                let range = offset..offset + len;
                assert!(!in_use[range.clone()].contains(&true));
                assert!(!is_zeroed || !dirty[range.clone()].contains(&true));
                in_use[range.clone()].fill(true);
                taken.push(range);
            } else if !taken.is_empty() {
                let range = taken.swap_remove(random.usize(..taken.len()));
                let is_zeroed = round < 2_000 || random.bool();
                free.give_back(range.start, range.len(), is_zeroed);
                in_use[range.clone()].fill(false);
                dirty[range].fill(!is_zeroed);
            }
        }
        taken.into_iter().for_each(|range| free.give_back(range.start, range.len(), true));
        assert_eq!(free.ranges, [(0, LEN)].into());
    }
}
