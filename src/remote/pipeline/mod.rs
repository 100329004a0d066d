//! The remote step: a `task` step in which each item's stream is fed from the broker.

mod batching;
mod items;
mod node_space;
mod publishes;
mod results;
mod run;
mod sender;
mod state;
mod tracker;
mod window;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use futures::{FutureExt, Stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use super::nats::Broker;
use super::{job, wire};
use crate::engine::pool::StepOptions;
use crate::engine::{
    BoxOutlet, BoxPull, Chunk, Demand, Flow, Mark, Outlet, Profile, Pull, Pulled, Scope,
    StepContext,
};
use crate::step::Work;
use crate::{Error, Result, task};
use results::Backlog;
pub(super) use results::ItemEvent;
use run::Command;
#[cfg(all(test, not(pipeln_loom)))]
pub(super) use {
    results::{ResultReceiver, channel},
    sender::Action,
    state::{RunState, Settings},
};

pub(super) struct RemoteWork {
    pub(super) broker: Arc<Broker>,
    pub(super) job: &'static str,
}

impl<T, U> Work<T, U> for RemoteWork
where
    T: Serialize + Send + 'static,
    U: DeserializeOwned + Send + 'static,
{
    fn profile(&self) -> Profile {
        Profile::work("remote", self.job, true)
    }

    fn check(&self, options: &StepOptions<T>) -> Result<()> {
        if options.key.is_some() {
            return Err(Error::config("`key_by` cannot choose among a job's remote workers"));
        }
        job::check_name(self.job)
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        mut options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        // The worker keeps the time, since only it knows when the item runs.
        let timeout = options.rules.timeout.take();
        let (commands, closed) =
            run::start(self.broker.clone(), self.job, context.clone(), timeout);
        let run =
            Arc::new(RunHandle { commands, next_id: AtomicU64::new(0), backlog: Arc::default() });
        let (theirs, scope) = (run.clone(), context.scope.clone());
        let outlet = task::expanding(move |item| results(theirs, item))
            .launch(upstream, context, options)?;
        Ok(Box::new(RemoteOutlet { outlet, run, scope, closed, ended: false }))
    }
}

/// Notes whether the step's consumer is waiting for results, and ends only once the run has closed,
/// so that a program that exits then leaves nothing at the broker.
struct RemoteOutlet<U> {
    outlet: BoxOutlet<U>,
    run: Arc<RunHandle>,
    scope: Scope,
    closed: oneshot::Receiver<()>,
    /// `outlet` has ended.
    ended: bool,
}

impl<U> Pull<U> for RemoteOutlet<U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        if self.ended {
            let closed = self.closed.poll_unpin(cx).is_ready();
            return self.scope.check().map(|()| if closed { Flow::End } else { Flow::Wait });
        }
        let before = out.len();
        let flow = self.outlet.pull(cx, out, demand)?;
        self.run.backlog.awaited.store(flow == Flow::Wait && out.len() == before, Relaxed);
        if flow == Flow::End && self.run.next_id.load(Relaxed) > 0 {
            self.ended = true;
            self.run.send(Command::Close);
            return Ok(Flow::More);
        }
        Ok(flow)
    }
}

impl<U> Outlet<U> for RemoteOutlet<U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.outlet.take_marks(marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        self.outlet.cancel_item(seq);
    }

    #[cfg(feature = "checkpoint")]
    fn salvage(&mut self, out: &mut Chunk<U>) {
        self.outlet.salvage(out);
    }
}

/// Where the items of one run are handed in. The run ends when this is dropped.
struct RunHandle {
    commands: mpsc::UnboundedSender<Command>,
    next_id: AtomicU64,
    backlog: Arc<Backlog>,
}

impl RunHandle {
    /// A run that has ended has stopped the pipeline first, so a lost command does not matter.
    fn send(&self, command: Command) {
        let _ = self.commands.send(command);
    }
}

/// Withdraws an item whose stream is dropped before its end.
struct WithdrawOnDrop {
    run: Arc<RunHandle>,
    id: u64,
    open: bool,
}

impl Drop for WithdrawOnDrop {
    fn drop(&mut self) {
        if self.open {
            self.run.send(Command::Withdraw(self.id));
        }
    }
}

/// Runs one attempt at `item`.
fn results<T, U>(run: Arc<RunHandle>, item: T) -> impl Stream<Item = Result<U>> + Send
where
    T: Serialize + Send + 'static,
    U: DeserializeOwned + Send + 'static,
{
    async_stream::try_stream! {
        let bytes = wire::encode(&item)?;
        drop(item);
        let (sender, events) = results::channel(run.backlog.clone());
        let mut guard = WithdrawOnDrop { id: run.next_id.fetch_add(1, Relaxed), run, open: true };
        guard.run.send(Command::Submit(guard.id, bytes, sender));
        loop {
            match std::future::poll_fn(|cx| events.poll_next(cx)).await {
                Some(ItemEvent::Result(result)) => yield wire::decode("a result", &result)?,
                Some(ItemEvent::Parked) => guard.run.send(Command::Resume(guard.id)),
                Some(ItemEvent::End(outcome)) => {
                    guard.open = false;
                    break outcome?;
                }
                None => Err(Error::failed("the connection to the broker has ended"))?,
            }
        }
    }
}
