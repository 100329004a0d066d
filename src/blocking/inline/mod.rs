//! Runs a blocking function on whichever thread pulls: `sync`, and the others under `serial()`.

mod shortcut;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use send_wrapper::SendWrapper;

use super::gate::Gate;
use super::runner_cell::Bound;
use super::{Runner, RunnerCell};
use crate::engine::pool::{KindConfig, StepOptions};
use crate::engine::{
    Attempt, BoxOutlet, BoxPull, Chunk, Decision, Demand, Flow, Hold, Mark, Outlet, Pull, PullSize,
    Pulled, Rules, Sampler, StepContext, Stopped, Stopwatch, catch, discard, in_time,
};
use crate::{Error, Result, Worker};

/// How long dropping a stage waits for a `sync` step's `on_done`, which is normally instant.
const BRIEFLY: Duration = Duration::from_millis(20);

/// How to make the runner, and what it is like.
pub(crate) struct Inline<H> {
    pub(crate) make_runner: Arc<dyn Fn(Worker) -> Result<H> + Send + Sync>,
    pub(crate) flat: bool,
    pub(crate) stateful: bool,
    pub(crate) has_on_done: bool,
}

impl<T: 'static, U: 'static> Inline<Bound<T, U>> {
    /// For a runner that need not be `Send`.
    pub(crate) fn bound(
        make_runner: impl Fn(Worker) -> Result<Box<dyn Runner<T, U>>> + Send + Sync + 'static,
        config: KindConfig,
        stateful: bool,
    ) -> Self {
        let make_runner = Arc::new(move |worker| make_runner(worker).map(SendWrapper::new));
        Self { make_runner, flat: config.flat, stateful, has_on_done: config.has_on_done }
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
            attempt: Attempt::default(),
            gate: Gate::default(),
            sampler: Sampler::default(),
            sampled: false,
            seq: 0,
            cut: None,
            marks: options.traced.then(VecDeque::new),
            results: PhantomData,
        })
    }
}

enum Phase<T> {
    Between,
    /// The item waits for its first attempt, or for another.
    Waiting(T),
    /// A `flat_map`'s item is giving results.
    Giving,
}

struct Running<T: 'static, U: 'static, H: RunnerCell<T, U>> {
    job: Inline<H>,
    runner: Option<H>,
    hold: Option<Hold>,
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    /// Borrowed from upstream, or within the room of the consumer.
    input: Chunk<T>,
    pull_size: PullSize,
    context: StepContext,
    rules: Rules<T>,
    /// Items can be passed to the function in bulk.
    plain: bool,
    phase: Phase<T>,
    attempt: Attempt<T>,
    gate: Gate,
    sampler: Sampler,
    sampled: bool,
    seq: u64,
    cut: Option<u64>,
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
            let bulk = match self.plain && matches!(self.phase, Phase::Between) {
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
            _ => self.end(),
        }
    }

    #[cold]
    fn make_runner(&mut self) -> Result<(), Stopped> {
        let make_runner = || (self.job.make_runner)(Worker { index: 0, count: 1 });
        self.runner = Some(self.context.hook("`on_start`", make_runner)?);
        self.hold = self.job.has_on_done.then(|| self.context.scope.hold());
        Ok(())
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
    fn end(&mut self) -> Pulled {
        self.call(|_| Ok(())).map_err(|error| self.context.fail(error))?;
        self.leave(Flow::End)?;
        self.context.hook("`on_done`", || {
            self.runner.take().into_iter().for_each(H::finish);
            Ok(Flow::End)
        })
    }

    #[inline]
    fn call<R>(&mut self, f: impl FnOnce(&mut H::Runner) -> Result<R>) -> Result<R> {
        let runner = self.runner.as_mut().expect("hired at the start of a pull").get()?;
        catch(|| f(runner)).flatten()
    }

    /// Runs up to `n` items in bulk, and says how many.
    #[inline]
    fn run_plain(&mut self, n: usize, out: &mut Chunk<U>) -> Result<usize, Stopped> {
        let (items, results) = (self.input.len(), out.len());
        let input = &mut self.input;
        let runner = self.runner.as_mut().expect("hired at the start of a pull").get();
        let outcome = runner.and_then(|runner| catch(|| runner.run(input, n, out)).flatten());
        let ran = items - self.input.len();
        self.context.meter.items_out.add(out.len() - results);
        self.context.meter.finished.add(ran - usize::from(outcome.is_err() && ran > 0));
        outcome.or_else(|error| self.failed(error)).map(|()| ran)
    }

    /// Makes one call of the user's code, under all the rules.
    fn step(&mut self, cx: &mut Context<'_>, out: &mut Chunk<U>) -> Result<Poll<()>, Stopped> {
        self.context.scope.check()?;
        if matches!(self.phase, Phase::Between) {
            self.phase = self.input.pop_front().map_or(Phase::Between, Phase::Waiting);
            self.sampled = self.sampler.is_due();
        }
        let fresh = matches!(self.phase, Phase::Waiting(_));
        if !fresh && self.cut == Some(self.seq) {
            self.abort()?;
            return self.succeeded().map(Poll::Ready);
        }
        let Poll::Ready(permit) = self.gate.poll(cx, &self.rules.limits, fresh) else {
            return Ok(Poll::Pending);
        };
        let permit = permit.map_err(|error| self.context.fail(error))?;

        let phase = std::mem::replace(&mut self.phase, Phase::Giving);
        if let Phase::Waiting(item) = &phase {
            self.rules.keep(&self.context, item, &mut self.attempt)?;
        }
        let started = (self.sampled || self.rules.timeout.is_some()).then(Instant::now);
        let outcome = self.call(|runner| match phase {
            Phase::Waiting(item) => runner.begin(item),
            _ => runner.next(),
        });
        drop(permit);
        self.attempt.spent += started.map_or(Duration::ZERO, |started| started.elapsed());

        match in_time(outcome, self.attempt.spent, self.rules.timeout_of(|| self.seq)) {
            Err(error) => self.failed(error)?,
            Ok(result) => {
                let goes_on = self.job.flat && (fresh || result.is_some());
                if let Some(result) = result {
                    out.push_back(result);
                    self.attempt.gave = true;
                    self.context.meter.items_out.add(1);
                    self.mark(1, None);
                }
                if !goes_on {
                    self.succeeded()?;
                }
            }
        }
        Ok(Poll::Ready(()))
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

    fn close(&mut self, end: Result<()>) {
        self.mark(0, Some(end));
        self.context.meter.finished.add(1);
        (self.phase, self.seq, self.sampled) = (Phase::Between, self.seq + 1, false);
    }

    fn succeeded(&mut self) -> Result<(), Stopped> {
        if self.sampled {
            self.sampler.record(self.attempt.spent);
        }
        self.close(Ok(()));
        self.attempt.close(&self.context)
    }

    #[cold]
    fn failed(&mut self, error: Error) -> Result<(), Stopped> {
        if self.sampled {
            self.sampler.record(self.attempt.spent);
        }
        match self.rules.judge(&self.context, error, &mut self.attempt)? {
            Decision::Drop(error) => self.close(Err(error)),
            Decision::Retry(item, wait) => {
                self.phase = Phase::Waiting(item);
                self.gate.back_off(wait).map_err(|error| self.context.fail(error))?;
            }
        }
        self.abort()
    }
}

impl<T: Send, U, H: RunnerCell<T, U>> Outlet<U> for Running<T, U, H> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.marks.iter_mut().for_each(|own| marks.append(own));
    }

    fn cancel_item(&mut self, seq: u64) {
        self.cut = Some(seq);
    }
}

impl<T, U, H: RunnerCell<T, U>> Drop for Running<T, U, H> {
    fn drop(&mut self) {
        discard(std::mem::replace(&mut self.phase, Phase::Between));
        match (self.runner.take(), self.hold.take()) {
            (Some(runner), Some(hold)) if !self.context.env.serial => {
                finish_aside(Box::new(move || runner.finish()), hold);
            }
            (runner, _hold) => drop(catch(|| runner.map(H::finish))),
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
