//! A running `batch`: it pulls, keeps the time, and gives the batches that have closed.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::time::Sleep;

use super::open::{Batches, Bounds, Closed};
use super::options::{Key, Options, Short};
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, MAX_CHUNK, Pull, PullSize, Pulled, StepContext, catch,
};
use crate::step::Cycle;
use crate::{Error, Result};

pub(super) struct Batching<T> {
    options: Options<T>,
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    context: StepContext,
    pull_size: PullSize,
    items: Chunk<T>,
    batches: Batches<T, Key>,
    /// With `max_wait`: the runtime, whose clock may be paused, and its timer.
    runtime: Option<Handle>,
    timer: Option<Pin<Box<Sleep>>>,
    /// Inside `recurse`: the cycle, and how many items it was told that the open batches hold.
    cycle: Option<(Arc<dyn Cycle>, usize)>,
}

impl<T: Send> Batching<T> {
    pub(super) fn new(
        options: Options<T>,
        upstream: BoxPull<T>,
        context: StepContext,
        cycle: Option<Arc<dyn Cycle>>,
    ) -> Result<Self> {
        let weight = options.weight.as_ref().map_or(usize::MAX, |(max, _)| *max);
        Ok(Self {
            runtime: options.max_wait.map(|_| context.env.runtime().cloned()).transpose()?,
            batches: Batches::new(Bounds { items: options.size, weight, wait: options.max_wait }),
            options,
            upstream: Some(upstream),
            context,
            pull_size: PullSize::new(),
            items: Chunk::new(),
            timer: None,
            cycle: cycle.map(|cycle| (cycle, 0)),
        })
    }

    /// Whether the number of items alone says where a batch ends.
    fn is_by_count(&self) -> bool {
        self.options.key.is_none() && self.options.weight.is_none()
    }

    fn now(&self) -> Option<Instant> {
        let _inside = self.runtime.as_ref()?.enter();
        Some(tokio::time::Instant::now().into_std())
    }

    /// Puts what was pulled into batches, and closes those that are due.
    fn sort(&mut self, cx: &mut Context<'_>) {
        let now = self.now();
        if self.is_by_count() {
            self.batches.extend(&mut self.items, &Key::default(), now);
        }
        while let Some(item) = self.items.front() {
            let key = self.options.key.as_ref().map_or_else(Key::default, |key| key(item));
            let weight = self.options.weight.as_ref().map_or(0, |(_, weigh)| weigh(item));
            self.batches.push(&mut self.items, key, weight, now);
        }
        now.into_iter().for_each(|now| self.batches.close_due(now));
        if self.upstream.is_none() || self.is_stalled(cx) {
            self.batches.close_all();
            self.is_stalled(cx);
        }
    }

    fn is_stalled(&mut self, cx: &mut Context<'_>) -> bool {
        let held = self.batches.held();
        self.cycle.as_mut().is_some_and(|(cycle, reported)| {
            cycle.is_stalled(std::mem::replace(reported, held), held, cx.waker())
        })
    }

    /// Whether a batch is due already. If not, `cx` is woken when one is.
    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> bool {
        let (Some(runtime), Some(due)) = (&self.runtime, self.batches.deadline()) else {
            self.timer = None;
            return false;
        };
        let (_inside, due) = (runtime.enter(), due.into());
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(due)));
        if timer.deadline() != due {
            timer.as_mut().reset(due);
        }
        timer.as_mut().poll(cx).is_ready()
    }

    /// The batch as the consumer gets it, unless it is dropped.
    fn finish(&self, Closed { items, short }: Closed<T>) -> Result<Option<Vec<T>>> {
        let mut batch = match &self.options.short {
            Short::Drop if short => {
                items.for_each(drop);
                return Ok(None);
            }
            _ => items.into_vec(),
        };
        if let (true, Short::Pad(pad)) = (short, &self.options.short) {
            let refused = |cause| Error::refused("pad a batch", cause);
            batch.try_reserve_exact(self.options.size - batch.len()).map_err(refused)?;
            batch.resize_with(self.options.size, &**pad);
        }
        if batch.capacity() > 2 * batch.len() {
            batch.shrink_to_fit();
        }
        Ok(Some(batch))
    }

    fn give(&mut self, out: &mut Chunk<Vec<T>>, most: usize) -> Result<()> {
        let (before, mut items) = (out.len(), 0);
        while out.len() - before < most
            && let Some(closed) = self.batches.pop()
        {
            items += closed.items.len();
            out.extend(self.finish(closed)?);
        }
        self.context.meter.items_out.add(out.len() - before);
        self.context.meter.finished.add(items);
        Ok(())
    }
}

impl<T: Send> Pull<Vec<T>> for Batching<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<Vec<T>>, demand: Demand) -> Pulled {
        let (mut flow, before, by_count) = (Flow::More, out.len(), self.is_by_count());
        if let Some(upstream) = self.upstream.as_mut().filter(|_| !self.batches.has_closed()) {
            let want = if by_count { self.options.size - self.batches.held() } else { 1 };
            let want = want.min(MAX_CHUNK);
            let spare = self.pull_size.size().saturating_sub(want);
            let may_block = demand.may_block && self.runtime.is_none();
            flow =
                upstream.pull(cx, &mut self.items, Demand { want, spare, may_block, ..demand })?;
            self.pull_size.count(self.items.len());
            self.context.meter.items_in.add(self.items.len());
            self.upstream.take_if(|_| flow == Flow::End);
            catch(|| self.sort(cx)).map_err(|error| self.context.fail(error))?;
        }
        // A short batch is never given after an error.
        self.context.scope.check()?;
        let given = catch(|| self.give(out, demand.with_spare())).flatten();
        given.map_err(|error| self.context.fail(error))?;

        let has_more = self.batches.has_closed() || flow == Flow::Wait && self.poll_deadline(cx);
        Ok(match self.upstream {
            None if !has_more => Flow::End,
            Some(_) if !has_more && out.len() == before => flow,
            _ => Flow::More,
        })
    }
}
