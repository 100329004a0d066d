//! `recurse`: a step whose items lead to more items.
//!
//! ```text
//! source ──▶ entry ──▶ the user's steps ──▶ exit ──▶ consumer
//!              ▲                             │
//!              ╰─────────── fed back ────────╯
//! ```
//!
//! The exit never waits for the entry, so the cycle cannot fill up and stop. The entry ends the
//! steps' input when a count of all that is inside falls to zero.

mod count;
mod ends;
mod shared;

use std::hash::Hash;
use std::sync::Arc;

use super::unique::{NewUnique, Unique};
use crate::chain::Chain;
use crate::engine::{AnyPull, BoxPull, Meter, Profile, Role, Scope, StepContext, Yield};
use crate::step::{Link, Order, TrackOptions, Trackable, Tracker, counted};
use crate::{Result, Step, kind};
use ends::{Entry, Exit};
use shared::Shared;

/// Runs `step` on each item and on all that it leads to: the pages of a site, the nodes of a tree.
///
/// `step` is any step or chain that gives pairs. The first part of a pair is a result. The second
/// holds more items, which are fed back in, oldest first and ahead of the source's. It ends when
/// the source has ended and nothing is inside, also when items were dropped or filtered out. If
/// items can lead back to each other, add [`unique_by`](Step::unique_by).
///
/// - What waits to be fed back is the one thing that `maxsize` does not bound.
/// - [`stop_on`](crate::Stage::stop_on) finishes the items that the steps hold, and drops those
///   that wait, as it leaves the rest of a source unread.
/// - Under `ordered()`, results come in the order in which their items went in.
/// - A `batch` inside closes early when nothing else could fill it. A fold is a `Config` error.
///
/// ```
/// use pipeln::prelude::*;
///
/// let children = thread::map(|n: u32| (n, if n < 4 { vec![2 * n, 2 * n + 1] } else { vec![] }));
/// assert_eq!(([1] | flow::recurse(children)).wait()?, [1, 2, 3, 4, 5, 6, 7]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn recurse<T, U, I, K>(step: Step<T, (U, I), K>) -> Step<T, U, kind::Recurse>
where
    T: Send + 'static,
    U: Send + 'static,
    I: IntoIterator<Item = T> + Send + 'static,
{
    let exit = |last: AnyPull, shared, context, lends| {
        Box::new(Exit::<T, U, I>::new(last.typed(), shared, context, lends)) as _
    };
    Step::new(Recurse::<T, U> { chain: Chain::new(step.nodes), unique: None, exit })
}

impl<T: Send + 'static, U: Send + 'static> Step<T, U, kind::Recurse> {
    /// Lets each key in once, from the source or fed back. It remembers every key.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let next = thread::map(|hour: u32| (hour, [(hour + 5) % 12]));
    /// assert_eq!(([0] | flow::recurse(next).unique_by(|hour| *hour)).wait()?.len(), 12);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn unique_by<Key>(self, key: impl Fn(&T) -> Key + Send + Sync + 'static) -> Self
    where
        Key: Hash + Eq + Send + 'static,
    {
        self.edit(|link: &mut Recurse<T, U>| link.unique = Some(Unique::by(key)))
    }
}

/// Makes the exit, for which the type of what is fed back must be known.
type NewExit<T, U> = fn(AnyPull, Arc<Shared<T>>, StepContext, bool) -> BoxPull<U>;

struct Recurse<T, U> {
    chain: Chain,
    unique: Option<NewUnique<T>>,
    exit: NewExit<T, U>,
}

impl<T, U> Clone for Recurse<T, U> {
    fn clone(&self) -> Self {
        Self { chain: self.chain.clone(), unique: self.unique.clone(), exit: self.exit }
    }
}

impl<T: Send + 'static, U: Send + 'static> Recurse<T, U> {
    /// Gives the exit, and the step's own meter. That of `context` is the last inner step's.
    fn start(
        &self,
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
        nested: bool,
    ) -> Result<(BoxPull<U>, Arc<Meter>)> {
        let meter = self.chain.meters(&context.meter).swap_remove(0);
        let scopes = self.chain.scopes(&context.scope);
        if self.ends_upstream() {
            scopes[0].adopt(upstream_scope, true);
        }
        let own = StepContext { meter: meter.clone(), ..context.clone() };
        let shared = Shared::new(meter.clone(), nested);
        let unique = self.unique.as_ref().map(|new_filter| new_filter());
        let at_entry = StepContext { scope: scopes[0].clone(), ..own.clone() };
        let entry = AnyPull::new(Entry::new(upstream.typed(), shared.clone(), at_entry, unique));

        let options = TrackOptions { cycle: Some(shared.clone()), ..TrackOptions::default() };
        let tracker = || Box::new(shared.clone()) as _;
        let last =
            self.chain.launch(entry.instrumented(&meter), &context, &scopes, options, tracker)?;
        let capacity = self.chain.nodes().last().and_then(|node| node.link.trackable()?.capacity());
        let lends = capacity.is_some_and(|last| !last.exact) && !context.env.serial;
        Ok(((self.exit)(last, shared, own, lends), meter))
    }
}

impl<T: Send + 'static, U: Send + 'static> Link for Recurse<T, U> {
    fn profile(&self) -> Profile {
        Profile::new("flow::recurse", Role::Recurse { depth: self.chain.depth() }, Yield::One)
    }

    fn meter(&self, name: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        self.chain.attach(Meter::new(Some(name), self.profile(), vec![input]))
    }

    fn check(&self, last: &Arc<Meter>) -> Result<()> {
        self.chain.check(last, "`recurse`")
    }

    fn order(&self) -> Order {
        self.chain.order()
    }

    fn ends_upstream(&self) -> bool {
        self.chain.nodes().any(|node| node.link.ends_upstream())
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, scope: &Scope) -> Result<AnyPull> {
        Ok(AnyPull::from_box(self.start(upstream, context, scope, false)?.0))
    }

    fn trackable(&self) -> Option<&dyn Trackable> {
        Some(self)
    }
}

impl<T: Send + 'static, U: Send + 'static> Trackable for Recurse<T, U> {
    fn launch_tracked(
        &self,
        upstream: AnyPull,
        context: StepContext,
        upstream_scope: &Scope,
        _: &TrackOptions,
        tracker: Box<dyn Tracker>,
    ) -> Result<AnyPull> {
        let (exit, meter) = self.start(upstream, context, upstream_scope, true)?;
        Ok(counted(exit, meter, tracker))
    }
}
