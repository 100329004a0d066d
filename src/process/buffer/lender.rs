//! In the parent: the blocks that one worker has.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use super::pool::{Block, Caching, Range, Segment};
use super::shared::Shared;
use super::tokens::Incoming;
use crate::process::sys::Child;
use crate::process::transport::{self, Loan, Loans, Place};

/// It must outlive the worker, which could otherwise write to a block that has a new owner.
pub(crate) struct Lender {
    /// By the loan's number, which is the token in the worker's results.
    lent: Incoming,
    next_loan: u64,
    /// Loans that have ended, but that a result which has yet to be decoded may name.
    ended: Vec<u64>,
    /// The segments that the worker has open.
    known: HashMap<u32, Weak<Segment>>,
    /// Those of them that have yet to be sent.
    unsent: Vec<Arc<Segment>>,
    _caching: Caching,
}

impl Lender {
    pub(crate) fn new() -> Self {
        Self {
            lent: Incoming::default(),
            next_loan: 0,
            ended: Vec::new(),
            known: HashMap::new(),
            unsent: Vec::new(),
            _caching: Caching::begin(),
        }
    }

    /// Lends blocks, each writable or not. Once the worker has been sent what this gives, it waits
    /// for [`send_segments`](Self::send_segments).
    pub(crate) fn lend(&mut self, blocks: impl Iterator<Item = (Arc<Block>, bool)>) -> Loans {
        let mut loans = Loans::default();
        let gone = self.known.extract_if(|_, segment| segment.strong_count() == 0);
        loans.gone_segments.extend(gone.map(|(id, _)| id));
        for (block, is_writable) in blocks {
            let Range { segment, offset, len } = block.range();
            self.known.entry(segment.id).or_insert_with(|| {
                loans.new_segments.push(segment.id);
                self.unsent.push(segment.clone());
                Arc::downgrade(segment)
            });
            let place = Place { segment: segment.id, offset: *offset, len: *len };
            loans.blocks.push(Loan { id: self.next_loan, place, is_writable });
            self.lent.insert(self.next_loan, Shared::Owned(block));
            self.next_loan += 1;
        }
        loans
    }

    pub(crate) fn send_segments(&mut self, worker: &mut Child) -> io::Result<()> {
        self.unsent.drain(..).try_for_each(|segment| worker.send_file(&segment.file))
    }

    /// Answers a worker that has asked for `len` bytes.
    pub(crate) fn allocate(&mut self, len: usize, worker: &mut Child) -> io::Result<()> {
        let (block, is_zeroed) = Block::allocate(len).unzip();
        let loans = self.lend(block.map(|block| (block, true)).into_iter());
        let mut answer = Vec::new();
        transport::put(&(loans, is_zeroed == Some(true)), &mut answer).map_err(io::Error::other)?;
        worker.send(&answer)?;
        self.send_segments(worker)
    }

    pub(crate) fn release(&mut self, loan: u64, is_returned: bool) {
        if is_returned { self.ended.push(loan) } else { self.lent.remove(loan) }
    }

    /// For when every result that the worker has begun to send is decoded.
    pub(crate) fn settle(&mut self) {
        self.ended.drain(..).for_each(|loan| self.lent.remove(loan));
    }

    pub(crate) fn has_loans(&self) -> bool {
        !self.lent.is_empty()
    }

    /// Lets `decode` have the blocks that a result names.
    #[inline]
    pub(crate) fn resolve<R>(&mut self, decode: impl FnOnce() -> R) -> R {
        self.lent.share(decode)
    }
}
