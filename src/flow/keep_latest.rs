use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::link::Shape;
use crate::Step;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Mutex, Pull, PullSize, Pulled, StepContext, Stopped, Yield,
};

/// Never holds back what is upstream: keeps the newest `n` items, and drops the older.
///
/// It suits a reader that wants the present state, and not a backlog. 0 is a `Config` error.
/// Under `serial()` nothing runs between reads, so nothing is dropped.
///
/// ```
/// use pipeln::prelude::*;
///
/// let latest = ((0..1_000) | flow::keep_latest(1)).wait()?;
/// assert_eq!(latest.last(), Some(&999));
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn keep_latest<T: Send + 'static>(n: usize) -> Step<T, T> {
    let flaw = (n == 0).then_some("it would keep 0 items, and needs at least 1");
    Shape { flaw, ..Shape::new("flow::keep_latest", Yield::One) }.step(
        move |upstream, context, _| {
            let buffer =
                Arc::new(Mutex::new(Buffer { items: Chunk::new(), ended: false, consumer: None }));
            let mut feeder = Feeder {
                upstream,
                context: context.clone(),
                buffer: buffer.clone(),
                keep: n,
                pull_size: PullSize::new(),
                items: Chunk::new(),
            };
            if context.env.serial {
                return Ok(Latest { buffer, context, feeder: Some(feeder) });
            }
            let scope = context.scope.clone();
            let _ = context.spawn_anywhere(async move {
                scope.token().run_until_cancelled(poll_fn(|cx| feeder.poll(cx))).await;
            });
            Ok(Latest { buffer, context, feeder: None })
        },
    )
}

struct Buffer<T> {
    items: Chunk<T>,
    ended: bool,
    consumer: Option<Waker>,
}

struct Feeder<T> {
    upstream: BoxPull<T>,
    context: StepContext,
    buffer: Arc<Mutex<Buffer<T>>>,
    keep: usize,
    pull_size: PullSize,
    items: Chunk<T>,
}

impl<T> Feeder<T> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let demand = Demand { greedy: true, ..Demand::exactly(self.pull_size.size()) };
        match self.pull(cx, demand) {
            Ok(Flow::End) | Err(Stopped) => return Poll::Ready(()),
            Ok(Flow::More) => cx.waker().wake_by_ref(),
            Ok(Flow::Wait) => {}
        }
        Poll::Pending
    }

    fn pull(&mut self, cx: &mut Context<'_>, demand: Demand) -> Pulled {
        let flow = self.upstream.pull(cx, &mut self.items, demand)?;
        let count = self.items.len();
        self.pull_size.count(count);

        let mut buffer = self.buffer.lock();
        buffer.items.take_all(&mut self.items);
        let excess = buffer.items.len().saturating_sub(self.keep);
        let dropped = self.items.take_from(&mut buffer.items, excess);
        self.context.meter.items_in.add(count);
        self.context.meter.finished.add(dropped);
        buffer.ended = flow == Flow::End;
        let consumer = buffer.consumer.take_if(|_| count > 0 || flow == Flow::End);
        drop(buffer);

        consumer.into_iter().for_each(Waker::wake);
        self.context.guard(|| self.items.by_ref().for_each(drop))?;
        Ok(flow)
    }
}

struct Latest<T> {
    buffer: Arc<Mutex<Buffer<T>>>,
    context: StepContext,
    /// Under `serial()`, where it is no task.
    feeder: Option<Feeder<T>>,
}

impl<T: Send> Pull<T> for Latest<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        self.context.scope.check()?;
        let fed = self
            .feeder
            .as_mut()
            .map(|feeder| feeder.pull(cx, Demand { want: 1, spare: 0, ..demand }));
        let fed = fed.transpose()?;

        let mut buffer = self.buffer.lock();
        // No read-ahead: it would go stale.
        let given = out.take_from(&mut buffer.items, demand.most());
        self.context.meter.items_out.add(given);
        self.context.meter.finished.add(given);
        Ok(match fed {
            _ if !buffer.items.is_empty() => Flow::More,
            Some(flow) => flow,
            None if buffer.ended => Flow::End,
            None => {
                buffer.consumer = Some(cx.waker().clone());
                Flow::Wait
            }
        })
    }
}
