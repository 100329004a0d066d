//! A fitted part, with its types hidden.

use std::any::Any;
use std::sync::Arc;

use super::fit::Fit;
use crate::engine::catch;
use crate::error::BoxError;
#[cfg(any(unix, windows))]
use crate::process::Portable;
use crate::{Error, ErrorKind, Result, codec};

/// An item between two parts.
pub(super) type Item = Box<dyn Any + Send>;

pub(super) fn hide<T: Send + 'static>(item: T) -> Item {
    Box::new(item)
}

pub(super) fn reveal<T: 'static>(item: Item) -> T {
    *item.downcast().expect("a chain only joins parts whose item types match")
}

/// Makes a transform again in a worker process, from its encoded model.
#[cfg(any(unix, windows))]
pub(super) type Rebuild = Portable<Vec<u8>, Result<Arc<dyn Transform>>>;

pub(super) trait Transform: Any + Send + Sync {
    fn apply(&self, item: Item) -> Result<Item, BoxError>;

    fn inverse(&self) -> Option<Arc<dyn Transform>>;

    fn encode_model(&self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    #[cfg(any(unix, windows))]
    fn rebuild(&self) -> Rebuild;
}

/// A transform under the name of its part.
#[derive(Clone)]
pub(super) struct Named {
    pub(super) name: String,
    pub(super) transform: Arc<dyn Transform>,
}

#[derive(Debug, thiserror::Error)]
#[error("part `{part}`: {source}")]
pub(super) struct PartError {
    pub(super) part: String,
    pub(super) source: BoxError,
}

pub(super) fn apply_all<U: 'static>(parts: &[Named], item: Item) -> Result<U, PartError> {
    let item = parts.iter().try_fold(item, |item, Named { name, transform }| {
        transform.apply(item).map_err(|source| PartError { part: name.clone(), source })
    });
    item.map(reveal)
}

/// The model of a [`Fit`], run forwards or backwards.
pub(super) struct Learned<P: Fit> {
    pub(super) model: Arc<P::Model>,
    is_inverse: bool,
}

impl<P: Fit> Learned<P> {
    pub(super) fn new(model: P::Model) -> Self {
        Self { model: Arc::new(model), is_inverse: false }
    }

    pub(super) fn decode(bytes: &[u8], is_inverse: bool) -> Result<Arc<dyn Transform>> {
        let model = catch(|| codec::decode(bytes))?.map_err(|e| Error::new(ErrorKind::Codec, e))?;
        Ok(Arc::new(Self { model: Arc::new(model), is_inverse }))
    }
}

impl<P: Fit> Transform for Learned<P> {
    fn apply(&self, item: Item) -> Result<Item, BoxError> {
        match P::INVERSE.filter(|_| self.is_inverse) {
            Some(inverse) => inverse(&self.model, reveal(item)).map(hide),
            None => P::transform(&self.model, reveal(item)).map(hide),
        }
    }

    fn inverse(&self) -> Option<Arc<dyn Transform>> {
        P::INVERSE?;
        Some(Arc::new(Self { model: self.model.clone(), is_inverse: !self.is_inverse }))
    }

    fn encode_model(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let encoded = catch(|| codec::encode(&*self.model, &mut bytes))?;
        encoded.map(|()| bytes).map_err(|error| Error::new(ErrorKind::Codec, error))
    }

    #[cfg(any(unix, windows))]
    fn rebuild(&self) -> Rebuild {
        match self.is_inverse {
            true => Portable::new(|bytes: Vec<u8>| Self::decode(&bytes, true)),
            false => Portable::new(|bytes: Vec<u8>| Self::decode(&bytes, false)),
        }
    }
}

/// A plain function, and perhaps the one that undoes it.
pub(super) struct Map<A, B>(pub(super) fn(A) -> B, pub(super) Option<fn(B) -> A>);

impl<A: Send + 'static, B: Send + 'static> Transform for Map<A, B> {
    fn apply(&self, item: Item) -> Result<Item, BoxError> {
        Ok(hide(self.0(reveal(item))))
    }

    fn inverse(&self) -> Option<Arc<dyn Transform>> {
        Some(Arc::new(Map(self.1?, Some(self.0))))
    }

    #[cfg(any(unix, windows))]
    fn rebuild(&self) -> Rebuild {
        Portable::bind(self.0, |f, _| Ok(Arc::new(Self(f, None)) as _))
    }
}

pub(super) struct TryMap<A, B, E>(pub(super) fn(A) -> Result<B, E>);

impl<A: 'static, B: Send + 'static, E: Into<BoxError> + 'static> Transform for TryMap<A, B, E> {
    fn apply(&self, item: Item) -> Result<Item, BoxError> {
        self.0(reveal(item)).map(hide).map_err(Into::into)
    }

    fn inverse(&self) -> Option<Arc<dyn Transform>> {
        None
    }

    #[cfg(any(unix, windows))]
    fn rebuild(&self) -> Rebuild {
        Portable::bind(self.0, |f, _| Ok(Arc::new(Self(f)) as _))
    }
}
