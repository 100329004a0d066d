//! The limits that one step names.

use std::cmp::Reverse;
use std::sync::Arc;

use super::handle::Limit;
use super::ledger::{Ledger, Quota, Request, Standing};
use super::permit::Permit;
use crate::{Error, Result};

type OfItem<T, R> = Arc<dyn Fn(&T) -> R + Send + Sync>;

pub(crate) struct Limits<T> {
    uses: Vec<(Arc<Ledger>, Use<T>)>,
}

enum Use<T> {
    Plain,
    ByKey(OfItem<T, u64>),
    Weighted(OfItem<T, usize>),
}

impl<T> Limits<T> {
    pub(crate) fn add(&mut self, limit: &Limit) {
        self.uses.push((limit.0.clone(), Use::Plain));
    }

    pub(crate) fn add_by_key(&mut self, limit: &Limit, key: OfItem<T, u64>) {
        self.uses.push((limit.0.clone(), Use::ByKey(key)));
    }

    pub(crate) fn add_weighted(&mut self, limit: &Limit, weight: OfItem<T, usize>) {
        self.uses.push((limit.0.clone(), Use::Weighted(weight)));
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.uses.is_empty()
    }

    pub(crate) fn has_keys(&self) -> bool {
        self.uses.iter().any(|(_, how)| matches!(how, Use::ByKey(_)))
    }

    /// Whether one permit can cover one item after another.
    #[inline]
    pub(crate) fn cover_batches(&self) -> bool {
        self.uses
            .iter()
            .all(|(ledger, how)| matches!(how, Use::Plain) && ledger.quota.rate().is_none())
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.uses.iter().try_for_each(|(ledger, _)| match ledger.quota {
            Quota::Invalid(cause) => Err(Error::config(cause)),
            _ => Ok(()),
        })
    }

    /// One number for all of an item's keys. It runs the user's code.
    pub(crate) fn key_of(&self, item: &T) -> u64 {
        self.uses.iter().fold(0, |all, (_, how)| match how {
            Use::ByKey(key) => all.rotate_left(17) ^ key(item),
            Use::Plain | Use::Weighted(_) => all,
        })
    }

    /// What `item` needs, with none of it acquired. It runs the user's code.
    pub(crate) fn permit_for(&self, item: &T) -> Permit {
        let request = |(ledger, how): &(Arc<Ledger>, Use<T>)| {
            let (key, permits) = match how {
                Use::Plain => (None, 1),
                Use::ByKey(key) => (Some(key(item)), 1),
                Use::Weighted(weight) => (None, weight(item)),
            };
            (ledger.clone(), Request { key, permits, standing: Standing::New })
        };
        let mut requests: Vec<_> = self.uses.iter().map(request).collect();
        // The turn at a rate is held while the next is awaited, so the slowest rate comes first.
        requests.sort_by_key(|(ledger, request)| {
            let spacing = ledger.quota.rate().map(|rate| Reverse(rate.time_for(1)));
            (
                request.key.is_none(),
                spacing,
                Arc::as_ptr(ledger),
                request.key,
                Reverse(request.permits),
            )
        });
        requests.dedup_by_key(|(ledger, request)| (Arc::as_ptr(ledger), request.key));
        Permit::new(requests)
    }
}

impl<T> Default for Limits<T> {
    fn default() -> Self {
        Self { uses: Vec::new() }
    }
}

impl<T> Clone for Limits<T> {
    fn clone(&self) -> Self {
        let copy = |(ledger, how): &(Arc<Ledger>, Use<T>)| {
            let how = match how {
                Use::Plain => Use::Plain,
                Use::ByKey(key) => Use::ByKey(key.clone()),
                Use::Weighted(weight) => Use::Weighted(weight.clone()),
            };
            (ledger.clone(), how)
        };
        Self { uses: self.uses.iter().map(copy).collect() }
    }
}
