//! How a `thread` function learns that its result is not wanted.

use std::cell::RefCell;

type Check = Box<dyn Fn() -> bool>;

thread_local! {
    /// Set while this thread runs a `thread` step's function.
    static CHECK: RefCell<Option<Check>> = const { RefCell::new(None) };
}

/// In the function of a `thread` step: whether nobody wants this item's result any more, after a
/// timeout, an error or a drop. It is false anywhere else.
///
/// A thread cannot be killed, so a function that may run for long should ask now and then.
///
/// ```
/// use pipeln::{ErrorKind, prelude::*};
/// use std::time::Duration;
///
/// let search = thread::map(|target: u64| {
///     (0..).take_while(|_| !pipeln::is_cancelled()).find(|x: &u64| x.wrapping_mul(2) == target)
/// });
/// let stage = [7] | search.timeout(Duration::from_millis(10));
/// assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::TimedOut);
/// ```
pub fn is_cancelled() -> bool {
    let ask = |check: &RefCell<Option<Check>>| check.borrow().as_ref().is_some_and(|check| check());
    CHECK.try_with(ask).unwrap_or(false)
}

/// Until this is dropped, [`is_cancelled`] on this thread asks `check`.
pub(crate) fn cancelled_when(check: impl Fn() -> bool + 'static) -> impl Drop {
    struct Restore(Option<Check>);

    impl Drop for Restore {
        fn drop(&mut self) {
            CHECK.set(self.0.take());
        }
    }

    Restore(CHECK.replace(Some(Box::new(check))))
}
