//! Draws trials for a running objective, and records what becomes of them.
//!
//! A step reads ahead of its workers, so it is the driver that holds trials back. Beside a step
//! with workers it has a thread of its own, which keeps the sampler and the file off the runtime,
//! and lets no score wait for the reader. Otherwise it runs on whichever thread pulls.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::channel::mpsc::Sender;
use futures::task::AtomicWaker;

use super::session::Session;
use super::state::{Last, Next};
use crate::engine::runtime::Blocker;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Hold, MAX_CHUNK, Mutex, Pull, Pulled, StepContext, Stopped,
    wake_fn,
};
use crate::step::Event;
use crate::tune::space::is_misreading;
use crate::tune::{Record, Trial};
use crate::{Error, Result};

/// The places in the objective's input of the trials that are to stop. The objective takes them out.
pub(super) type Cancelled = Arc<Mutex<Vec<u64>>>;

pub(super) struct DriverOptions {
    pub(super) maxsize: Option<usize>,
    pub(super) ordered: bool,
    /// Whether the objective can give several scores for a trial.
    pub(super) has_progress: bool,
    /// Whether each of those may stop its trial.
    pub(super) prunes: bool,
    pub(super) cancelled: Cancelled,
}

/// A trial that has a worker.
struct Running {
    number: u64,
    latest: Option<f64>,
    /// It is recorded already, and only waits for its worker to stop.
    pruned: Option<Record>,
}

pub(super) struct Driver {
    /// Emptied as the scope stops, and before the reader hears of an error, so that a run that
    /// follows at once finds this one's trials free.
    session: Arc<Mutex<Option<(Session, Hold)>>>,
    context: StepContext,
    /// Woken by a stop or a drain.
    waker: Arc<AtomicWaker>,
    /// `None` once there are no more trials.
    trials: Option<Sender<Trial>>,
    /// `None` after its end.
    objective: Option<BoxPull<Event<f64>>>,
    /// By their place in the objective's input.
    running: HashMap<u64, Running>,
    /// By their place in the output.
    unread: BTreeMap<u64, Record>,
    drawn: u64,
    given: u64,
    options: DriverOptions,
}

impl Driver {
    pub(super) fn new(
        session: Session,
        trials: Sender<Trial>,
        objective: BoxPull<Event<f64>>,
        context: StepContext,
        options: DriverOptions,
    ) -> Self {
        let session = Arc::new(Mutex::new(Some((session, context.scope.hold()))));
        let waker = Arc::new(AtomicWaker::new());
        let (on_drain, on_stop, to_close) = (waker.clone(), waker.clone(), session.clone());
        context.scope.on_drain(wake_fn(move || on_drain.wake()));
        context.scope.on_stop(wake_fn(move || {
            close(&to_close);
            on_stop.wake();
        }));
        Self {
            session,
            context,
            waker,
            trials: Some(trials),
            objective: Some(objective),
            running: HashMap::new(),
            unread: BTreeMap::new(),
            drawn: 0,
            given: 0,
            options,
        }
    }

    /// Blocks until the run is over and all its records are sent.
    pub(super) fn serve(mut self, mut reader: Sender<Record>) {
        let context = self.context.clone();
        let mut poll = |cx: &mut Context<'_>| {
            while let Ok(flow) = self.turn(cx) {
                if reader.poll_ready(cx).is_ready()
                    && let Some(record) = self.give()
                {
                    // Only a stop takes the reader away, and the next turn sees that.
                    let _ = reader.start_send(record);
                } else if flow == Flow::End && self.unread.is_empty() {
                    break;
                } else if flow != Flow::More {
                    return Poll::Pending;
                }
            }
            Poll::Ready(())
        };
        let _ = context.guard(|| Blocker::new().block_on(None, &mut poll));
        // Before the reader sees the end, and perhaps exits with the file still open.
        drop(self);
    }

    /// Draws a trial if one is due, and records those that have finished.
    fn turn(&mut self, cx: &mut Context<'_>) -> Pulled {
        self.waker.register(cx.waker());
        self.context.scope.check()?;
        let workers = self.context.meter.workers.get();
        let drew = self.draw(cx)?;
        let Some(objective) = &mut self.objective else { return Ok(Flow::End) };

        let mut events = Chunk::new();
        // Room for a second score would let a worker go on before the first is judged.
        let want = if self.options.prunes { 1 } else { MAX_CHUNK };
        let flow = objective.pull(cx, &mut events, Demand::exactly(want))?;
        // `autoscale` wakes the driver only if it resizes the step after the pull.
        let moved = drew || !events.is_empty() || workers != self.context.meter.workers.get();
        events.try_for_each(|event| match event {
            Event::Result(seq, score) => self.note_score(seq, score),
            Event::End(seq, end) => self.note_end(seq, end),
        })?;
        if flow == Flow::End {
            self.context.guard(|| self.objective = None)?;
        }
        Ok(if flow == Flow::Wait && moved { Flow::More } else { flow })
    }

    fn draw(&mut self, cx: &mut Context<'_>) -> Result<bool, Stopped> {
        if self.context.scope.is_draining() {
            self.trials = None;
        }
        if !self.has_room() || self.trials.as_mut().is_none_or(|f| f.poll_ready(cx).is_pending()) {
            return Ok(false);
        }
        match (self.with_session(|session| session.try_ask(cx.waker()))?, &mut self.trials) {
            (Next::Run(trial), Some(trials)) => {
                let running = Running { number: trial.number, latest: None, pruned: None };
                self.running.insert(self.drawn, running);
                self.drawn += 1;
                trials
                    .start_send(trial)
                    .map_err(|error| self.context.fail(Error::failed(error)))?;
            }
            (Next::Wait, _) => return Ok(false),
            _ => self.trials = None,
        }
        Ok(true)
    }

    /// Whether a worker is free, and the reader is not too far behind.
    fn has_room(&self) -> bool {
        let workers = self.context.meter.workers.get();
        let bound =
            workers.saturating_add(self.options.maxsize.map_or(workers, |size| size as u64));
        (self.running.len() as u64) < workers && self.drawn - self.given < bound
    }

    fn note_score(&mut self, seq: u64, score: f64) -> Result<(), Stopped> {
        let mut trial = self.running.remove(&seq).expect("scores come before the end");
        trial.latest = Some(score);
        if self.options.has_progress && trial.pruned.is_none() {
            trial.pruned =
                self.with_session(|session| session.report(trial.number, score, Last::Possibly))?;
            if trial.pruned.is_some() {
                self.options.cancelled.lock().push(seq);
            }
        }
        self.running.insert(seq, trial);
        Ok(())
    }

    fn note_end(&mut self, seq: u64, end: Result<()>) -> Result<(), Stopped> {
        let Running { number, latest, pruned } =
            self.running.remove(&seq).expect("a trial ends once");
        let record = match (pruned, end) {
            (Some(record), _) => {
                self.options.cancelled.lock().retain(|&other| other != seq);
                record
            }
            (None, Err(error)) if is_misreading(&error) => {
                return Err(self.context.fail(Error::config(error.cause_text())));
            }
            (None, end) => {
                let outcome = end
                    .map_err(|error| with_causes(&error))
                    .and_then(|()| latest.ok_or_else(|| "the objective gave no score".to_owned()));
                self.with_session(|session| session.tell(number, outcome))?
            }
        };
        let place = if self.options.ordered { seq } else { self.given + self.unread.len() as u64 };
        self.unread.insert(place, record);
        Ok(())
    }

    fn give(&mut self) -> Option<Record> {
        self.unread.remove(&self.given).inspect(|_| self.given += 1)
    }

    /// An error is the study's and not the step's, so it names no step.
    fn with_session<R>(&self, f: impl FnOnce(&Session) -> Result<R>) -> Result<R, Stopped> {
        let result = self.session.lock().as_ref().map(|(session, _)| f(session));
        result.ok_or(Stopped)?.map_err(|error| self.context.scope.fail(error))
    }
}

impl Pull<Record> for Driver {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<Record>, _: Demand) -> Pulled {
        let flow = if self.unread.is_empty() { self.turn(cx)? } else { Flow::More };
        let Some(record) = self.give() else { return Ok(flow) };
        out.push_back(record);
        Ok(Flow::More)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        close(&self.session);
    }
}

/// The error's message, which has only the outermost cause, and then each deeper one.
fn with_causes(error: &Error) -> String {
    let outermost = std::error::Error::source(error).map(ToString::to_string).unwrap_or_default();
    format!("{error}{}", error.cause_text().strip_prefix(&outermost).unwrap_or_default())
}

fn close(session: &Mutex<Option<(Session, Hold)>>) {
    // Under the lock, so that a second caller does not return before the first is done.
    *session.lock() = None;
}
