//! An object of the user's inside a description, such as a sampler or a splitter.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Clones share the object, and are equal.
pub(super) struct Custom<T: ?Sized>(pub(super) Arc<Mutex<T>>);

impl<T: ?Sized> Custom<T> {
    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: ?Sized> Clone for Custom<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> PartialEq for Custom<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T: ?Sized> fmt::Debug for Custom<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
