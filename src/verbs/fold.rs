//! The verbs whose workers each give one result, when the input has ended.

use crate::blocking::Runner;
use crate::error::BoxError;
use crate::{Error, Result, Status, Step};

/// Defines `fold` and `try_fold` for a blocking kind. The accumulator is the worker's state.
macro_rules! folds {
    ($kind:literal, $marker:ident, $function:ident, [$($item:tt)*]) => {
        #[doc = $crate::verbs::docs!(fold, $kind, "")]
        pub fn fold<T, A>(
            init: $function!(() -> A),
            f: $function!((&mut A, T) -> ()),
        ) -> $crate::Step<T, A, $crate::kind::$marker>
        where
            T: $($item)*,
            A: $($item)*,
        {
            let step = step(Hooks::init(init), "fold", false, f, |f, started| {
                $crate::verbs::Fold::new(started.state, move |sum, item| {
                    f(sum, item);
                    Ok(())
                })
            });
            step.folding()
        }

        #[doc = $crate::verbs::docs!(try_fold, $kind, "")]
        pub fn try_fold<T, A, E>(
            init: $function!(() -> A),
            f: $function!((&mut A, T) -> Result<(), E>),
        ) -> $crate::Step<T, A, $crate::kind::$marker>
        where
            T: $($item)*,
            A: $($item)*,
            E: Into<BoxError> + 'static, // after `?`, end in `pipeln::ok(())`
        {
            let step = step(Hooks::init(init), "try_fold", false, f, |f, started| {
                $crate::verbs::Fold::new(started.state, move |sum, item| f(sum, item).map_err(Into::into))
            });
            step.folding()
        }
    };
}

pub(crate) use folds;

impl<T: Send + 'static, A: Send + 'static, K> Step<T, A, K> {
    /// Says of a worker step that it is a fold.
    pub(crate) fn folding(self) -> Self {
        self.set(|options| options.rules.folds = true)
    }
}

pub(crate) struct Fold<A, F> {
    /// `None` once it has been given.
    sum: Option<A>,
    f: F,
}

impl<A, F> Fold<A, F> {
    pub(crate) fn new<T>(sum: A, f: F) -> Box<Self>
    where
        F: Fn(&mut A, T) -> Result<(), BoxError>,
    {
        Box::new(Self { sum: Some(sum), f })
    }
}

impl<T, A, F: Fn(&mut A, T) -> Result<(), BoxError>> Runner<T, A> for Fold<A, F> {
    #[inline]
    fn begin(&mut self, item: T) -> Result<Option<A>> {
        let sum = self.sum.as_mut().expect("no item follows the last result");
        (self.f)(sum, item).map(|()| None).map_err(Error::failed)
    }

    fn flush(&mut self) -> Option<A> {
        self.sum.take()
    }

    fn finish(self: Box<Self>, _: Status) {}
}
