//! A study as a pipeline: a source of trials, and the objective as its step.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::StreamExt;
use futures::channel::mpsc::{Receiver, channel};

use super::driver::{Cancelled, Driver, DriverOptions};
use super::handle::Study;
use super::session::{Session, Shared};
use crate::engine::{
    AnyPull, Chunk, Demand, Flow, Meter, Mutex, Profile, Pull, Pulled, Role, StepContext, Stopped,
    Yield,
};
use crate::stage::{Origin, Plan};
use crate::step::{Link, Order, WorkLink};
use crate::tune::{Record, Trial};
use crate::{Result, Stage, Step, kind};

impl Study {
    /// Runs the study's trials through `objective`, a worker step of any kind that gives each its
    /// score. The stage yields each trial's record once it is stored, and ends with the study.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use pipeln::tune::{Distribution, Space, Study, Trial};
    /// use std::time::Duration;
    ///
    /// let space = Space::new().add("x", Distribution::real(-5.0..=5.0));
    /// let study = Study::minimize(space).trials(20).in_memory()?;
    ///
    /// let objective = thread::try_map(|trial: Trial| trial.get("x").map(f64::abs));
    /// for record in study.run(objective.workers(4).timeout(Duration::from_secs(60))) {
    ///     println!("{}", record?);
    /// }
    /// assert_eq!(study.records()?.len(), 20);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// A trial is drawn only when a worker is free for it, so it learns from all the scores so far.
    /// It is recorded as it finishes, also while the reader is away. `maxsize` bounds the records
    /// that may be unread before trials are held back; the default is one for each worker.
    ///
    /// A trial that fails, panics, crashes, times out or scores NaN is recorded as failed, after
    /// the step's retries, and the study goes on. So is one for which a `flat_map` gives no score;
    /// of several, the last counts.
    ///
    /// The scores of a `flat_map` are also the trial's progress. When the study's
    /// [`Pruner`](crate::tune::Pruner) stops a trial, its iterator or stream is dropped, and its
    /// worker goes on to the next trial with its state intact.
    ///
    /// # Errors
    ///
    /// The reader gets what would stop any pipeline under `skip_errors`, such as a failing
    /// `on_start` or `max_errors`. It gets [`Storage`](crate::ErrorKind::Storage) if the study's
    /// file fails, and [`Config`](crate::ErrorKind::Config) if a trial fails with the error of
    /// [`Trial::get`] or [`Trial::parse`], since a misspelt name would fail them all.
    ///
    /// # Cancel safety
    ///
    /// The trials that an error or a drop cuts short are not recorded, and the next run begins
    /// with them. [`stop_on`](Stage::stop_on) and [`end`](Self::end) let them finish.
    pub fn run<K: kind::Workers>(&self, objective: Step<Trial, f64, K>) -> Stage<Record> {
        let total = self.shared.lock().remaining();
        let profile = Profile::new("study", Role::Source, Yield::One);
        let profile = Profile { total: total.clone().unwrap_or_default(), ..profile };
        let source = Meter::new(None, profile, Vec::new());

        let WorkLink { work, options } = objective.link::<WorkLink<Trial, f64>>().clone();
        let has_progress = matches!(work.profile().yields, Yield::Many);
        let prunes = has_progress && self.shared.config.pruner.is_some();
        // A worker that ran ahead of the pruner would do the work that pruning is to save.
        let objective = if prunes { objective.maxsize(0) } else { objective };
        let cancelled = Cancelled::new(Mutex::new(Vec::new()));
        let to_cancel = cancelled.clone();
        let node =
            objective.events_cut_by(Arc::new(move || to_cancel.lock().pop())).nodes.remove(0);
        let meter = node.attach(source.clone());
        let run = Run {
            study: total.map(|_| self.shared.clone()),
            source,
            meter: meter.clone(),
            objective: node.link,
            has_workers: work.is_concurrent(),
            options: DriverOptions {
                maxsize: options.maxsize,
                ordered: false,
                has_progress,
                prunes,
                cancelled,
            },
        };
        Stage::from_plan(Plan::new(run, meter))
    }
}

struct Run {
    study: Result<Arc<Shared>>,
    source: Arc<Meter>,
    meter: Arc<Meter>,
    /// Turns trials into the events of their scores.
    objective: Arc<dyn Link>,
    has_workers: bool,
    options: DriverOptions,
}

impl Origin for Run {
    fn launch(self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped> {
        let session = Session::on(self.study.map_err(|error| context.scope.fail(error))?);
        let (sender, items) = channel::<Trial>(0);
        let trials = Received { items, context: context.clone(), meter: Some(self.source) };
        // The step is never asked for order, which would hold scores back from the study.
        let unordered = StepContext { ordered: false, ..context.clone() };
        let events = self.objective.launch(AnyPull::new(trials), unordered, &context.scope);
        let events = events.map_err(|error| context.fail(error))?.typed();

        let driver = Driver::new(session, sender, events, context.clone(), self.options);
        if context.env.serial || !self.has_workers {
            return Ok(AnyPull::new(driver));
        }
        let (records, items) = channel::<Record>(0);
        context.spawn_thread(move || driver.serve(records))?;
        Ok(AnyPull::new(Received { items, context, meter: None }))
    }

    fn check(&self) -> Result<()> {
        self.objective.check(&self.meter)
    }

    fn order(&mut self) -> Result<()> {
        self.options.ordered = true;
        Ok(())
    }

    fn is_in_order(&self) -> bool {
        self.options.ordered || self.objective.order() != Order::Mixes
    }

    fn serial(&mut self) -> Result<()> {
        // One trial at a time keeps order anyway.
        self.order()
    }
}

/// What the driver sends, to the objective or to the reader.
struct Received<T> {
    items: Receiver<T>,
    context: StepContext,
    /// The meter on which to count, unless the objective has already.
    meter: Option<Arc<Meter>>,
}

impl<T: Send> Pull<T> for Received<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, _: Demand) -> Pulled {
        match self.items.poll_next_unpin(cx) {
            Poll::Ready(Some(item)) => {
                out.push_back(item);
                self.meter.iter().for_each(|meter| meter.count(1, 1));
                Ok(Flow::More)
            }
            // A driver that fails stops the scope before it hangs up.
            Poll::Ready(None) => self.context.scope.check().map(|()| Flow::End),
            Poll::Pending => Ok(Flow::Wait),
        }
    }
}
