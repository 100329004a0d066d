//! Futures that run on the reader's thread, as a `task` worker does under `serial()`.

use std::sync::{Arc, Weak};
use std::task::Context;

use futures::future::BoxFuture;
use tokio::runtime::Handle;

use super::Mutex;

pub(crate) struct InlineTask {
    /// `None` while it is being polled, and after its end.
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    runtime: Handle,
}

impl InlineTask {
    pub(crate) fn new(future: Option<BoxFuture<'static, ()>>, runtime: Handle) -> Arc<Self> {
        Arc::new(Self { future: Mutex::new(future), runtime })
    }

    pub(crate) fn poll(&self, cx: &mut Context<'_>) {
        let _inside = self.runtime.enter();
        if let Some(mut future) = self.take()
            && future.as_mut().poll(cx).is_pending()
        {
            *self.future.lock() = Some(future);
        }
    }

    pub(crate) fn take(&self) -> Option<BoxFuture<'static, ()>> {
        self.future.lock().take()
    }
}

/// The tasks that may hold a limit's permit. The reader polls them whenever it waits, because
/// the step that waits for that permit does not pull from them meanwhile.
#[derive(Clone, Default)]
pub(crate) struct InlineTasks(Arc<Mutex<Vec<Weak<InlineTask>>>>);

impl InlineTasks {
    pub(crate) fn add(&self, inline_task: &Arc<InlineTask>) {
        self.0.lock().push(Arc::downgrade(inline_task));
    }

    pub(crate) fn poll(&self, cx: &mut Context<'_>) {
        let inline_tasks: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        inline_tasks.iter().for_each(|inline_task| inline_task.poll(cx));
    }
}
