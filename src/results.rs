//! `results()`: a step whose failed items come out as values.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::task::Context;

use rustc_hash::FxHashMap;

use crate::chain::{Lone, Marked};
use crate::engine::pool::StepOptions;
use crate::engine::{
    BoxOutlet, BoxPull, Chunk, Demand, Flow, Mark, Mutex, Outlet, Profile, Pull, Pulled,
    StepContext, catch,
};
use crate::step::{Work, WorkLink};
use crate::{Error, Result, Step, kind};

/// An item that has failed for good, and why. It comes from [`Step::results`].
///
/// It prints as its error does.
///
/// ```
/// use pipeln::prelude::*;
///
/// let mut parsed = (["x"] | thread::try_map(|s: &str| s.parse::<u8>()).results()).wait()?;
/// let (item, error) = parsed.remove(0).unwrap_err().into_parts();
/// assert_eq!((item, error.kind()), ("x", pipeln::ErrorKind::Failed));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone)]
pub struct Rejected<T> {
    item: T,
    error: Error,
}

impl<T> Rejected<T> {
    /// The item, as the step got it.
    pub fn item(&self) -> &T {
        &self.item
    }

    /// The error of its last attempt.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The item and the error.
    pub fn into_parts(self) -> (T, Error) {
        (self.item, self.error)
    }
}

impl<T> fmt::Debug for Rejected<T> {
    /// Leaves out the item, which may be large, and need not be `Debug`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rejected").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> std::error::Error for Rejected<T> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.error.source()
    }
}

impl<T: Clone + Send + 'static, U: Send + 'static, K: kind::Workers> Step<T, U, K> {
    /// Gives each result as an `Ok`, and each item whose attempts are used up as an `Err`, in its
    /// place under `ordered()`. Call it after the step's other options.
    ///
    /// It covers the errors that [`skip_errors`](Self::skip_errors) does, and
    /// [`max_errors`](Self::max_errors) still stops the pipeline. A `flat_map`'s `Err` follows the
    /// results that its item gave. The step keeps a copy of each item that it holds.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let parse = thread::try_map(|s: &str| s.parse::<u8>()).workers(2).results();
    /// for parsed in ["1", "x", "3"] | parse | sync::ordered() {
    ///     match parsed? {
    ///         Ok(number) => println!("{number}"),
    ///         Err(rejected) => println!("{}: {rejected}", rejected.item()),
    ///     }
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn results(self) -> Step<T, Result<U, Rejected<T>>> {
        let step = self.skip_errors().set(|options| options.rules.quiet = true);
        let WorkLink { work, options } = step.link::<WorkLink<T, U>>().clone();
        let link: WorkLink<T, Result<U, Rejected<T>>> =
            WorkLink { work: Arc::new(WithRejects(work)), options };
        let mut nodes = step.nodes;
        nodes[0].link = Arc::new(link);
        Step::from_nodes(nodes)
    }
}

struct WithRejects<T, U>(Arc<dyn Work<T, U>>);

impl<T: Clone + Send + 'static, U: Send + 'static> Work<T, Result<U, Rejected<T>>>
    for WithRejects<T, U>
{
    fn profile(&self) -> Profile {
        self.0.profile()
    }

    fn check(&self, options: &StepOptions<T>) -> Result<()> {
        if options.rules.folds {
            let cause = "a fold's result stems from no single item, so it has no `results()`";
            return Err(Error::config(format!("{cause}; use `dead_letter`")));
        }
        self.0.check(options)
    }

    fn is_concurrent(&self) -> bool {
        self.0.is_concurrent()
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<Result<U, Rejected<T>>>> {
        let (inbox, ready) = (Arc::new(Mutex::new(Chunk::new())), Marked::new(options.traced));
        let lends = self.is_concurrent() && options.maxsize.is_none();
        let copying = Copying {
            upstream,
            context: context.clone(),
            made: Chunk::new(),
            inbox: inbox.clone(),
        };
        let options = StepOptions { traced: true, ..options };
        let work = Some(self.0.launch(Box::new(copying), context.clone(), options)?);
        let (results, marks, copies) = Default::default();
        Ok(Box::new(Rejecting {
            work,
            context,
            lends,
            inbox,
            copies,
            next: 0,
            results,
            marks,
            ready,
        }))
    }
}

/// The step's input, of which it keeps copies.
struct Copying<T> {
    upstream: BoxPull<T>,
    context: StepContext,
    made: Chunk<T>,
    inbox: Arc<Mutex<Chunk<T>>>,
}

impl<T: Clone + Send> Pull<T> for Copying<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.upstream.pull(cx, out, demand)?;
        if out.len() > before {
            self.context.hook("an item's `Clone`", || {
                self.made.extend(out.range(before..).cloned());
                Ok(())
            })?;
            self.inbox.lock().take_all(&mut self.made);
        }
        Ok(flow)
    }
}

struct Rejecting<T, U> {
    /// `None` after its end.
    work: Option<BoxOutlet<U>>,
    context: StepContext,
    /// No exact bound applies, so a reader of single items may borrow more.
    lends: bool,
    /// The copies that are not in `copies` yet, from the item whose place is `next`.
    inbox: Arc<Mutex<Chunk<T>>>,
    next: u64,
    copies: FxHashMap<u64, Lone<T>>,
    results: Chunk<U>,
    marks: VecDeque<Mark>,
    ready: Marked<Result<U, Rejected<T>>>,
}

impl<T, U> Rejecting<T, U> {
    fn follow_marks(&mut self) {
        let fresh = std::mem::take(&mut *self.inbox.lock());
        let places = self.next..self.next + fresh.len() as u64;
        self.next = places.end;
        self.copies.extend(places.zip(fresh.map(Lone::new)));

        while let Some(Mark { seq, results, end }) = self.marks.pop_front() {
            self.results.by_ref().take(results).for_each(|result| self.ready.push(Ok(result)));
            let copy = end.as_ref().and_then(|_| self.copies.remove(&seq)?.0.take());
            match (end, copy) {
                (Some(Err(error)), Some(item)) => {
                    self.context.meter.items_out.add_aside(1);
                    self.ready.push(Err(Rejected { item, error }));
                    self.ready.mark(seq, results + 1, Some(Ok(())));
                }
                (end, _) => self.ready.mark(seq, results, end),
            }
        }
    }
}

impl<T: Send, U: Send> Pull<Result<U, Rejected<T>>> for Rejecting<T, U> {
    fn pull(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Chunk<Result<U, Rejected<T>>>,
        demand: Demand,
    ) -> Pulled {
        let (demand, mut flow) =
            (Demand { greedy: demand.greedy || self.lends, ..demand }, Flow::More);
        if let Some(work) = self.work.as_mut().filter(|_| self.ready.is_empty()) {
            flow = work.pull(cx, &mut self.results, demand)?;
            work.take_marks(&mut self.marks);
            let followed = catch(|| {
                self.work.take_if(|_| flow == Flow::End);
                self.follow_marks();
            });
            followed.map_err(|error| self.context.fail(error.at("an item's `Drop`")))?;
        }
        let given = self.ready.give(out, demand.most());
        Ok(match &self.work {
            None if self.ready.is_empty() => Flow::End,
            Some(_) if self.ready.is_empty() && given <= demand.want => flow,
            _ => Flow::More,
        })
    }
}

impl<T: Send, U: Send> Outlet<Result<U, Rejected<T>>> for Rejecting<T, U> {
    fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.ready.take_marks(marks);
    }

    fn cancel_item(&mut self, seq: u64) {
        if self.copies.contains_key(&seq) {
            self.work.iter_mut().for_each(|work| work.cancel_item(seq));
        }
    }
}
