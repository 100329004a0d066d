//! How a step that runs inline holds its runner.

use send_wrapper::SendWrapper;

use super::Runner;
use crate::{Error, Result, Status};

/// A runner, which may be tied to the thread that made it.
pub(crate) trait RunnerCell<T, U>: Send + 'static {
    /// Its own type where that is known, so that the user's function is called directly.
    type Runner: Runner<T, U> + ?Sized;

    fn get(&mut self) -> Result<&mut Self::Runner>;

    fn finish(self, status: Status);
}

impl<T, U, R: Runner<T, U> + Send + 'static> RunnerCell<T, U> for Box<R> {
    type Runner = R;

    #[inline]
    fn get(&mut self) -> Result<&mut R> {
        Ok(self)
    }

    fn finish(self, status: Status) {
        Runner::finish(self, status);
    }
}

/// A runner that need not be `Send`.
pub(crate) type Bound<T, U> = SendWrapper<Box<dyn Runner<T, U>>>;

impl<T: 'static, U: 'static> RunnerCell<T, U> for Bound<T, U> {
    type Runner = dyn Runner<T, U>;

    fn get(&mut self) -> Result<&mut Self::Runner> {
        if !self.valid() {
            return Err(Error::config(
                "under `serial()` it holds state on the thread that first read it, \
                 and was read from another",
            ));
        }
        Ok(&mut ***self)
    }

    fn finish(self, status: Status) {
        if self.valid() {
            self.take().finish(status);
        } else {
            // Not even its `Drop` may run on this thread.
            std::mem::forget(self);
        }
    }
}
