//! The thread that stands for one worker process in the pool, and keeps that process alive.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::exchange::{Exchange, Slot};
use super::payload::Payload;
use super::template::Template;
use super::worker::{Event, WorkerProcess};
use crate::engine::Stopped;
use crate::engine::pool::WorkerHandle;
use crate::process::sys::Poller;
use crate::step::EncodedEnds;
use crate::{Error, Result, Status};

/// How many workers in a row may die without beginning an item.
const MAX_IDLE_DEATHS: usize = 3;

struct Driver<T: Payload, U: Payload> {
    slot: Slot<T, U>,
    template: Arc<Template>,
    /// Set only while it is this side's turn.
    worker: Option<WorkerProcess>,
    /// Items that the present worker has begun.
    ran: usize,
    idle_deaths: usize,
}

/// Starts a driver for each handle.
pub(super) fn start<T: Payload, U: Payload>(
    handles: Vec<WorkerHandle<T, U>>,
    template: Arc<Template>,
    ends: EncodedEnds,
) {
    WorkerHandle::start_threads(handles.into_iter(), move |mut handle| {
        let context = handle.context().clone();
        let poller = match Poller::new() {
            Ok(poller) => poller,
            Err(cause) => {
                context.fail(Error::refused("start a worker process", cause));
                handle.exit();
                return;
            }
        };
        let slot = Slot::new(handle, poller, ends);
        let mut driver = Driver { slot, template, worker: None, ran: 0, idle_deaths: 0 };
        let _ = context.guard(|| driver.work());
        let Slot { handle, poller, .. } = &mut driver.slot;
        let status = poller.block_on(|cx| handle.poll_exit(cx));
        let _ = driver.finish(status);
    });
}

impl<T: Payload, U: Payload> Driver<T, U> {
    fn work(&mut self) -> Result<(), Stopped> {
        self.worker = Some(self.spawn()?);
        while self.claim()? {
            while !self.slot.handle.batch().input.is_empty() {
                self.run_batch()?;
            }
        }
        self.flush()
    }

    /// Gives the result of a fold's worker.
    fn flush(&mut self) -> Result<(), Stopped> {
        if !self.slot.handle.rules().folds {
            return Ok(());
        }
        self.slot.context.scope.check()?;
        let mut worker = self.worker.take().map_or_else(|| self.spawn(), Ok)?;
        let Slot { handle, context, poller, .. } = &self.slot;
        let last = worker.flush(poller, &context.scope);
        let last = last.unwrap_or_else(|| Err(worker.cause_of_death()));
        handle.give_last(U::from_value(last.map_err(|error| context.fail(error))?));
        self.worker = Some(worker);
        Ok(())
    }

    /// Waits for a batch, and replaces a worker that has died meanwhile.
    fn claim(&mut self) -> Result<bool, Stopped> {
        loop {
            if let Poll::Ready(claimed) =
                self.slot.handle.poll_claim(&mut Context::from_waker(self.slot.poller.waker()))
            {
                return Ok(claimed);
            }
            match &mut self.worker {
                Some(worker) => {
                    if worker.wait(&self.slot.poller, None) != Event::Quiet {
                        let cause = worker.cause_of_death();
                        self.worker = None;
                        self.note_death(&cause)?;
                        self.idle_deaths += 1;
                    }
                }
                // Workers that keep dying while idle are replaced only when there is work.
                None if self.idle_deaths >= MAX_IDLE_DEATHS => self.slot.poller.park(),
                None => {
                    self.slot.handle.step_out();
                    self.worker = Some(self.spawn()?);
                }
            }
        }
    }

    /// Has a worker run the items at the front of the batch.
    fn run_batch(&mut self) -> Result<(), Stopped> {
        self.slot.context.scope.check()?;
        let quota = self.slot.handle.pool.options.recycle_after.unwrap_or(usize::MAX);
        let fit = self.worker.is_some() && self.ran < quota;
        if !fit || self.slot.handle.claimed.elapsed() > self.slot.handle.pool.config.longest_delay {
            self.slot.handle.stall(1, 1);
        }
        if self.worker.is_some() && !fit {
            self.slot.context.meter.restarts.add_shared(1);
            self.flush()?;
            self.finish(self.slot.handle.status())?;
        }
        let mut worker = match self.worker.take() {
            Some(worker) => worker,
            None => self.spawn()?,
        };

        let most = quota - self.ran;
        let report = Exchange::run(&mut self.slot, &mut worker, most);
        self.ran = self.ran.saturating_add(report.begun);
        if report.begun > 0 {
            self.idle_deaths = 0;
        }
        match &report.death {
            None => self.worker = Some(worker),
            Some(cause) => {
                drop(worker);
                self.slot.context.scope.check()?;
                self.note_death(cause)?;
                if report.begun == 0 {
                    self.count_idle_death(cause.clone())?;
                }
            }
        }
        Ok(())
    }

    fn note_death(&self, cause: &Error) -> Result<(), Stopped> {
        self.slot.context.meter.restarts.add_shared(1);
        tracing::warn!(target: "pipeln", step = self.slot.context.name(), %cause, "worker crashed or was killed");
        if self.slot.handle.rules().folds && self.ran > 0 {
            return Err(self.slot.context.fail(cause.clone()));
        }
        Ok(())
    }

    fn count_idle_death(&mut self, cause: Error) -> Result<(), Stopped> {
        self.idle_deaths += 1;
        // A worker that died while idle is only found out by the next batch, so that is forgiven.
        if self.idle_deaths > 2 * MAX_IDLE_DEATHS {
            Err(self.slot.context.fail(cause))
        } else {
            Ok(())
        }
    }

    /// Starts a worker, and has it run `on_start`.
    fn spawn(&mut self) -> Result<WorkerProcess, Stopped> {
        let Slot { handle, context, poller, .. } = &self.slot;
        let index = handle.worker().index;
        self.ran = 0;

        let mut tries = 0;
        loop {
            context.scope.check()?;
            let spawned = WorkerProcess::spawn(&self.template)
                .map_err(|cause| Error::refused("start a worker process", cause));
            let mut worker = spawned.map_err(|error| context.fail(error))?;
            tracing::debug!(target: "pipeln", step = context.name(), worker = index, "worker started");
            tries += 1;
            let _timer = handle.time_hook("`on_start`")?;
            let error = match worker.start(index, poller, &context.scope) {
                Some(Ok(())) => return Ok(worker),
                Some(Err(error)) => error,
                // It may have been killed from outside.
                None if tries < MAX_IDLE_DEATHS => {
                    context.scope.check()?;
                    self.note_death(&worker.cause_of_death())?;
                    continue;
                }
                None => worker.cause_of_death(),
            };
            return Err(context.fail(error.at("`on_start`")));
        }
    }

    /// Has the worker, if there is one, run `on_done` and exit.
    fn finish(&mut self, status: Status) -> Result<(), Stopped> {
        let Some(mut worker) = self.worker.take() else { return Ok(()) };
        let Slot { handle, context, poller, .. } = &self.slot;
        let _timer = handle.time_hook("`on_done`")?;
        let outcome = match worker.finish(status, poller, &context.scope) {
            Some(outcome) => outcome,
            // Without a hook, or before it began, a death costs nothing.
            None if !handle.pool.config.has_on_done || worker.items().taken() == 0 => Ok(()),
            None => Err(worker.cause_of_death()),
        };
        outcome.map_err(|error| self.slot.context.fail(error.at("`on_done`")))
    }
}
