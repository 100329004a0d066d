//! Runs a blocking function on whichever thread pulls: `sync`, and the others under `serial()`.

mod shortcut;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;
use send_wrapper::SendWrapper;

use super::runner_cell::Bound;
use super::{Runner, RunnerCell};
use crate::engine::pool::{KindConfig, StepOptions};
use crate::engine::{
    Attempt, Begin, BoxOutlet, BoxPull, Chunk, Decision, Demand, Flow, Hold, Mark, Outlet, Pull,
    PullSize, Pulled, Rules, RunTime, Sampler, StepContext, Stopped, Stopwatch, cancelled_when,
    catch, in_time,
};
use crate::{Result, Status, Worker};

/// How long dropping a stage waits for a `sync` step's `on_done`, which is normally instant.
const BRIEFLY: Duration = Duration::from_millis(20);

/// How to make the runner, and what it is like.
pub(crate) struct Inline<H> {
    pub(crate) make_runner: Arc<dyn Fn(Worker) -> Result<H> + Send + Sync>,
    pub(crate) flat: bool,
    pub(crate) stateful: bool,
    pub(crate) has_on_done: bool,
    /// The function is a `thread` step's, and may ask `is_cancelled`.
    pub(crate) cancellable: bool,
}

impl<T: 'static, U: 'static> Inline<Bound<T, U>> {
    /// For a runner that need not be `Send`.
    pub(crate) fn bound(
        make_runner: impl Fn(Worker) -> Result<Box<dyn Runner<T, U>>> + Send + Sync + 'static,
        config: KindConfig,
        stateful: bool,
    ) -> Self {
        let make_runner = Arc::new(move |worker| make_runner(worker).map(SendWrapper::new));
        Self {
            make_runner,
            flat: config.flat,
            stateful,
            has_on_done: config.has_on_done,
            cancellable: false,
        }
    }
}

impl<H> Inline<H> {
    pub(crate) fn launch<T, U>(
        self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> BoxOutlet<U>
    where
        T: Send + 'static,
        U: Send + 'static,
        H: RunnerCell<T, U>,
    {
        Box::new(Running {
            plain: options.rules.are_plain() && !self.flat && !options.traced,
            job: self,
            runner: None,
            hold: None,
            upstream: Some(upstream),
            input: Chunk::new(),
            pull_size: PullSize::new(),
            context,
            rules: options.rules,
            phase: Phase::Between,
            attempt: Attempt::unattended(),
            sampler: Sampler::default(),
            sampled: false,
            flushed: false,
            seq: 0,
            cancelled: FxHashSet::default(),
            marks: options.traced.then(VecDeque::new),
            results: PhantomData,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Between,
    /// The item waits for its first attempt, or for another.
    Waiting,
    /// A `flat_map`'s item is giving results.
    Giving,
}

struct Running<T: 'static, U: 'static, H: RunnerCell<T, U>> {
    job: Inline<H>,
    runner: Option<H>,
    hold: Option<Hold>,
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    /// Read ahead from upstream, or within the room of the consumer.
    input: Chunk<T>,
    pull_size: PullSize,
    context: StepContext,
    rules: Rules<T>,
    /// Items can be passed to the function in bulk.
    plain: bool,
    phase: Phase,
    attempt: Attempt<T>,
    sampler: Sampler,
    sampled: bool,
    /// The runner has been asked for its last result.
    flushed: bool,
    seq: u64,
    cancelled: FxHashSet<u64>,
    marks: Option<VecDeque<Mark>>,
    results: PhantomData<fn() -> U>,
}

impl<T: Send, U, H: RunnerCell<T, U>> Pull<U> for Running<T, U, H> {
    /// Kept small, as a chain of these is on the stack at once.
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>, demand: Demand) -> Pulled {
        // An earlier `Wait` may have been for another waker.
        let mut flow = Flow::More;
        if self.is_empty()
            && let Some(upstream) = &mut self.upstream
        {
            let size = self.pull_size.size();
            let want = if self.job.flat { 1 } else { demand.want.min(size) };
            flow = upstream.pull(
                cx,
                &mut self.input,
                Demand { want, spare: size - want, ..demand },
            )?;
            self.restock(flow)?;
        }
        self.work(cx, out, demand.most(), flow)
    }

    fn next_now(&mut self) -> Option<U> {
        if self.plain { self.next_single() } else { self.next_flat() }
    }
}

impl<T, U, H: RunnerCell<T, U>> Running<T, U, H> {
    #[inline]
    fn is_empty(&self) -> bool {
        self.input.is_empty() && matches!(self.phase, Phase::Between)
    }

    fn restock(&mut self, flow: Flow) -> Result<(), Stopped> {
        self.pull_size.count(self.input.len());
        self.context.meter.items_in.add(self.input.len());
        self.sampler.switch(self.context.meter.is_watched());
        if flow == Flow::End {
            self.context.guard(|| self.upstream = None)?;
        }
        Ok(())
    }

    /// Runs items until there are `most` results. `flow` is upstream's.
    #[inline(never)]
    fn work(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Chunk<U>,
        most: usize,
        flow: Flow,
    ) -> Pulled {
        if self.runner.is_none() {
            self.make_runner()?;
        }
        let (before, first, mut stopwatch) = (out.len(), self.seq, Stopwatch::new());
        while !self.is_empty() {
            let room = most - (out.len() - before);
            self.context.scope.check()?;
            let bulk = match self.plain && self.phase == Phase::Between {
                true => self.sampler.pass(room.min(stopwatch.lap()).min(self.input.len())),
                false => 0,
            };
            let steps = if bulk > 0 {
                self.run_plain(bulk, out)?
            } else if self.step(cx, out)?.is_ready() {
                1
            } else {
                return self.leave(Flow::Wait);
            };
            let ended = self.marks.as_ref().map_or(0, |_| (self.seq - first) as usize);
            if (out.len() - before).max(ended) >= most || stopwatch.is_up(steps) {
                break;
            }
        }
        match flow {
            _ if !self.is_empty() => self.leave(Flow::More),
            _ if self.upstream.is_some() => self.leave(flow),
            // The last results do not wait for `on_done`.
            _ if out.len() > before || self.seq > first => self.leave(Flow::More),
            _ => self.end(out),
        }
    }

    #[cold]
    fn make_runner(&mut self) -> Result<(), Stopped> {
        let make_runner = || (self.job.make_runner)(Worker { index: 0, count: 1 });
        let limit = self.rules.hook_timeout.filter(|_| self.job.stateful);
        let _timer = self.context.time_hook("`on_start`", limit)?;
        self.runner = Some(self.context.hook("`on_start`", make_runner)?);
        self.hold = self.job.has_on_done.then(|| self.context.scope.hold());
        self.context.scope.check()
    }

    #[inline]
    fn leave(&mut self, flow: Flow) -> Pulled {
        if self.sampler.has_samples() {
            self.context.meter.add_samples(self.sampler.drain());
            self.context.meter.moved();
        }
        // A runner without state is made anew for each pull, so that it ties no thread.
        if self.context.env.serial && !self.job.stateful && !matches!(self.phase, Phase::Giving) {
            self.runner = None;
        }
        Ok(flow)
    }

    #[cold]
    fn end(&mut self, out: &mut Chunk<U>) -> Pulled {
        let flushed = std::mem::replace(&mut self.flushed, true);
        let last = self.call(|runner| Ok(if flushed { None } else { runner.flush() }));
        if let Some(last) = last.map_err(|error| self.context.fail(error))? {
            out.push_back(last);
            self.context.meter.items_out.add(1);
            return Ok(Flow::More);
        }
        self.leave(Flow::End)?;
        let _timer = self.context.time_hook("`on_done`", self.rules.hook_timeout)?;
        self.context.hook("`on_done`", || {
            self.runner.take().into_iter().for_each(|runner| runner.finish(Status::last(false)));
            Ok(())
        })?;
        self.context.scope.check().map(|()| Flow::End)
    }

    #[inline]
    fn call<R>(&mut self, f: impl FnOnce(&mut H::Runner) -> Result<R>) -> Result<R> {
        let runner = self.runner.as_mut().expect("made at the start of a pull").get()?;
        catch(|| f(runner)).flatten()
    }

    /// Runs up to `n` items in bulk, and says how many.
    #[inline]
    fn run_plain(&mut self, n: usize, out: &mut Chunk<U>) -> Result<usize, Stopped> {
        let (items, results) = (self.input.len(), out.len());
        let input = &mut self.input;
        let runner = self.runner.as_mut().expect("made at the start of a pull").get();
        let outcome = runner.and_then(|runner| catch(|| runner.run(input, n, out)).flatten());
        let ran = items - self.input.len();
        self.context.meter.items_out.add(out.len() - results);
        let succeeded = ran - usize::from(outcome.is_err() && ran > 0);
        self.context.meter.finished.add(succeeded);
        self.seq += succeeded as u64;
        outcome.or_else(|error| self.judge(Err(error))).map(|()| ran)
    }

    /// Makes one call of the user's code, under all the rules.
    fn step(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>) -> Result<Poll<()>, Stopped> {
        if self.phase == Phase::Between
            && let Some(item) = self.input.pop_front()
        {
            self.attempt.start(&self.rules, &self.context, (self.seq, item, None))?;
            (self.phase, self.sampled) = (Phase::Waiting, self.sampler.is_due());
        }
        let fresh = self.phase == Phase::Waiting;
        let begun = if fresh {
            self.attempt.poll_begin(cx, &self.rules, &self.context)?.map(Some)
        } else if self.cancelled.contains(&self.seq) {
            Poll::Ready(Some(Begin::Settled(Ok(()))))
        } else {
            let resumed = self.attempt.poll_resume(cx, &self.rules);
            resumed.map(|resumed| resumed.err().map(|error| Begin::Settled(Err(error))))
        };
        let outcome = match begun {
            Poll::Pending => return Ok(Poll::Pending),
            Poll::Ready(Some(Begin::Run(item))) => self.timed(|runner| runner.begin(item)),
            Poll::Ready(None) => self.timed(|runner| runner.next()),
            Poll::Ready(Some(Begin::Settled(outcome))) => {
                self.abort()?;
                return self.judge(outcome).map(Poll::Ready);
            }
        };
        self.attempt.release_permit();

        let goes_on =
            self.job.flat && outcome.as_ref().is_ok_and(|result| fresh || result.is_some());
        let outcome = outcome.map(|result| {
            if let Some(result) = result {
                out.push_back(result);
                self.attempt.gave = true;
                self.context.meter.items_out.add(1);
                self.mark(1, None);
            }
        });
        self.phase = Phase::Giving;
        if goes_on { Ok(Poll::Ready(())) } else { self.judge(outcome).map(Poll::Ready) }
    }

    /// Calls the user's code, on the clock if there is a timeout or the item is sampled. It cannot
    /// be interrupted, so an overrun is reported afterwards.
    fn timed(&mut self, f: impl FnOnce(&mut H::Runner) -> Result<Option<U>>) -> Result<Option<U>> {
        let Some(timeout) = self.rules.timeout_of(|| self.seq) else {
            let started = self.sampled.then(Instant::now);
            let outcome = self.call(f);
            self.attempt.spent += started.map_or(Duration::ZERO, |started| started.elapsed());
            return outcome;
        };
        let (time, left) = (Rc::new(RunTime::start()), timeout.saturating_sub(self.attempt.spent));
        let asked = time.clone();
        let cancellable =
            self.job.cancellable.then(|| cancelled_when(move || asked.elapsed() > left));
        let outcome = self.call(f);
        drop(cancellable);
        self.attempt.spent += time.elapsed();
        in_time(outcome, self.attempt.spent, Some(timeout))
    }

    fn abort(&mut self) -> Result<(), Stopped> {
        let aborted = self.call(|runner| {
            runner.abort();
            Ok(())
        });
        aborted.map_err(|error| self.context.fail(error))
    }

    fn mark(&mut self, results: usize, end: Option<Result<()>>) {
        if let Some(marks) = &mut self.marks {
            marks.push_back(Mark { seq: self.seq, results, end });
        }
    }

    /// Ends the attempt, whose results have been given.
    fn judge(&mut self, outcome: Result<()>) -> Result<(), Stopped> {
        if self.sampled {
            self.sampler.record(self.attempt.spent);
        }
        let failed = outcome.is_err();
        self.attempt.seq = self.seq;
        let end =
            match self.attempt.judge(&self.rules, &self.context, outcome.map(|()| None::<()>))? {
                Decision::Done(_) => Ok(()),
                Decision::Dropped(error) => Err(error),
                Decision::Retry => {
                    self.phase = Phase::Waiting;
                    return self.abort();
                }
            };
        self.mark(0, Some(end));
        self.context.meter.finished.add(1);
        if !self.cancelled.is_empty() {
            self.cancelled.remove(&self.seq);
        }
        (self.phase, self.seq, self.sampled) = (Phase::Between, self.seq + 1, false);
        if failed { self.abort() } else { Ok(()) }
    }
}

impl<T: Send, U, H: RunnerCell<T, U>> Outlet<U> for Running<T, U, H> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.marks.iter_mut().for_each(|own| marks.append(own));
    }

    fn cancel_item(&mut self, seq: u64) {
        self.cancelled.extend((seq >= self.seq).then_some(seq));
    }
}

impl<T, U, H: RunnerCell<T, U>> Drop for Running<T, U, H> {
    fn drop(&mut self) {
        match (self.runner.take(), self.hold.take()) {
            (Some(runner), Some(hold)) if !self.context.env.serial => {
                finish_aside(Box::new(move || runner.finish(Status::last(true))), hold);
            }
            (runner, _hold) => {
                drop(catch(|| runner.map(|runner| runner.finish(Status::last(true)))))
            }
        }
    }
}

/// Runs `on_done` on a thread of its own, because dropping a stage must not block.
fn finish_aside(finish: Box<dyn FnOnce() + Send>, hold: Hold) {
    let (finished, wait) = std::sync::mpsc::channel::<()>();
    let job = Arc::new(crate::engine::Mutex::new(Some((finish, hold, finished))));
    let run = move || {
        let job = job.lock().take();
        job.into_iter().for_each(|(finish, _hold, _finished)| drop(catch(finish)));
    };
    match std::thread::Builder::new().spawn(run.clone()) {
        Ok(_) => drop(wait.recv_timeout(BRIEFLY)),
        Err(_) => run(),
    }
}
