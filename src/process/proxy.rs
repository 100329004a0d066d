//! The thread that stands for one worker process in the pool, and keeps that process alive.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::Item;
use super::batch::Batch;
use super::bell::Bell;
use super::handle::{Event, Handle};
use super::wire::{self, Hello, order};
use crate::engine::pool::WorkerHandle;
use crate::engine::{Attempt, StepContext, Stopped};
use crate::{Error, Result, Status, codec};

/// How many workers in a row may die without beginning an item.
const MAX_STRIKES: usize = 3;

/// What a new worker is sent: its description, and the encoded value of `with`.
pub(super) type Welcome = Arc<(Hello, Arc<[u8]>)>;

pub(super) struct Proxy<T: Item, U: Item> {
    pub(super) handle: WorkerHandle<T, U>,
    pub(super) context: StepContext,
    pub(super) bell: Bell,
    /// For the item at the front of the desk. Items stay there until the worker has ended them.
    pub(super) attempt: Attempt<T>,
    pub(super) message: Vec<u8>,
    welcome: Welcome,
    /// Set only while it is this side's turn.
    worker: Option<Handle>,
    /// Items that the present worker has begun.
    ran: usize,
    strikes: usize,
}

/// Starts a proxy for each handle.
pub(super) fn start<T: Item, U: Item>(handles: Vec<WorkerHandle<T, U>>, welcome: Welcome) {
    WorkerHandle::start_threads(handles.into_iter(), move |mut handle| {
        let context = handle.context().clone();
        let bell = match Bell::new() {
            Ok(bell) => bell,
            Err(cause) => {
                context.fail(Error::refused("start a worker process", cause));
                handle.exit();
                return;
            }
        };
        let (attempt, message) = (Attempt::default(), Vec::new());
        let mut proxy = Proxy {
            handle,
            context: context.clone(),
            bell,
            attempt,
            message,
            welcome,
            worker: None,
            ran: 0,
            strikes: 0,
        };
        let _ = context.guard(|| proxy.work());
        let status = proxy.handle.exit();
        let _ = proxy.dismiss(status);
    });
}

impl<T: Item, U: Item> Proxy<T, U> {
    fn work(&mut self) -> Result<(), Stopped> {
        self.worker = Some(self.hire()?);
        while self.claim()? {
            while !self.handle.desk().input.is_empty() {
                self.run_batch()?;
            }
        }
        Ok(())
    }

    /// Waits for a batch, and replaces a worker that has died meanwhile.
    fn claim(&mut self) -> Result<bool, Stopped> {
        loop {
            if let Poll::Ready(claimed) =
                self.handle.poll_claim(&mut Context::from_waker(&self.bell.waker))
            {
                return Ok(claimed);
            }
            match &mut self.worker {
                Some(worker) => {
                    if worker.wait(&self.bell, None) != Event::Quiet {
                        let cause = worker.cause_of_death();
                        self.worker = None;
                        self.note_death(&cause);
                        self.strikes += 1;
                    }
                }
                // Workers that keep dying while idle are replaced only when there is work.
                None if self.strikes >= MAX_STRIKES => _ = self.bell.wait(None, None),
                None => {
                    self.handle.step_out();
                    self.worker = Some(self.hire()?);
                }
            }
        }
    }

    /// Has a worker run the items at the front of the desk.
    fn run_batch(&mut self) -> Result<(), Stopped> {
        self.context.scope.check()?;
        let quota = self.handle.pool.options.recycle_after.unwrap_or(usize::MAX);
        let fit = self.worker.is_some() && self.ran < quota;
        if !fit || self.handle.claimed.elapsed() > self.handle.pool.config.longest_delay {
            self.handle.stall(1, 1);
        }
        if self.worker.is_some() && !fit {
            self.context.meter.restarts.add_shared(1);
            self.dismiss(self.handle.status())?;
        }
        let mut worker = match self.worker.take() {
            Some(worker) => worker,
            None => self.hire()?,
        };

        let most = quota - self.ran;
        let report = Batch::run(self, &mut worker, most);
        self.ran = self.ran.saturating_add(report.begun);
        if report.begun > 0 {
            self.strikes = 0;
        }
        match &report.death {
            None => self.worker = Some(worker),
            Some(cause) => {
                drop(worker);
                self.context.scope.check()?;
                self.note_death(cause);
                if report.begun == 0 {
                    self.strike(cause.clone())?;
                }
            }
        }
        if let Some(wait) = report.backoff.filter(|wait| !wait.is_zero()) {
            self.handle.stall(1, 1);
            let mut wait = std::pin::pin!(self.handle.back_off(wait));
            self.bell.block_on(|cx| wait.as_mut().poll(cx))?;
        }
        Ok(())
    }

    fn note_death(&self, cause: &Error) {
        self.context.meter.restarts.add_shared(1);
        tracing::warn!(target: "pipeln", step = self.context.name(), %cause, "worker crashed or was killed");
    }

    fn strike(&mut self, cause: Error) -> Result<(), Stopped> {
        self.strikes += 1;
        // A worker that died while idle is only found out by the next batch, so that is forgiven.
        if self.strikes > 2 * MAX_STRIKES { Err(self.context.fail(cause)) } else { Ok(()) }
    }

    /// Starts a worker, and has it run `on_start`.
    fn hire(&mut self) -> Result<Handle, Stopped> {
        let (context, (hello, value)) = (&self.context, &*self.welcome);
        let mut message = Vec::new();
        let hello = Hello { index: self.handle.worker().index, ..hello.clone() };
        wire::put(&hello, &mut message).map_err(|error| context.fail(error))?;
        message.extend_from_slice(value);
        self.ran = 0;

        let mut tries = 0;
        loop {
            context.scope.check()?;
            let spawned =
                Handle::spawn().map_err(|cause| Error::refused("start a worker process", cause));
            let mut worker = spawned.map_err(|error| context.fail(error))?;
            tracing::debug!(target: "pipeln", step = context.name(), worker = hello.index, "worker started");
            tries += 1;
            let error = match worker.run_hook(order::START, &message, &self.bell, &context.scope) {
                Some(Ok(())) => return Ok(worker),
                Some(Err(error)) => error,
                // It may have been killed from outside.
                None if tries < MAX_STRIKES => {
                    context.scope.check()?;
                    self.note_death(&worker.cause_of_death());
                    continue;
                }
                None => worker.cause_of_death(),
            };
            return Err(context.fail(error.at("`on_start`")));
        }
    }

    /// Has the worker, if there is one, run `on_done` and exit.
    fn dismiss(&mut self, status: Status) -> Result<(), Stopped> {
        let Some(mut worker) = self.worker.take() else { return Ok(()) };
        let mut message = Vec::new();
        let _ = codec::encode(&(status.active, status.done), &mut message);
        let outcome =
            match worker.run_hook(order::FINISH, &message, &self.bell, &self.context.scope) {
                Some(outcome) => {
                    worker.await_exit(&self.bell);
                    outcome
                }
                // Without a hook, or before it began, a death costs nothing.
                None if !self.handle.pool.config.has_on_done || worker.items().taken() == 0 => {
                    Ok(())
                }
                None => Err(worker.cause_of_death()),
            };
        outcome.map_err(|error| self.context.fail(error.at("`on_done`")))
    }
}
