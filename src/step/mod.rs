//! [`Step`]: a description of work, and its options.

mod encoded;
#[cfg(any(feature = "tune", feature = "remote"))]
mod events;
mod failure;
pub mod kind;
mod link;
mod options;
mod ordered;
mod track;
mod tracked_work;
mod work;

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::ops::BitOr;
use std::sync::Arc;

pub(crate) use encoded::{EncodedEnds, EncodedLaunch, Launcher};
#[cfg(any(feature = "tune", feature = "remote"))]
pub(crate) use events::Event;
pub(crate) use link::{Link, Node, Order};
pub(crate) use ordered::ordered;
pub(crate) use track::{Capacity, Cycle, TrackOptions, Trackable, Tracker, counted, tracked};
pub(crate) use work::{Work, WorkLink};

/// Work that turns `T`s into `U`s. It holds no data and runs nothing until it is attached to a
/// source and read, so it can be cloned and used again and again.
///
/// `K` is a marker from [`kind`], so that an option exists only where it means something.
///
/// ```
/// use pipeln::{Step, prelude::*};
///
/// let words: Step<&str, usize> = sync::flat_map(|line: &'static str| line.split(' '))
///     | thread::map(|word: &str| word.len());
///
/// assert_eq!((["to be"] | words.clone()).wait()?, [2, 2]);
/// assert_eq!((["or not"] | words).wait()?, [2, 3]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[must_use = "a step does nothing until it is attached to a source and read"]
pub struct Step<T, U, K = kind::Plain> {
    /// Never empty. Exactly one unless `K` is `Plain`.
    pub(crate) nodes: Vec<Node>,
    types: PhantomData<fn(T, K) -> U>,
}

impl<T, U, K> Step<T, U, K> {
    /// `link` must take a pull of `T`s and give a pull of `U`s.
    pub(crate) fn new(link: impl Link) -> Self {
        Self::from_nodes(vec![Node::new(link)])
    }

    pub(crate) fn from_nodes(nodes: Vec<Node>) -> Self {
        Self { nodes, types: PhantomData }
    }

    /// The link of a step whose marker says that it is one `L`.
    pub(crate) fn link<L: Link>(&self) -> &L {
        let link: &dyn Any = &*self.nodes[0].link;
        link.downcast_ref().expect("a step's marker matches its link")
    }

    /// Changes the link of this step alone, not that of its clones.
    pub(crate) fn edit<L: Link + Clone>(mut self, change: impl FnOnce(&mut L)) -> Self {
        let mut link = self.link::<L>().clone();
        change(&mut link);
        self.nodes[0].link = Arc::new(link);
        self
    }

    /// Names the step in errors and reports.
    ///
    /// The default is kind, verb and position, as in `thread::map#2`. On a chain, the name goes
    /// before each step's own: `clean/thread::map#2`.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = ["x"] | thread::try_map(|s: &str| s.parse::<u8>()).name("parse");
    /// assert_eq!(stage.wait().unwrap_err().step(), Some("parse"));
    /// ```
    pub fn name(mut self, name: impl Into<String>) -> Self {
        let name = name.into();
        match &mut self.nodes[..] {
            [node] => node.name = Some(name),
            nodes => {
                nodes.iter_mut().for_each(|node| node.chain = format!("{name}/{}", node.chain))
            }
        }
        self
    }

    /// Forgets the kind, so that steps of different kinds have one type.
    ///
    /// ```
    /// use pipeln::{Step, prelude::*};
    ///
    /// let steps: [Step<u32, u32>; 2] =
    ///     [thread::map(|x| x + 1).workers(2).boxed(), sync::map(|x| x + 1).boxed()];
    /// for step in steps {
    ///     assert_eq!(([1] | step).wait()?, [2]);
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn boxed(self) -> Step<T, U> {
        Step::from_nodes(self.nodes)
    }
}

impl<T, U, V, K, L> BitOr<Step<U, V, L>> for Step<T, U, K> {
    type Output = Step<T, V>;

    fn bitor(mut self, next: Step<U, V, L>) -> Step<T, V> {
        self.nodes.extend(next.nodes);
        Step::from_nodes(self.nodes)
    }
}

impl<T, U, K> Clone for Step<T, U, K> {
    fn clone(&self) -> Self {
        Self::from_nodes(self.nodes.clone())
    }
}

impl<T, U, K> fmt::Debug for Step<T, U, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.nodes.iter().map(|node| node.title(None)).collect();
        write!(f, "Step({})", names.join(" | "))
    }
}
