//! The end of a running pipeline, which turns chunks into single items and gives the error.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::runtime::{Handle, RuntimeFlavor};

use super::ending::Ending;
use super::plan::{Origin, Plan};
use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Env, Flow, InlineTasks, MAX_CHUNK, Meter, Pull, PullSize,
    Pulled, Scope, Settling, StepContext, Stopped, catch, discard,
};
use crate::{Error, Result};

/// Who is reading.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Async,
    Blocking,
    /// Must not block, will not be woken, and gives up on a barren flow at this time.
    Probing(Instant),
}

pub(super) struct Reader<T> {
    /// `None` after the end or a stop.
    pull: Option<BoxPull<T>>,
    buffer: Chunk<T>,
    scope: Scope,
    pull_size: PullSize,
    /// Work done since the task was last offered to the runtime, in items.
    effort: usize,
    settling: Settling,
    /// The error or the end has been given.
    closed: bool,
    /// The scope has been told that the reader waits.
    waiting: bool,
    in_order: bool,
    /// Steps were attached later, and their reader decides when to give up on running items.
    adopted: bool,
    /// A `stop_on` came after the start, so the source does not know that it must not block.
    may_drain: bool,
    inline_tasks: InlineTasks,
    pub(super) runtime: Option<Handle>,
    pub(super) meter: Arc<Meter>,
}

impl<T: Send + 'static> Reader<T> {
    /// A pull that gave nothing may have been a long one.
    const BARREN_EFFORT: usize = 4096;

    /// Starts `plan`, on `runtime` or else the shared one.
    pub(super) fn launch(plan: Plan, runtime: Option<Handle>) -> Self {
        let (scope, meter, in_order) = (Scope::default(), plan.meter().clone(), plan.is_in_order());
        if runtime.as_ref().is_some_and(|rt| rt.runtime_flavor() == RuntimeFlavor::CurrentThread) {
            scope.runs_on(std::thread::current().id());
        }
        let env = Env::new(runtime.clone());
        let launched = catch(|| plan.launch(&env, &scope));
        let pull = launched.unwrap_or_else(|error| Err(scope.fail(error)));
        Self {
            pull: pull.ok().map(AnyPull::typed),
            buffer: Chunk::new(),
            scope,
            pull_size: PullSize::new(),
            effort: 0,
            settling: Settling::default(),
            closed: false,
            waiting: false,
            in_order,
            adopted: false,
            may_drain: false,
            inline_tasks: env.inline_tasks,
            runtime,
            meter,
        }
    }

    /// An item that is at hand, unless an error has overtaken it.
    #[inline]
    pub(super) fn buffered(&mut self) -> Option<T> {
        if self.scope.is_stopped() {
            return None;
        }
        if let Some(item) = self.buffer.pop_front() {
            return Some(item);
        }
        self.effort += 1;
        self.pull.as_mut().filter(|_| self.effort < Self::BARREN_EFFORT)?.next_now()
    }

    #[inline]
    pub(super) fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        mode: Mode,
    ) -> Poll<Option<Result<T>>> {
        loop {
            if let Some(item) = self.buffered() {
                return Poll::Ready(Some(Ok(item)));
            }
            let spare = self.pull_size.size() - 1;
            let may_block = mode == Mode::Blocking && !self.may_drain;
            let demand = Demand { want: 1, spare, greedy: false, may_block };
            if !ready!(self.poll_more(cx, demand, mode)) {
                return self.poll_close(cx).map(|error| error.map(Err));
            }
        }
    }

    pub(super) fn poll_all(&mut self, cx: &mut Context<'_>, mode: Mode) -> Poll<Result<Vec<T>>> {
        let may_block = mode == Mode::Blocking && !self.may_drain;
        let demand = Demand { want: 1, spare: MAX_CHUNK, greedy: true, may_block };
        while ready!(self.poll_more(cx, demand, mode)) {}
        if !self.scope.is_stopped() {
            self.closed = true;
            self.scope.cancel();
        }
        // An error that was read before still means that the rest is not the whole.
        match (self.scope.error(), self.closed) {
            (None, _) => Poll::Ready(Ok(std::mem::take(&mut self.buffer).into_vec())),
            (Some(error), true) => Poll::Ready(Err(error)),
            (Some(error), false) => self.poll_close(cx).map(|_| Err(error)),
        }
    }

    /// Pulls once. `false` means that nothing more will come.
    #[inline]
    fn poll_more(&mut self, cx: &mut Context<'_>, demand: Demand, mode: Mode) -> Poll<bool> {
        if self.effort >= 256 {
            ready!(self.cooperate(cx, mode));
        }
        let Some(pull) = self.pull.as_mut().filter(|_| !self.scope.is_stopped()) else {
            return Poll::Ready(false);
        };
        let before = self.buffer.len();
        let pulled = catch(|| pull.pull(cx, &mut self.buffer, demand));
        let got = self.buffer.len() - before;
        self.pull_size.count(got);
        self.effort += got;
        if got > 0 && std::mem::take(&mut self.waiting) {
            self.scope.end_wait();
        }
        match pulled {
            Ok(Ok(Flow::More | Flow::Wait)) if got > 0 => Poll::Ready(true),
            Ok(Ok(Flow::More)) => {
                self.effort += Self::BARREN_EFFORT;
                Poll::Ready(true)
            }
            Ok(Ok(Flow::Wait)) => self.wait(cx, mode),
            Ok(Ok(Flow::End)) => self.finish(None),
            // The scope has the real error by now, and keeps it. If not, this is still no end.
            Ok(Err(Stopped)) => self.finish(Some(Error::failed("its input stopped early"))),
            Err(error) => self.finish(Some(error)),
        }
    }

    /// Lets other tasks, or a caller that must not wait, have a turn during an endless flow.
    #[cold]
    fn cooperate(&mut self, cx: &mut Context<'_>, mode: Mode) -> Poll<()> {
        self.effort = 0;
        match mode {
            Mode::Async => tokio::task::coop::poll_proceed(cx).map(|budget| budget.made_progress()),
            Mode::Probing(until) if Instant::now() >= until => Poll::Pending,
            Mode::Probing(_) | Mode::Blocking => Poll::Ready(()),
        }
    }

    #[cold]
    fn wait(&mut self, cx: &mut Context<'_>, mode: Mode) -> Poll<bool> {
        if mode == Mode::Blocking {
            self.refuse_deadlock();
        }
        self.inline_tasks.poll(cx);
        self.waiting = true;
        match self.scope.wake_reader_on_stop(cx.waker()) {
            Ok(()) => Poll::Pending,
            Err(Stopped) => Poll::Ready(false),
        }
    }

    #[cold]
    fn finish(&mut self, panic: Option<Error>) -> Poll<bool> {
        let dropped = panic.map_or_else(|| catch(|| self.pull = None), Err);
        if let Err(error) = dropped {
            self.scope.fail(self.meter.blame(error));
        }
        Poll::Ready(true)
    }

    /// Stops the pipeline if blocking this thread would block its runtime.
    pub(super) fn refuse_deadlock(&self) {
        if self.scope.needs_this_thread() {
            self.scope.fail(Error::config(
                "cannot block on a stage that runs on this thread's `current_thread` runtime; \
                 `.await` it, or make the first read a blocking one",
            ));
        }
    }

    /// Ends the run, and gives its error once.
    #[cold]
    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Option<Error>> {
        if self.closed {
            return Poll::Ready(None);
        }
        self.scope.cancel();
        discard((self.pull.take(), std::mem::take(&mut self.buffer)));
        let error = self.scope.error();
        if error.is_some() {
            ready!(self.settling.poll(cx, &self.scope));
        }
        self.closed = true;
        Poll::Ready(error)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn end_by(&mut self, ending: Ending) {
        self.may_drain |= ending.may_drain();
        let (env, scope) = (Env::new(self.runtime.clone()), self.scope.clone());
        let _ =
            ending.apply(&StepContext { env, scope, meter: self.meter.clone(), ordered: false });
    }
}

impl<T> Drop for Reader<T> {
    fn drop(&mut self) {
        self.scope.cancel();
        if !self.adopted {
            self.scope.interrupt();
        }
        discard(self.pull.take());
    }
}

/// A stage that has started goes on as the origin of the steps that are attached to it later.
impl<T: Send + 'static> Origin for Reader<T> {
    fn launch(mut self: Box<Self>, context: StepContext) -> Result<AnyPull, Stopped> {
        self.may_drain |= context.env.may_drain;
        self.adopted = true;
        context.scope.adopt(&self.scope, true);
        Ok(AnyPull::from_box(self))
    }

    fn order(&mut self) -> Result<()> {
        let cause =
            "the stage has already started out of order; attach `ordered()` before it is read";
        if self.in_order { Ok(()) } else { Err(Error::config(cause)) }
    }

    fn is_in_order(&self) -> bool {
        self.in_order
    }

    fn serial(&mut self) -> Result<()> {
        Err(Error::config("`serial()` came after the stage had started"))
    }
}

impl<T: Send> Pull<T> for Reader<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        if out.take_from(&mut self.buffer, demand.most()) > 0 {
            return Ok(Flow::More);
        }
        let demand = Demand { may_block: demand.may_block && !self.may_drain, ..demand };
        self.inline_tasks.poll(cx);
        match &mut self.pull {
            Some(pull) => pull.pull(cx, out, demand),
            None => self.scope.error().map_or(Ok(Flow::End), |_| Err(Stopped)),
        }
    }
}
