//! A `Stream` as a source.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use futures::{Stream, StreamExt, TryStream, TryStreamExt};
use tokio::runtime::Handle;

use super::{source, source_error};
use crate::engine::{Chunk, Demand, Flow, Pull, Pulled, StepContext, Stopwatch, catch, wake_fn};
use crate::error::BoxError;
use crate::{Error, Result, Stage, Step};

/// Begins a pipeline from any [`Stream`].
///
/// A stage that went through a stream adapter is a new source: `ordered()`, `stop_on` and reports
/// after it do not reach the steps before it.
pub trait PipeExt: Stream<Item: Send> + Send + Sized + 'static {
    /// A stage of this stream's items.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = futures::stream::iter(1..4).into_stage() | thread::map(|x: u32| x * 2);
    /// assert_eq!(stage.wait()?, [2, 4, 6]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    fn into_stage(self) -> Stage<Self::Item> {
        from_stream("stream", self.map(Ok))
    }

    /// A stage of the `Ok` values of a stream of `Result`s. The first `Err` stops the pipeline;
    /// if it is this crate's [`Error`], it keeps its kind and step.
    ///
    /// ```
    /// use futures::TryStreamExt;
    /// use pipeln::prelude::*;
    ///
    /// let numbers = (1..) | thread::map(|x: u32| x * x);
    /// let small = numbers.try_take_while(|&x| async move { Ok(x < 10) }).try_into_stage();
    /// assert_eq!((small | sync::map(|x: u32| x + 1)).wait()?, [2, 5, 10]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    fn try_into_stage(self) -> Stage<Self::Ok>
    where
        Self: TryStream<Ok: Send, Error: Into<BoxError>>,
    {
        from_stream("stream", self.map_err(source_error))
    }

    /// The same as `self.into_stage() | step`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = futures::stream::iter(1..4).pipe(thread::map(|x| x * 2));
    /// assert_eq!(stage.wait()?, [2, 4, 6]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    fn pipe<U: Send + 'static, K>(self, step: Step<Self::Item, U, K>) -> Stage<U> {
        self.into_stage().pipe(step)
    }
}

impl<S: Stream<Item: Send> + Send + 'static> PipeExt for S {}

pub(super) fn from_stream<T: Send + 'static>(
    label: &'static str,
    stream: impl Stream<Item = Result<T>> + Send + 'static,
) -> Stage<T> {
    source(label, stream.size_hint(), |context| {
        let consumer = Arc::new(AtomicWaker::new());
        let on_drain = consumer.clone();
        context.scope.on_drain(wake_fn(move || on_drain.wake()));
        let runtime = context.env.runtime()?.clone();
        Ok(Streaming { stream: Box::pin(stream), context, runtime, consumer, error: None })
    })
}

struct Streaming<S> {
    stream: Pin<Box<S>>,
    context: StepContext,
    runtime: Handle,
    consumer: Arc<AtomicWaker>,
    /// Held back for one pull, so that the items before it are given first.
    error: Option<Error>,
}

impl<T, S: Stream<Item = Result<T>> + Send> Pull<T> for Streaming<S> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        if let Some(error) = self.error.take() {
            return Err(self.context.fail(error));
        }
        let (before, mut stopwatch) = (out.len(), Stopwatch::new());
        // Any thread may pull, and the stream may want timers or to spawn.
        let _inside = self.runtime.enter();
        let polled = catch(|| {
            while !self.context.scope.is_draining() {
                match self.stream.as_mut().poll_next(cx) {
                    Poll::Ready(Some(item)) => out.push_back(item?),
                    Poll::Ready(None) => break,
                    Poll::Pending => {
                        self.consumer.register(cx.waker());
                        return Ok(if self.context.scope.is_draining() {
                            Flow::End
                        } else {
                            Flow::Wait
                        });
                    }
                }
                if out.len() - before >= demand.most() || stopwatch.is_up(1) {
                    return Ok(Flow::More);
                }
            }
            Ok(Flow::End)
        });
        self.context.meter.count(out.len() - before, out.len() - before);
        match polled.flatten() {
            Ok(flow) => Ok(flow),
            Err(error) if out.len() == before => Err(self.context.fail(error)),
            Err(error) => {
                self.error = Some(error);
                Ok(Flow::More)
            }
        }
    }
}
