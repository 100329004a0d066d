//! Inside a worker process: running the hooks and the items.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::link::Parent;
use crate::blocking::{Runner, Started};
use crate::engine::{Rules, Sampler, Throttle, catch, cpu, discard, in_time};
use crate::process::item::Item;
use crate::process::sys::Portable;
use crate::process::transport::{self, Hello, Value, codec_error, release_excess, request, tag};
use crate::{Result, Status, Worker, codec};

/// Makes a worker's state from the encoded value of `with`.
pub(crate) type Start<S> = Portable<(Value, Worker), Result<S>>;
pub(crate) type Done<S> = Portable<(S, Status), ()>;
pub(crate) type Verb<S, T, U> = Portable<Started<S>, Box<dyn Runner<T, U>>>;
pub(crate) type Parts<S, T, U> = (Start<S>, Option<Done<S>>, Verb<S, T, U>);

/// Runs `on_start`. It is the same in a worker and under `serial()`.
pub(crate) fn start_runner<S: 'static, T, U>(
    (start, done, verb): Parts<S, T, U>,
    value: Value,
    worker: Worker,
) -> Result<Box<dyn Runner<T, U>>> {
    let state = start.call((value, worker))?;
    let done = done.map(|done| Arc::new(move |state, status| done.call((state, status))) as _);
    Ok(verb.call(Started { state, done }))
}

/// A worker's life.
pub(crate) fn serve<S: 'static, T: Item, U: Item>((parent, hello, value): (Parent, Hello, Value)) {
    let done = hello.done.map(Done::<S>::from_parent);
    let parts = (Start::from_parent(hello.start), done, Verb::<S, T, U>::from_parent(hello.verb));
    let worker = Worker { index: hello.index, count: hello.count };
    work(parent, &hello, catch(|| start_runner(parts, value, worker)).flatten());
}

fn work<T: Item, U: Item>(
    mut parent: Parent,
    hello: &Hello,
    started: Result<Box<dyn Runner<T, U>>>,
) {
    let runner = match started {
        Ok(runner) => runner,
        Err(error) => return parent.answer(Err(error)),
    };
    parent.answer(Ok(()));

    let rules = Rules { timeout: hello.timeout, ..Rules::default() };
    let mut worker = WorkerLoop {
        parent,
        runner,
        rules,
        sampler: Sampler::default(),
        examinations: cpu::examinations(),
        spent: None,
        has_credit: false,
    };
    let mut message = Vec::new();
    loop {
        match worker.parent.receive(&mut message) {
            request::FINISH => break,
            turn => worker.run_batch(&message, hello, turn == request::WATCHED_BATCH),
        }
        release_excess(&mut message);
        worker.parent.done();
    }

    let WorkerLoop { mut parent, runner, .. } = worker;
    // Tells a crash in `on_done` from a death while idle.
    parent.begin();
    let (active, done) = codec::decode(&message).unwrap_or_default();
    parent.answer(catch(|| runner.finish(Status { active, done })));
}

struct WorkerLoop<T, U> {
    parent: Parent,
    runner: Box<dyn Runner<T, U>>,
    rules: Rules<T>,
    sampler: Sampler,
    examinations: Throttle,
    /// The item's running time, if it is being timed.
    spent: Option<Duration>,
    /// A ticket was taken for a result that did not come.
    has_credit: bool,
}

impl<T: Item, U: Item> WorkerLoop<T, U> {
    fn run_batch(&mut self, mut batch: &[u8], hello: &Hello, watched: bool) {
        let start = || cpu::Stretch::start(self.examinations.allows(Instant::now()));
        let stretch = watched.then(start).flatten();
        self.sampler.switch(watched);
        self.has_credit = false;
        while let Ok(Some(item)) = transport::take(&mut batch)
            && self.parent.begin()
        {
            let sampled = self.sampler.is_due();
            self.spent = (sampled || self.rules.timeout.is_some()).then_some(Duration::ZERO);
            let outcome = catch(|| self.run(item, hello.flat)).flatten();
            if let Some(spent) = self.spent.filter(|_| sampled) {
                self.sampler.record(spent);
            }
            match outcome {
                Ok(true) => {}
                Ok(false) => self.parent.end(Ok(())),
                Err(error) => {
                    let _ = catch(|| self.runner.abort());
                    self.parent.end(Err(error));
                    if hello.halt {
                        break;
                    }
                }
            }
        }

        for (time, weight) in self.sampler.drain() {
            let _ = self.parent.send(tag::SAMPLE, &(time.as_nanos() as u64, weight));
        }
        if let Some(stretch) = stretch {
            let _ = self.parent.send(tag::CPU, &stretch.end());
        }
    }

    /// Runs one item, and says whether its end has been sent with its result.
    #[inline]
    fn run(&mut self, item: &[u8], flat: bool) -> Result<bool> {
        let item = codec::decode(item).map_err(codec_error)?;
        if let Some(result) = self.call(|runner| runner.begin(item))? {
            self.parent.send(tag::LAST, &result)?;
            // The item has ended, so a panic here could only be blamed on the next.
            discard(result);
            return Ok(true);
        }
        while flat && (self.has_credit || self.parent.get_credit()) {
            self.has_credit = true;
            let Some(result) = self.call(|runner| runner.next())? else { break };
            self.parent.send(tag::RESULT, &result)?;
            self.has_credit = false;
        }
        self.runner.abort();
        Ok(false)
    }

    /// The parent's watch on the time is coarse, so an overrun is caught here too.
    #[inline]
    fn call(
        &mut self,
        f: impl FnOnce(&mut dyn Runner<T, U>) -> Result<Option<U>>,
    ) -> Result<Option<U>> {
        let Some(spent) = &mut self.spent else { return f(&mut *self.runner) };
        let started = Instant::now();
        let outcome = f(&mut *self.runner);
        *spent += started.elapsed();
        in_time(outcome, *spent, self.rules.timeout)
    }
}
