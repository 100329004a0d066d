use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, Sleep};

use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Flow, MAX_CHUNK, Meter, Mutex, Profile, Pull, PullSize,
    Pulled, Role, Scope, StepContext, Stopped, Yield,
};
use crate::step::Link;
use crate::{Error, Result, Step, kind};

/// Gathers items into `Vec`s of `n`. The last may be shorter, and is never given after an error.
///
/// `usize::MAX` gathers all. 0 is a `Config` error. Its options are
/// [`max_wait`](Step::max_wait), [`drop_incomplete`](Step::drop_incomplete) and
/// [`pad_with`](Step::pad_with).
///
/// ```
/// use pipeln::prelude::*;
///
/// assert_eq!(((0..5) | flow::batch(2)).wait()?, [vec![0, 1], vec![2, 3], vec![4]]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn batch<T: Send + 'static>(n: usize) -> Step<T, Vec<T>, kind::Batch> {
    Step::new(Batch::<T> { size: n, max_wait: None, short: Short::Give })
}

impl<T: Send + 'static> Step<T, Vec<T>, kind::Batch> {
    /// Closes a batch once `wait` has passed since its first item, even if the source is quiet.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let (rows, stage) = pipeln::channel(100);
    /// let mut batches = (stage | flow::batch(100).max_wait(Duration::from_millis(5))).into_iter();
    /// rows.try_send("the only row").unwrap();
    /// assert_eq!(batches.next().transpose()?, Some(vec!["the only row"]));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn max_wait(self, wait: Duration) -> Self {
        self.edit(|batch: &mut Batch<T>| batch.max_wait = Some(wait))
    }

    /// Drops a batch that is short: the last one, or one that `max_wait` has closed.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// assert_eq!(((0..3) | flow::batch(2).drop_incomplete()).wait()?, [[0, 1]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn drop_incomplete(self) -> Self {
        self.edit(|batch: &mut Batch<T>| batch.short = Short::Drop)
    }

    /// Fills up a batch that is short with copies of `value`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// assert_eq!(((1..4) | flow::batch(2).pad_with(0)).wait()?, [[1, 2], [3, 0]]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn pad_with(self, value: T) -> Self
    where
        T: Clone,
    {
        let value = Mutex::new(value);
        let pad =
            Arc::new(move |batch: &mut Vec<T>, size| batch.resize(size, value.lock().clone()));
        self.edit(|batch: &mut Batch<T>| batch.short = Short::Pad(pad))
    }
}

type Pad<T> = Arc<dyn Fn(&mut Vec<T>, usize) + Send + Sync>;

/// What becomes of a short batch.
enum Short<T> {
    Give,
    Drop,
    Pad(Pad<T>),
}

struct Batch<T> {
    size: usize,
    max_wait: Option<Duration>,
    short: Short<T>,
}

impl<T> Clone for Batch<T> {
    fn clone(&self) -> Self {
        let short = match &self.short {
            Short::Give => Short::Give,
            Short::Drop => Short::Drop,
            Short::Pad(pad) => Short::Pad(pad.clone()),
        };
        Self { short, ..*self }
    }
}

impl<T: Send + 'static> Link for Batch<T> {
    fn profile(&self) -> Profile {
        Profile::new("flow::batch", Role::Flow, Yield::Many)
    }

    fn check(&self, _: &Meter) -> Result<()> {
        match (self.size, &self.short) {
            (0, _) => Err(Error::config("the batch size is 0, and must be at least 1")),
            (usize::MAX, Short::Pad(_)) => {
                Err(Error::config("a batch of all the items cannot be padded"))
            }
            _ => Ok(()),
        }
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        let runtime = self.max_wait.map(|_| context.env.runtime().cloned()).transpose()?;
        Ok(AnyPull::new(Batching {
            batch: self.clone(),
            upstream: Some(upstream.typed()),
            context,
            items: Chunk::new(),
            pull_size: PullSize::new(),
            runtime,
            timer: None,
            opened: None,
        }))
    }
}

struct Batching<T> {
    batch: Batch<T>,
    /// `None` after its end.
    upstream: Option<BoxPull<T>>,
    context: StepContext,
    /// The open batch, and any loan from upstream after it.
    items: Chunk<T>,
    pull_size: PullSize,
    /// The rest is for `max_wait`.
    runtime: Option<Handle>,
    timer: Option<Pin<Box<Sleep>>>,
    opened: Option<Instant>,
}

impl<T: Send> Pull<Vec<T>> for Batching<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<Vec<T>>, demand: Demand) -> Pulled {
        let (size, before, mut flow) = (self.batch.size, self.items.len(), Flow::More);
        if before < size
            && let Some(upstream) = &mut self.upstream
        {
            let want = (size - before).min(MAX_CHUNK);
            let spare = self.pull_size.size().saturating_sub(want);
            let may_block = demand.may_block && self.runtime.is_none();
            flow =
                upstream.pull(cx, &mut self.items, Demand { want, spare, may_block, ..demand })?;
            self.pull_size.count(self.items.len() - before);
            self.context.meter.items_in.add(self.items.len() - before);
            self.upstream.take_if(|_| flow == Flow::End);
        }
        self.give(cx, out, demand, flow)
    }
}

impl<T> Batching<T> {
    fn give(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Chunk<Vec<T>>,
        demand: Demand,
        flow: Flow,
    ) -> Pulled {
        let (size, held) = (self.batch.size, self.items.len());
        let full = (held / size).min(demand.with_spare());
        out.extend((0..full).map(|_| self.split_off(size)));
        self.context.meter.items_out.add(full);
        self.context.meter.finished.add(full * size);

        if full > 0 {
            self.opened = None;
            // Starts the clock for the items that are left over.
            self.is_overdue(cx);
            return Ok(Flow::More);
        }
        if held > 0 && (self.upstream.is_none() || self.is_overdue(cx)) {
            self.give_short(out)?;
        }
        Ok(if self.upstream.is_some() { flow } else { Flow::End })
    }

    fn split_off(&mut self, count: usize) -> Vec<T> {
        if count == self.items.len() && self.items.capacity() <= 2 * count {
            return std::mem::take(&mut self.items).into_vec();
        }
        self.items.split_front(count).into()
    }

    #[cold]
    fn give_short(&mut self, out: &mut Chunk<Vec<T>>) -> Result<(), Stopped> {
        self.context.scope.check()?;
        let (size, held) = (self.batch.size, self.items.len());
        (self.opened, self.timer) = (None, None);
        if matches!(self.batch.short, Short::Drop) {
            self.context.guard(|| self.items.by_ref().for_each(drop))?;
        } else {
            let mut batch = self.split_off(held);
            if let Short::Pad(pad) = &self.batch.short {
                let refused = |cause| self.context.fail(Error::refused("pad a batch", cause));
                batch.try_reserve_exact(size - held).map_err(refused)?;
                self.context.guard(|| pad(&mut batch, size))?;
            }
            out.push_back(batch);
            self.context.meter.items_out.add(1);
        }
        self.context.meter.finished.add(held);
        Ok(())
    }

    /// Whether the open batch has waited long enough. If not, `cx` is woken when it has.
    fn is_overdue(&mut self, cx: &mut Context<'_>) -> bool {
        let (Some(runtime), Some(wait)) = (&self.runtime, self.batch.max_wait) else {
            return false;
        };
        if self.items.is_empty() {
            return false;
        }
        let _inside = runtime.enter();
        let now = Instant::now();
        let Some(due) = self.opened.get_or_insert(now).checked_add(wait) else { return false };
        if now >= due {
            return true;
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(due)));
        if timer.deadline() != due {
            timer.as_mut().reset(due);
        }
        timer.as_mut().poll(cx).is_ready()
    }
}
