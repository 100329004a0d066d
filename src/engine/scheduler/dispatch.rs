//! The items that wait for a worker, by their places in the input: which begin next, and where.

use std::collections::VecDeque;

use super::config::Routing;
use super::keys::KeyQueues;

/// Consecutive items. Those that are routed by a key come one to a span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) seq: u64,
    pub(crate) len: usize,
    pub(crate) key: u64,
}

impl Span {
    pub(crate) fn new(seq: u64, len: usize) -> Self {
        Self { seq, len, key: 0 }
    }
}

#[derive(Debug)]
pub(super) struct Dispatch {
    queues: Queues,
    len: usize,
}

#[derive(Debug)]
enum Queues {
    Oldest(VecDeque<Span>),
    ToWorker {
        queues: Vec<VecDeque<u64>>,
        /// The workers that may be asleep with items in their queue. It may hold one twice.
        unserved: Vec<usize>,
    },
    ByPermit(KeyQueues),
}

impl Dispatch {
    pub(super) fn new(routing: Routing, workers: usize) -> Self {
        let queues = match routing {
            Routing::Oldest => Queues::Oldest(VecDeque::new()),
            Routing::ToWorker => {
                Queues::ToWorker { queues: vec![VecDeque::new(); workers], unserved: Vec::new() }
            }
            Routing::ByPermit => Queues::ByPermit(KeyQueues::default()),
        };
        Self { queues, len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// How many items wait for their key.
    pub(super) fn blocked(&self) -> usize {
        match &self.queues {
            Queues::ByPermit(keys) => keys.blocked(),
            _ => 0,
        }
    }

    /// How many items the worker in `slot` could take; with `None`, that any worker could.
    pub(super) fn available(&self, slot: Option<usize>) -> usize {
        match &self.queues {
            Queues::Oldest(_) => self.len,
            Queues::ToWorker { queues, .. } => slot.map_or(0, |slot| queues[slot].len()),
            Queues::ByPermit(keys) => keys.ready(),
        }
    }

    /// The first of those.
    pub(super) fn front(&self, slot: Option<usize>) -> Option<u64> {
        match &self.queues {
            Queues::Oldest(spans) => spans.front().map(|span| span.seq),
            Queues::ToWorker { queues, .. } => queues[slot?].front().copied(),
            Queues::ByPermit(keys) => keys.front(),
        }
    }

    /// Adds new items from `first` on. Unless any worker takes the oldest, each has a key.
    pub(super) fn push(&mut self, first: u64, count: usize, keys: &[u64]) {
        self.len += count;
        match &mut self.queues {
            Queues::Oldest(spans) => match spans.back_mut() {
                Some(last) if last.seq + last.len as u64 == first => last.len += count,
                _ => spans.extend((count > 0).then(|| Span::new(first, count))),
            },
            Queues::ToWorker { queues, unserved } => {
                for (seq, key) in (first..).zip(keys) {
                    let slot = (key % queues.len() as u64) as usize;
                    unserved.extend(queues[slot].is_empty().then_some(slot));
                    queues[slot].push_back(seq);
                }
            }
            Queues::ByPermit(queues) => queues.push(first, keys),
        }
    }

    /// Puts back items that the worker in `slot` had taken, ahead of all that came later.
    pub(super) fn put_back(&mut self, slot: usize, span: Span) {
        self.len += span.len;
        match &mut self.queues {
            Queues::Oldest(spans) => {
                spans.insert(spans.partition_point(|other| other.seq < span.seq), span);
            }
            Queues::ToWorker { queues, .. } => {
                let queue = &mut queues[slot];
                queue.insert(queue.partition_point(|&seq| seq < span.seq), span.seq);
            }
            Queues::ByPermit(keys) => keys.insert(span.key, span.seq),
        }
    }

    /// Takes up to `most` items for the worker in `slot`, and says how many.
    pub(super) fn take(&mut self, slot: usize, most: usize, out: &mut Vec<Span>) -> usize {
        debug_assert!(out.is_empty() && most > 0);
        match &mut self.queues {
            Queues::Oldest(spans) => {
                if let Some(front) = spans.front_mut() {
                    let len = front.len.min(most);
                    out.push(Span::new(front.seq, len));
                    (front.seq, front.len) = (front.seq + len as u64, front.len - len);
                    spans.pop_front_if(|front| front.len == 0);
                }
            }
            Queues::ToWorker { queues, .. } => {
                let queue = &mut queues[slot];
                out.extend(queue.drain(..most.min(queue.len())).map(|seq| Span::new(seq, 1)));
            }
            Queues::ByPermit(keys) => {
                let taken = std::iter::from_fn(|| keys.take()).take(most);
                out.extend(taken.map(|(key, seq)| Span { seq, len: 1, key }));
            }
        }
        let taken = out.iter().map(|span| span.len).sum();
        self.len -= taken;
        taken
    }

    /// The queues of `limit_by`.
    pub(super) fn keys(&mut self) -> Option<&mut KeyQueues> {
        match &mut self.queues {
            Queues::ByPermit(keys) => Some(keys),
            _ => None,
        }
    }

    /// Notes that the worker in `slot` goes to sleep, perhaps with items in its queue.
    pub(super) fn leave_unserved(&mut self, slot: usize) {
        if let Queues::ToWorker { queues, unserved } = &mut self.queues
            && !queues[slot].is_empty()
            && !unserved.contains(&slot)
        {
            unserved.push(slot);
        }
    }

    /// Offers `serve` each such worker with its first item, until it says that it is served.
    pub(super) fn serve(&mut self, mut serve: impl FnMut(usize, u64) -> bool) {
        if let Queues::ToWorker { queues, unserved } = &mut self.queues {
            unserved.retain(|&slot| queues[slot].front().is_some_and(|&seq| !serve(slot, seq)));
        }
    }
}
