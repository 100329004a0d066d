//! What the user has set about how a pipeline ends early.

use std::panic::AssertUnwindSafe;
use std::task::{Context, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::engine::{Scope, StepContext, Stopped, catch};
use crate::{Error, ErrorKind};

pub(crate) enum Ending {
    /// `stop_on`.
    Drain(BoxFuture<'static, ()>),
    /// `cancel_on`.
    Cancel(BoxFuture<'static, ()>),
    Grace(Duration),
}

impl Ending {
    pub(super) fn may_drain(&self) -> bool {
        matches!(self, Self::Drain(_))
    }

    /// Applies to the scope of `context`.
    pub(super) fn apply(self, context: &StepContext) -> Result<(), Stopped> {
        let cancel = |scope: &Scope| {
            scope
                .fail_when_finished(Error::new(ErrorKind::Cancelled, "the pipeline was cancelled"));
        };
        match self {
            Self::Drain(future) => when(future, "the future of `stop_on`", context, Scope::drain),
            Self::Cancel(future) => when(future, "the future of `cancel_on`", context, cancel),
            Self::Grace(period) => {
                context.scope.set_grace(period);
                Ok(())
            }
        }
    }
}

fn when(
    mut future: BoxFuture<'static, ()>,
    place: &'static str,
    context: &StepContext,
    then: fn(&Scope),
) -> Result<(), Stopped> {
    let scope = context.scope.clone();
    let runtime = context.env.runtime().map_err(|error| scope.fail(error))?;
    let _inside = runtime.enter();
    // Before any item is read: `ctrl_c()` only listens once polled, and a token may be cancelled.
    let first = catch(|| future.as_mut().poll(&mut Context::from_waker(Waker::noop())));
    if first.map_err(|error| scope.fail(error.at(place)))?.is_ready() {
        then(&scope);
        return scope.check();
    }
    context.spawn(async move {
        match scope.token().run_until_cancelled(AssertUnwindSafe(future).catch_unwind()).await {
            Some(Ok(())) => then(&scope),
            Some(Err(panic)) => _ = scope.fail(Error::panicked(panic).at(place)),
            None => {}
        }
    })
}
