//! An `Iterator` as a source. It may block, so it has a thread of its own.

use std::any::Any;
use std::ops::{Range, RangeFrom, RangeInclusive};
use std::task::Context;
use std::vec;

use super::handover::Handover;
use super::{from_memory, from_vec, source, source_error};
use crate::engine::{BoxPull, Chunk, Demand, Flow, Pull, Pulled, StepContext, catch};
use crate::error::BoxError;
use crate::{Result, Stage};

/// Begins a pipeline from an iterator, which is read lazily and may be endless.
///
/// The iterator may block, even until the pipeline's previous result has been read. That stalls
/// neither the runtime nor the items that it has already given. A `Vec`, an array or a range needs
/// no `from_iter`: it takes `|` directly.
///
/// ```
/// use pipeln::prelude::*;
///
/// let (jobs, queue) = std::sync::mpsc::channel();
/// let mut results = (pipeln::from_iter(queue) | thread::map(|x: u32| x * 2)).into_iter();
///
/// jobs.send(21).unwrap();
/// assert_eq!(results.next().transpose()?, Some(42));
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn from_iter<I>(items: I) -> Stage<I::Item>
where
    I: IntoIterator<Item: Send + 'static, IntoIter: Send + 'static>,
{
    let mut items = items.into_iter();
    // A `Vec`'s own iterator would abort the program if two of its items panicked in `Drop`.
    if let Some(items) = (&mut items as &mut dyn Any).downcast_mut::<vec::IntoIter<I::Item>>() {
        return from_vec(std::mem::take(items).collect());
    }
    if never_blocks::<I::Item>(&items) {
        return from_memory(items);
    }
    from_results(items.map(Ok))
}

/// Begins a pipeline from an iterator of `Result`s, as [`from_iter`] does. The first `Err` stops
/// the pipeline.
///
/// ```
/// use pipeln::prelude::*;
/// use std::io::BufRead;
///
/// let lines = pipeln::try_from_iter("one\nthree".as_bytes().lines());
/// assert_eq!((lines | thread::map(|line: String| line.len())).wait()?, [3, 5]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn try_from_iter<T, E, I>(items: I) -> Stage<T>
where
    T: Send + 'static,
    E: Into<BoxError> + 'static,
    I: IntoIterator<Item = Result<T, E>, IntoIter: Send + 'static>,
{
    from_results(items.into_iter().map(|item| item.map_err(source_error)))
}

/// The sources that take `|` directly behave the same through `from_iter`.
fn never_blocks<T: 'static>(items: &dyn Any) -> bool {
    items.is::<Range<T>>() || items.is::<RangeInclusive<T>>() || items.is::<RangeFrom<T>>()
}

fn from_results<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
) -> Stage<T> {
    source("from_iter", items.size_hint(), |context| {
        Ok(Iter { items: Some(items), thread: None, context })
    })
}

/// The running form of an iterator that may block.
pub(super) fn pull_iter<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
    context: StepContext,
) -> BoxPull<T> {
    Box::new(Iter { items: Some(items), thread: None, context })
}

struct Iter<T, I> {
    /// Here until a pull that must not block sends it to its thread.
    items: Option<I>,
    thread: Option<Handover<T>>,
    context: StepContext,
}

impl<T: Send + 'static, I: Iterator<Item = Result<T>> + Send + 'static> Pull<T> for Iter<T, I> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let context = &self.context;
        if let Some(items) = &mut self.items {
            if context.scope.is_draining() {
                return Ok(Flow::End);
            }
            if demand.may_block && !context.env.may_drain {
                // One at a time, as the next item may depend on this one's fate.
                let next = catch(|| items.next().transpose()).flatten();
                let Some(item) = next.map_err(|error| context.fail(error))? else {
                    context.guard(|| self.items = None)?;
                    return Ok(Flow::End);
                };
                out.push_back(item);
                context.meter.count(1, 1);
                return Ok(Flow::More);
            }
        }
        if let Some(items) = self.items.take() {
            self.thread = Some(Handover::start(items, context)?);
        }
        self.thread.as_mut().map_or(Ok(Flow::End), |thread| thread.pull(cx, out, demand))
    }
}
