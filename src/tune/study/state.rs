//! Decides which trial comes next, which to prune, and when to stop.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::clock::Clock;
use super::status::{StopReason, StudyStatus};
use super::store::Store;
use super::tables::Tables;
use crate::error::BoxError;
use crate::tune::direction::Direction;
use crate::tune::pruner::Peer;
use crate::tune::sampler::Search;
use crate::tune::space::{Known, Layout};
use crate::tune::trial::Progress;
use crate::tune::{History, Pruner, Record, Sample, Space, Trial};
use crate::{Error, Result};

/// What does not change while a study is open.
pub(super) struct Config {
    pub(super) space: Space,
    pub(super) layout: Arc<Layout>,
    pub(super) direction: Direction,
    pub(super) seed: u64,
    pub(super) limits: Limits,
    pub(super) pruner: Option<Pruner>,
    /// The trials of other studies.
    pub(super) earlier: Vec<Record>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    pub(super) trials: Option<u64>,
    pub(super) target: Option<f64>,
    pub(super) time: Option<Duration>,
}

pub(super) enum Next {
    Run(Trial),
    Wait,
    Stop,
}

/// Whether a reported score may be the trial's last.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Last {
    /// The user asks whether to go on.
    Unlikely,
    /// A `flat_map` does not say until it is asked for another.
    Possibly,
}

pub(super) struct State {
    config: Arc<Config>,
    store: Store,
    finished: Finished,
    clock: Clock,
    paused: bool,
    ended: bool,
    /// The trials that this opening has out, by number.
    running: HashMap<u64, Running>,
    sessions_opened: u64,
    /// How often this opening has queued each set of settings.
    enqueued: HashMap<String, u64>,
    /// The sessions that wait out a pause without blocking.
    pub(super) waiting: HashMap<u64, Waker>,
}

struct Running {
    session: u64,
    trial: Trial,
    since: Instant,
    scores: Vec<f64>,
}

/// The finished trials, as far as they have been read from the store, and the sampler that has
/// seen them.
struct Finished {
    config: Arc<Config>,
    records: Vec<Record>,
    search: Box<dyn Search>,
    least_loss: Option<f64>,
}

impl Finished {
    fn refresh(&mut self, tables: Tables) -> Result<(), BoxError> {
        for record in tables.records_after(self.records.len(), &self.config.layout)? {
            let loss = record.score().map(|score| self.config.direction.loss(score));
            self.least_loss = self.least_loss.into_iter().chain(loss).reduce(f64::min);
            self.search.observe(&record);
            self.records.push(record);
        }
        Ok(())
    }

    /// The limit that keeps a trial of this number from being drawn at this time.
    fn limit_reached(&self, number: u64, now: Duration) -> Option<StopReason> {
        let Limits { trials, target, time } = self.config.limits;
        let target = target.map(|score| self.config.direction.loss(score));
        let on_target = self.least_loss.zip(target).is_some_and(|(least, target)| least <= target);
        let reasons = [
            (on_target, StopReason::Target),
            (trials.is_some_and(|total| number >= total), StopReason::Trials),
            (time.is_some_and(|budget| now >= budget), StopReason::Time),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    /// The sample for a new trial, from the queue or else the sampler.
    fn draw(
        &mut self,
        number: u64,
        queued: Option<&Known>,
        running: &[Sample],
    ) -> Result<Option<Sample>> {
        let Config { ref space, ref layout, direction, seed, ref earlier, .. } = *self.config;
        if let Some(Ok(sample)) = queued.map(|known| known.whole(layout)) {
            return Ok(Some(sample));
        }
        let records = &self.records;
        let history = History { space, direction, records, earlier, running, number, seed };
        let proposal = self.search.propose(&history)?;
        Ok(match queued {
            Some(known) => Some(known.fill(layout, proposal.as_ref(), &mut history.random())),
            None => proposal,
        })
    }
}

impl State {
    pub(super) fn new(
        config: Arc<Config>,
        store: Store,
        mut search: Box<dyn Search>,
    ) -> Result<Self> {
        config.earlier.iter().for_each(|record| search.observe_earlier(record));
        let mut finished =
            Finished { config: config.clone(), records: Vec::new(), search, least_loss: None };
        store.read(|tables| finished.refresh(tables))?;
        let time = finished.records.iter().map(Record::finished_at).max().unwrap_or_default();
        Ok(Self {
            config,
            store,
            finished,
            clock: Clock::stopped_at(time),
            paused: false,
            ended: false,
            running: HashMap::new(),
            sessions_opened: 0,
            enqueued: HashMap::new(),
            waiting: HashMap::new(),
        })
    }

    pub(super) fn open_session(&mut self) -> u64 {
        self.sessions_opened += 1;
        self.sessions_opened
    }

    /// The store needs no word of it: an unfinished trial that no session has is free.
    pub(super) fn close_session(&mut self, session: u64) {
        self.running.retain(|_, trial| trial.session != session);
        if self.running.is_empty() {
            self.clock.stop();
        }
    }

    /// What a session should do now.
    pub(super) fn next(&mut self, session: u64) -> Result<Next> {
        if self.ended {
            return Ok(Next::Stop);
        }
        let Self { config, store, finished, running, clock, paused, .. } = self;
        // The inner error is the sampler's, which is no fault of the file.
        let next = store.write_as_run(|tables, own| {
            finished.refresh(tables)?;
            let unfinished = tables.unfinished(&config.layout)?;

            // An unbroken study finishes the trials that it began before its target or its time was
            // reached. So does this one, which leaves no gap in the numbers.
            let left_over = unfinished.iter().find(|(trial, run)| {
                let is_free =
                    run.is_none_or(|run| run == own) && !running.contains_key(&trial.number);
                is_free && config.limits.trials.is_none_or(|total| trial.number < total)
            });
            match left_over {
                Some(_) if *paused => return Ok(Ok(Next::Wait)),
                Some((trial, _)) => {
                    return tables.take(trial, own).map(|()| Ok(Next::Run(trial.clone())));
                }
                None => {}
            }

            let number = tables.next_number()?;
            if finished.limit_reached(number, clock.now()).is_some() {
                return Ok(Ok(Next::Stop));
            }
            let unfinished: Vec<_> =
                unfinished.into_iter().map(|(trial, _)| trial.sample).collect();
            let (entry, queued) = tables.first_queued(&config.layout)?.unzip();
            if *paused {
                let has_more = queued.is_some() || !finished.search.is_exhausted(&unfinished);
                return Ok(Ok(if has_more { Next::Wait } else { Next::Stop }));
            }
            let trial = match finished.draw(number, queued.as_ref(), &unfinished) {
                Ok(Some(sample)) => Trial { number, sample },
                no_trial => return Ok(no_trial.map(|_| Next::Stop)),
            };
            entry.into_iter().try_for_each(|entry| tables.dequeue(entry, number))?;
            tables.take(&trial, own).map(|()| Ok(Next::Run(trial)))
        })??;

        if let Next::Run(trial) = &next {
            self.clock.start();
            let (trial, since) = (trial.clone(), Instant::now());
            self.running
                .insert(trial.number, Running { session, trial, since, scores: Vec::new() });
        }
        Ok(next)
    }

    /// Notes a score on the way, and gives the trial's record if it is pruned.
    pub(super) fn report(
        &mut self,
        session: u64,
        number: u64,
        score: f64,
        last: Last,
    ) -> Result<Option<Record>> {
        let Some(trial) = self.running.get_mut(&number).filter(|t| t.session == session) else {
            return self.already_pruned(number).map(Some);
        };
        // There are many NaNs, and a written record keeps only this one.
        trial.scores.push(if score.is_nan() { f64::NAN } else { score });
        let (count, config) = (trial.scores.len(), self.config.clone());
        let Some(pruner) = config.pruner.as_ref().filter(|pruner| pruner.judges_at(count)) else {
            return Ok(None);
        };

        self.records()?;
        let finished = self.finished.records.iter().filter(|record| record.error().is_none());
        let finished = finished.map(|r| Peer { scores: r.scores(), is_complete: !r.is_pruned() });
        let running = self.running.values().filter(|other| other.trial.number != number);
        let running = running.map(|other| Peer { scores: &other.scores, is_complete: false });
        let peers: Vec<_> = finished.chain(running).collect();

        // A trial that has done all its work is not pruned, as that would only lose its score.
        let full = peers.iter().filter(|peer| peer.is_complete).map(|peer| peer.scores.len()).max();
        let is_done = last == Last::Possibly && full == Some(count);
        if is_done || !pruner.lags(config.direction, &self.running[&number].scores, &peers) {
            return Ok(None);
        }
        let why = format!("pruned after {count} score{}", if count == 1 { "" } else { "s" });
        self.record(number, Err(why), true).map(Some)
    }

    pub(super) fn finish(
        &mut self,
        session: u64,
        number: u64,
        outcome: Result<f64, String>,
    ) -> Result<Record> {
        if self.running.get(&number).is_none_or(|trial| trial.session != session) {
            return self.already_pruned(number);
        }
        let outcome = match outcome {
            Ok(score) if score.is_nan() => Err("the score is NaN".to_owned()),
            other => other,
        };
        self.record(number, outcome, false)
    }

    /// The record of a trial that is not running, which is a mistake unless it was pruned.
    fn already_pruned(&mut self, number: u64) -> Result<Record> {
        let record = self.records()?.iter().rfind(|record| record.trial.number == number);
        let pruned = record.filter(|record| record.is_pruned()).cloned();
        pruned.ok_or_else(|| Error::config(format!("trial {number} is not running")))
    }

    fn record(
        &mut self,
        number: u64,
        outcome: Result<f64, String>,
        pruned: bool,
    ) -> Result<Record> {
        let Running { trial, since, scores, .. } = &self.running[&number];
        let (mut scores, score) = (scores.clone(), outcome.as_ref().ok());
        if scores.last() != score {
            scores.extend(score);
        }
        let has_others = scores.len() > usize::from(score.is_some());
        let record = Record {
            trial: trial.clone(),
            progress: has_others.then_some(Progress { scores, pruned }),
            outcome,
            duration: since.elapsed(),
            finished_at: self.clock.now(),
        };
        self.store.write(|tables| tables.finish(&record))?;
        self.running.remove(&number);
        Ok(record)
    }

    pub(super) fn enqueue(&mut self, known: &Known) -> Result<()> {
        let settings = serde_json::to_string(known).map_err(Error::failed)?;
        let times = self.enqueued.get(&settings).map_or(1, |times| times + 1);
        self.store.write(|tables| tables.enqueue(&settings, times))?;
        self.enqueued.insert(settings, times);
        Ok(())
    }

    /// In the order of finishing, with those of other programs.
    pub(super) fn records(&mut self) -> Result<&[Record]> {
        self.store.read(|tables| self.finished.refresh(tables))?;
        Ok(&self.finished.records)
    }

    /// How many trials have yet to finish, at most, if their number or the grid sets a limit.
    pub(super) fn remaining(&mut self) -> Result<Option<u64>> {
        Ok(if self.ended { self.records().map(|_| Some(0))? } else { self.budget_left()? })
    }

    fn budget_left(&mut self) -> Result<Option<u64>> {
        self.records()?;
        let queued = self.store.read(|tables| tables.queued())?;
        let Finished { records, search, .. } = &self.finished;
        let done = |total| records.iter().filter(|record| record.trial.number < total).count();
        let by_count = self.config.limits.trials.map(|total| total - done(total) as u64);
        let by_sampler = search.remaining().map(|count| count.saturating_add(queued));
        Ok(by_count.into_iter().chain(by_sampler).min())
    }

    pub(super) fn status(&mut self) -> Result<StudyStatus> {
        let (mut unfinished, number, queued) = self.store.read(|tables| {
            Ok((tables.unfinished(&self.config.layout)?, tables.next_number()?, tables.queued()?))
        })?;
        let budget_left = self.budget_left()?;
        // Another program may have finished some since.
        let records = &self.finished.records;
        unfinished.retain(|(trial, _)| records.iter().all(|r| r.trial.number != trial.number));
        let running = unfinished.iter().filter(|(trial, run)| {
            self.running.contains_key(&trial.number)
                || run.is_some_and(|run| self.store.is_other_live_run(run))
        });
        let running = running.count() as u64;
        let count = |is: fn(&Record) -> bool| records.iter().filter(|r| is(r)).count() as u64;

        let elapsed = self.clock.now();
        // A trial that was cut short still has to run, whatever its number.
        let number = number.saturating_sub(unfinished.len() as u64 - running);
        let has_left_over = running < unfinished.len() as u64;
        let samples: Vec<_> = unfinished.into_iter().map(|(trial, _)| trial.sample).collect();
        let is_exhausted =
            queued == 0 && !has_left_over && self.finished.search.is_exhausted(&samples);
        let stop_reason = (self.finished.limit_reached(number, elapsed))
            .or(is_exhausted.then_some(StopReason::Exhausted))
            .or(self.ended.then_some(StopReason::Ended));
        Ok(StudyStatus {
            completed: count(|record| record.score().is_some()),
            failed: count(|record| record.error().is_some()),
            pruned: count(Record::is_pruned),
            running,
            queued,
            trials_left: budget_left.map(|left| left.saturating_sub(running)),
            elapsed,
            time_left: self.config.limits.time.map(|budget| budget.saturating_sub(elapsed)),
            paused: self.paused,
            stop_reason,
        })
    }

    pub(super) fn pause(&mut self) {
        self.paused = true;
        self.clock.stop();
    }

    pub(super) fn resume(&mut self) {
        self.paused = false;
        if !self.running.is_empty() {
            self.clock.start();
        }
    }

    pub(super) fn end(&mut self) {
        self.ended = true;
    }
}
