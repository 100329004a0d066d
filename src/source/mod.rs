//! Where items come from.

mod channel;
mod handover;
mod iter;
mod lines;
mod memory;
mod stream;
mod ticker;

pub use channel::channel;
pub use iter::{from_iter, try_from_iter};
pub use lines::{lines, lines_lossy};
pub(crate) use memory::{from_memory, from_vec};
pub use stream::PipeExt;
pub use ticker::ticker;

use crate::engine::{AnyPull, Meter, Profile, Pull, Role, StepContext, Stopped, Yield};
use crate::error::BoxError;
use crate::stage::{Origin, Plan};
use crate::{Error, Result, Stage};

/// A stage that begins with the pull that `launch` makes. `size` is a `size_hint`.
pub(crate) fn source<T: Send + 'static, P: Pull<T> + 'static>(
    label: &'static str,
    size: (usize, Option<usize>),
    launch: impl FnOnce(StepContext) -> Result<P> + Send + 'static,
) -> Stage<T> {
    let total = size.1.filter(|&most| most == size.0).map(|total| total as u64);
    let profile = Profile { total, ..Profile::new(label, Role::Source, Yield::One) };
    let source = Source(move |context: StepContext| match launch(context.clone()) {
        Ok(pull) => Ok(AnyPull::new(pull)),
        Err(error) => Err(context.fail(error)),
    });
    Stage::from_plan(Plan::new(source, Meter::new(None, profile, Vec::new())))
}

struct Source<F>(F);

impl<F: FnOnce(StepContext) -> Result<AnyPull, Stopped> + Send> Origin for Source<F> {
    fn launch(self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped> {
        (self.0)(context)
    }
}

/// An error of another stage, read as a stream or an iterator, passes as it is.
fn source_error(error: impl Into<BoxError>) -> Error {
    error.into().downcast().map_or_else(Error::failed, |error| *error)
}
