//! Inside a worker process: running the hooks and the items.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::{Duration, Instant};

use super::events::Forwarding;
use super::link::{Message, Parent, take_value};
use super::memory::MemoryLimit;
use crate::blocking::{Runner, Started};
use crate::engine::{Sampler, Throttle, catch, cpu, discard, in_time};
use crate::process::buffer::Incoming;
use crate::process::item::Item;
use crate::process::sys::{self, Portable};
use crate::process::transport::{self, Hello, codec_error, request, tag};
use crate::process::value::Value;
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

/// What a new worker has before it runs any of the user's code.
pub(crate) struct Setup {
    pub(super) parent: Parent,
    pub(super) hello: Hello,
    pub(super) value: Value,
    pub(super) memory: Option<MemoryLimit>,
    pub(super) events: Option<Forwarding>,
}

/// A worker's life.
pub(crate) fn serve<S: 'static, T: Item, U: Item>(mut setup: Setup) {
    let (hello, value) = (&setup.hello, std::mem::take(&mut setup.value));
    let done = hello.done.map(Done::<S>::from_parent);
    let parts = (Start::from_parent(hello.start), done, Verb::<S, T, U>::from_parent(hello.verb));
    let worker = Worker { index: hello.index, count: hello.count };
    match catch(|| start_runner(parts, value, worker)).flatten() {
        Ok(runner) => work(setup, runner),
        Err(error) => setup.parent.answer(Err(error)),
    }
}

fn work<T: Item, U: Item>(setup: Setup, runner: Box<dyn Runner<T, U>>) {
    let Setup { mut parent, hello, mut memory, mut events, .. } = setup;
    if let Some(memory) = &mut memory {
        memory.enforce();
    }
    parent.end(Ok(()));
    let mut worker = WorkerLoop {
        runner,
        hello,
        memory,
        sampler: Sampler::default(),
        examinations: cpu::examinations(),
        spent: None,
        has_credit: false,
    };
    let status = loop {
        events.take_if(|events| events.is_superseded());
        worker.set_busy(false);
        parent.done();
        let status = parent.receive(|parent, mut message| {
            worker.set_busy(true);
            if message.request == request::FINISH {
                return Some(take_value(&mut message.bytes));
            }
            match message.request {
                request::FLUSH => worker.flush(parent),
                _ => worker.run_batch(parent, message),
            }
            None
        });
        if let Some((active, done, failed)) = status {
            break Status { active, done, failed };
        }
    };

    // Tells a crash in `on_done` from a death while idle.
    parent.begin();
    let outcome = catch(|| worker.runner.finish(status));
    let is_childless = !sys::worker::has_had_children();
    parent.notifier.mailbox().header().is_childless.store(is_childless.into(), Release);
    parent.answer(outcome);
}

struct WorkerLoop<T, U> {
    runner: Box<dyn Runner<T, U>>,
    hello: Hello,
    memory: Option<MemoryLimit>,
    sampler: Sampler,
    examinations: Throttle,
    /// The item's running time, if it is being timed.
    spent: Option<Duration>,
    /// A ticket was taken for a result that did not come.
    has_credit: bool,
}

impl<T: Item, U: Item> WorkerLoop<T, U> {
    fn set_busy(&self, is_busy: bool) {
        if let Some(memory) = &self.memory {
            memory.set_busy(is_busy);
        }
    }

    fn run_batch(&mut self, parent: &mut Parent, message: Message<'_>) {
        let watched = message.request == request::WATCHED_BATCH;
        let (mut batch, mut blocks) = (message.bytes, Incoming::from_list(message.blocks));
        let start = || cpu::Stretch::start(self.examinations.allows(Instant::now()));
        let stretch = watched.then(start).flatten();
        self.sampler.switch(watched);
        self.has_credit = false;
        while let Ok(Some(item)) = transport::take(&mut batch)
            && parent.begin()
        {
            let sampled = self.sampler.is_due();
            self.spent = (sampled || self.hello.timeout.is_some()).then_some(Duration::ZERO);
            let outcome = catch(|| {
                let item = blocks.give(|| codec::decode(item)).map_err(codec_error)?;
                self.run(parent, item)
            });
            if let Some(spent) = self.spent.filter(|_| sampled) {
                self.sampler.record(spent);
            }
            match outcome.flatten() {
                Ok(true) => {}
                Ok(false) => parent.end(Ok(())),
                Err(error) => {
                    let _ = catch(|| self.runner.abort());
                    self.enforce_memory();
                    parent.end(Err(error));
                    if self.hello.halt {
                        break;
                    }
                }
            }
        }

        for (time, weight) in self.sampler.drain() {
            let _ = parent.send(tag::SAMPLE, &(time.as_nanos() as u64, weight));
        }
        if let Some(stretch) = stretch {
            let _ = parent.send(tag::CPU, &stretch.end());
        }
    }

    /// Sends a fold's result.
    fn flush(&mut self, parent: &mut Parent) {
        parent.begin();
        let sent = catch(|| {
            let last = self.runner.flush().expect("only a fold is asked, and once");
            let sent = parent.send(tag::LAST, &last);
            discard(last);
            sent
        });
        if let Err(error) = sent.flatten() {
            parent.end(Err(error));
        }
    }

    /// Runs one item, and says whether its end has been sent with its result.
    #[inline]
    fn run(&mut self, parent: &mut Parent, item: T) -> Result<bool> {
        if let Some(result) = self.call(|runner| runner.begin(item))? {
            parent.send(tag::LAST, &result)?;
            // The item has ended, so a panic here could only be blamed on the next.
            discard(result);
            return Ok(true);
        }
        while self.hello.flat && (self.has_credit || parent.get_credit()) {
            self.has_credit = true;
            let Some(result) = self.call(|runner| runner.next())? else { break };
            parent.send(tag::RESULT, &result)?;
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
        let started = self.spent.map(|_| (Instant::now(), sys::worker::resumptions()));
        let outcome = f(&mut *self.runner);
        self.enforce_memory();
        let (Some(spent), Some((started, resumptions))) = (&mut self.spent, started) else {
            return outcome;
        };
        let elapsed = started.elapsed();
        // There is no telling for how long the program was stopped. The parent's watch remains.
        if sys::worker::resumptions() == resumptions {
            *spent += elapsed;
        }
        in_time(outcome, *spent, self.hello.timeout)
    }

    #[inline]
    fn enforce_memory(&mut self) {
        if let Some(memory) = &mut self.memory {
            memory.enforce();
        }
    }
}
