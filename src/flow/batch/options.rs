//! What the user asks of a `batch`.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use crate::chain::Lone;
use crate::{Error, Result};

type Of<T, R> = Arc<dyn Fn(&T) -> R + Send + Sync>;

/// What becomes of a short batch.
pub(super) enum Short<T> {
    Give,
    Drop,
    Pad(Arc<dyn Fn() -> T + Send + Sync>),
}

pub(super) struct Options<T> {
    pub(super) size: usize,
    pub(super) max_wait: Option<Duration>,
    pub(super) short: Short<T>,
    pub(super) weight: Option<(usize, Of<T, usize>)>,
    pub(super) key: Option<Of<T, Key>>,
    /// Its items are the calls of a service.
    pub(super) of_calls: bool,
}

impl<T: 'static> Options<T> {
    pub(super) fn check(&self) -> Result<()> {
        let cause = match (self.size, &self.short, &self.weight) {
            (0, ..) => "the batch size is 0, and must be at least 1",
            (.., Some((0, _))) => "the `max_weight` is 0, and must be at least 1",
            (usize::MAX, Short::Pad(_), _) => "a batch of all the items cannot be padded",
            (_, Short::Pad(_), Some(_)) => "padding a batch could take it past its `max_weight`",
            (_, Short::Drop, _) if self.of_calls => {
                "`drop_incomplete` would leave calls unanswered"
            }
            _ => return Ok(()),
        };
        Err(Error::config(cause))
    }

    /// The same options for calls, whose items carry a `C`, which padding has none of.
    pub(super) fn carrying<C: 'static>(self) -> Options<(T, Option<C>)> {
        fn lift<T: 'static, C, R: 'static>(of: Of<T, R>) -> Of<(T, C), R> {
            Arc::new(move |(item, _)| of(item))
        }
        let short = match self.short {
            Short::Give => Short::Give,
            Short::Drop => Short::Drop,
            Short::Pad(pad) => Short::Pad(Arc::new(move || (pad(), None))),
        };
        let (weight, key) = (self.weight.map(|(max, of)| (max, lift(of))), self.key.map(lift));
        Options { size: self.size, max_wait: self.max_wait, short, weight, key, of_calls: true }
    }
}

impl<T> Clone for Options<T> {
    fn clone(&self) -> Self {
        let short = match &self.short {
            Short::Give => Short::Give,
            Short::Drop => Short::Drop,
            Short::Pad(pad) => Short::Pad(pad.clone()),
        };
        Self { short, weight: self.weight.clone(), key: self.key.clone(), ..*self }
    }
}

/// A key of any type. The default is that of every item of a batch without `key_by`.
#[derive(Clone, Default)]
pub(super) struct Key(Option<Arc<dyn AnyKey>>);

trait AnyKey: Any + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;

    fn hash_into(&self, hasher: &mut dyn Hasher);
}

impl<K: Hash + Eq + Send + Sync + 'static> AnyKey for Lone<K> {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn hash_into(&self, mut hasher: &mut dyn Hasher) {
        self.hash(&mut hasher);
    }
}

impl Key {
    pub(super) fn new(key: impl Hash + Eq + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(Lone::new(key))))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Some(own), Some(other)) => Arc::ptr_eq(own, other) || own.equals(&**other),
            (own, other) => own.is_none() && other.is_none(),
        }
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.iter().for_each(|key| key.hash_into(hasher));
    }
}
