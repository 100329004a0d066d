//! Functions that can be named to another process of the same executable.

use std::marker::PhantomData;
use std::mem::transmute_copy;

use super::system::is_in_executable;

/// Where a [`Portable`]'s functions are, from a known one. Address-space randomisation moves
/// them all alike.
pub(crate) type Offsets = [usize; 3];

/// A closure from `A` to `R` that is made of nothing but function pointers.
pub(crate) struct Portable<A, R> {
    /// `invoke::<F, A, R>`, then its two function arguments.
    parts: [fn(); 3],
    types: PhantomData<fn(A) -> R>,
}

type Invoke<A, R> = unsafe fn(fn(), fn(), A) -> R;

/// # Safety
///
/// `call` must be a `fn(F, A) -> R`, and `f` an `F`.
unsafe fn invoke<F, A, R>(call: fn(), f: fn(), argument: A) -> R {
    // SAFETY: the caller's promise.
    unsafe { transmute_copy::<_, fn(F, A) -> R>(&call)(transmute_copy(&f), argument) }
}

/// A static has exactly one address, which a function need not.
static ANCHOR: u8 = 0;

fn anchor() -> usize {
    &raw const ANCHOR as usize
}

impl<A, R> Portable<A, R> {
    /// `|argument| call(f, argument)`. `F` must be a function pointer, which no bound can say of
    /// all those that borrow; every caller passes a parameter that is declared as one.
    pub(crate) fn bind<F: Copy + 'static>(f: F, call: fn(F, A) -> R) -> Self {
        const { assert!(size_of::<F>() == size_of::<fn()>()) };
        let invoke: Invoke<A, R> = invoke::<F, A, R>;
        // SAFETY: function pointers have one representation, and these are only ever called
        // after they have been given their own types back.
        let parts = unsafe { [transmute_copy(&invoke), transmute_copy(&call), transmute_copy(&f)] };
        Self { parts, types: PhantomData }
    }

    pub(crate) fn new(f: fn(A) -> R) -> Self
    where
        A: 'static,
        R: 'static,
    {
        Self::bind(f, |f, argument| f(argument))
    }

    pub(crate) fn call(&self, argument: A) -> R {
        let [invoke, call, f] = self.parts;
        // SAFETY: `bind` made these three from one `F` and the same `A` and `R`.
        unsafe { transmute_copy::<_, Invoke<A, R>>(&invoke)(call, f, argument) }
    }

    /// `None` if a function is in a shared library, which a worker may load elsewhere or never.
    pub(crate) fn offsets(&self) -> Option<Offsets> {
        let addresses = self.parts.map(|part| part as usize);
        let portable = addresses.into_iter().chain([anchor()]).all(is_in_executable);
        portable.then(|| addresses.map(|address| address.wrapping_sub(anchor())))
    }

    /// Only for a worker, with what its parent sent for a `Portable` of this very type.
    pub(crate) fn from_parent(offsets: Offsets) -> Self {
        // SAFETY: the parent started this process from its own executable and is the only one at
        // the other end of the socket, so each offset leads to the function that it had in hand.
        let parts = offsets.map(|offset| unsafe { transmute_copy(&anchor().wrapping_add(offset)) });
        Self { parts, types: PhantomData }
    }
}

impl<A, R> Clone for Portable<A, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A, R> Copy for Portable<A, R> {}
