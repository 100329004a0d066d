//! The place of one running item, which is used again for the next.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use pin_project::pin_project;

use crate::engine::pool::Pool;
use crate::engine::{Attempt, Begin, Decision, Permit, Stopped, catch};
use crate::task::hooks::Copies;
use crate::task::item;
use crate::task::verb::Verb;
use crate::{Error, Result};

/// An item with its place in the input, and its permit if the pool has begun to acquire that.
type Taken<T> = (u64, T, Option<Permit>);
/// Never [`Decision::Retry`].
pub(super) type Judged<U> = BoxFuture<'static, Result<Decision<U>, Stopped>>;

pub(in crate::task) trait Cell<T: Send + 'static, U: Send + 'static>: Send {
    /// Polls a new item once, with no rules to keep.
    fn start(self: Pin<&mut Self>, cx: &mut Context<'_>, item: T) -> Poll<Result<Option<U>>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Option<U>>>;

    /// A future for all of an item's attempts. `weight` is how many items its time stands for, if
    /// it is sampled.
    fn attempts(&self, pool: Arc<Pool<T, U>>, item: Taken<T>, weight: Option<u32>) -> Judged<U>;
}

pub(in crate::task) type MakeCell<T, U> = Box<dyn Fn() -> Pin<Box<dyn Cell<T, U>>> + Send + Sync>;

/// `state` makes the `()` that stands for a worker's state.
pub(in crate::task) fn cells<S, T, U, V>(verb: Arc<Copies<V>>, state: fn() -> S) -> MakeCell<T, U>
where
    S: Send + 'static,
    T: Send + 'static,
    U: Send + 'static,
    V: Verb<S, T, U>,
{
    let run = move |verb: V, item: T| async move {
        let mut state = state();
        let mut results = pin!(verb.begin(&mut state, item));
        poll_fn(|cx| futures::Stream::poll_next(results.as_mut(), cx)).await.transpose()
    };
    Box::new(move || Box::pin(FutureCell { verb: verb.get(), run, future: None }))
}

#[pin_project]
struct FutureCell<V, F, Fut> {
    verb: V,
    run: F,
    #[pin]
    future: Option<Fut>,
}

impl<T, U, V, F, Fut> Cell<T, U> for FutureCell<V, F, Fut>
where
    T: Send + 'static,
    U: Send + 'static,
    V: Clone + Send + 'static,
    F: Fn(V, T) -> Fut + Copy + Send + 'static,
    Fut: Future<Output = Result<Option<U>>> + Send + 'static,
{
    #[inline]
    fn start(mut self: Pin<&mut Self>, cx: &mut Context<'_>, item: T) -> Poll<Result<Option<U>>> {
        let mut this = self.as_mut().project();
        catch(|| this.future.set(Some((this.run)(this.verb.clone(), item))))?;
        self.poll(cx)
    }

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Option<U>>> {
        let future = self.project().future.as_pin_mut().expect("polled after its start");
        catch(|| future.poll(cx))?
    }

    fn attempts(&self, pool: Arc<Pool<T, U>>, item: Taken<T>, weight: Option<u32>) -> Judged<U> {
        let (verb, run) = (self.verb.clone(), self.run);
        attempts(pool, item, weight, move |item| run(verb.clone(), item)).boxed()
    }
}

async fn attempts<T: Send + 'static, U: Send + 'static, Fut: Future<Output = Result<Option<U>>>>(
    pool: Arc<Pool<T, U>>,
    item: Taken<T>,
    weight: Option<u32>,
    mut run: impl FnMut(T) -> Fut,
) -> Result<Decision<U>, Stopped> {
    let (rules, context, mut attempt) = (&pool.options.rules, &pool.context, Attempt::default());
    attempt.start(rules, context, item)?;
    loop {
        let begun = poll_fn(|cx| attempt.poll_begin(cx, rules, context)).await?;
        let outcome = match begun {
            Begin::Settled(outcome) => outcome.map(|()| None),
            Begin::Run(item) => {
                let (mut future, timeout) = (pin!(run(item)), rules.timeout_of(|| attempt.seq));
                let poll = |cx: &mut Context<'_>| catch(|| future.as_mut().poll(cx))?;
                if timeout.is_none() && weight.is_none() {
                    poll_fn(poll).await
                } else {
                    let (outcome, spent) = item::timed(timeout, Duration::ZERO, poll).await;
                    weight.into_iter().for_each(|weight| {
                        context.meter.add_samples(std::iter::once((spent, weight)))
                    });
                    outcome
                }
            }
        };
        match attempt.judge(rules, context, outcome)? {
            Decision::Retry => {}
            ended => return Ok(ended),
        }
        context.env.yield_now().await;
    }
}

/// Decides on the outcome of an item that has no rules to keep.
#[inline]
pub(super) fn judge_plain<T: Send, U: Send>(
    pool: &Pool<T, U>,
    seq: u64,
    outcome: Result<Option<U>>,
) -> Result<Decision<U>, Stopped> {
    outcome
        .map_or_else(|error| judge_failure(pool, seq, error), |result| Ok(Decision::Done(result)))
}

#[cold]
pub(super) fn judge_failure<T: Send, U: Send>(
    pool: &Pool<T, U>,
    seq: u64,
    error: Error,
) -> Result<Decision<U>, Stopped> {
    let mut attempt = Attempt::default();
    attempt.seq = seq;
    attempt.judge(&pool.options.rules, &pool.context, Err(error))
}
