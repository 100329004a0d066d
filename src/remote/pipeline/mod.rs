//! The remote step: a `task` step in which each item's stream is fed from the broker.

mod pending;
mod results;
mod run;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use futures::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::broker::Broker;
use super::{job, wire};
use crate::engine::pool::StepOptions;
use crate::engine::{
    BoxOutlet, BoxPull, Chunk, Demand, Flow, Mark, Outlet, Profile, Pull, Pulled, StepContext,
};
use crate::step::Work;
use crate::{Error, Result, task};
use results::{Backlog, ItemEvent, ResultSender};
use run::Command;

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
        let commands = run::start(self.broker.clone(), self.job, context.clone(), timeout);
        let backlog = Arc::new(Backlog::default());
        let run =
            Arc::new(RunHandle { commands, next_id: AtomicU64::new(0), backlog: backlog.clone() });
        let work = task::expanding(move |item| results(run, item));
        Ok(Box::new(RemoteOutlet { outlet: work.launch(upstream, context, options)?, backlog }))
    }
}

/// Notes whether the step's consumer is waiting for results.
struct RemoteOutlet<U> {
    outlet: BoxOutlet<U>,
    backlog: Arc<Backlog>,
}

impl<U> Pull<U> for RemoteOutlet<U> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.outlet.pull(cx, out, demand)?;
        self.backlog.awaited.store(flow == Flow::Wait && out.len() == before, Relaxed);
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
        let (results_to, mut events) = ResultSender::new(run.backlog.clone());
        let mut guard = WithdrawOnDrop { id: run.next_id.fetch_add(1, Relaxed), run, open: true };
        guard.run.send(Command::Submit(guard.id, bytes, results_to));
        loop {
            match events.next().await {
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
