//! Pipelines that are not a straight line: stages that part, and stages that join.

mod concat;
mod feed;
mod fork;
#[cfg(all(test, pipeln_loom))]
mod model;
mod room;
mod size_check;
mod splitter;

pub use concat::concat;
pub(crate) use feed::copy_to_all;
pub(crate) use splitter::Splitter;

use crate::engine::{Chunk, Role};
use crate::{Error, Stage};

impl<T: Send + 'static> Stage<T> {
    /// Gives every item to every branch. What is upstream runs once.
    ///
    /// Branches are bounded, so the slowest sets the pace, and they must be read at the same
    /// time: join them with [`concat()`], or await them together. One that is dropped, or fails, is
    /// left out and the others go on. An error upstream reaches every branch.
    ///
    /// While a reader waits for one branch and nobody waits for the others, their queues grow, up
    /// to about 16,000 items or 32 MiB. So one reader can zip branches of which one has a `batch`.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> pipeln::Result<()> {
    /// use pipeln::prelude::*;
    ///
    /// let [a, b] = pipeln::from_iter(1..=100).broadcast();
    /// let sum = a | flow::fold(0, |sum, x| sum + x);
    /// let round = b | thread::filter(|x: &u32| x % 50 == 0);
    /// assert_eq!(tokio::try_join!(sum, round)?, (vec![5050], vec![50, 100]));
    /// # Ok(()) }
    /// ```
    pub fn broadcast<const N: usize>(self) -> [Self; N]
    where
        T: Clone,
    {
        array(self.broadcast_n(N))
    }

    /// Like [`broadcast`](Self::broadcast), for a number of branches that is known at run time.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let branches = pipeln::from_iter(1..=3).broadcast_n(2).into_iter().zip([10, 100]);
    /// let scaled = branches.map(|(branch, by)| branch | thread::map(move |x: u32| x * by));
    /// assert_eq!(pipeln::concat(scaled).wait()?.iter().sum::<u32>(), 660);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    #[must_use = "a stage does nothing until it is read"]
    pub fn broadcast_n(self, n: usize) -> Vec<Self>
    where
        T: Clone,
    {
        fork::fork(self, n, "broadcast", Role::Broadcast, Box::new(copy_to_all))
    }

    /// Gives each item to the branch whose index `choose` returns.
    ///
    /// An index out of range is a `Config` error on every branch. The items for a branch that has
    /// been dropped are dropped. Otherwise branches behave as with [`broadcast`](Self::broadcast).
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let [small, large] = pipeln::from_iter([1, 200, 3]).route(|&x| usize::from(x > 100));
    /// let large = large | thread::map(|x: u32| x / 100);
    ///
    /// let mut all = pipeln::concat([small, large]).wait()?;
    /// all.sort();
    /// assert_eq!(all, [1, 2, 3]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn route<const N: usize>(
        self,
        choose: impl FnMut(&T) -> usize + Send + 'static,
    ) -> [Self; N] {
        array(self.route_n(N, choose))
    }

    /// Like [`route`](Self::route), for a number of branches that is known at run time.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let shards = pipeln::from_iter(0..30).route_n(3, |x| x % 3);
    /// let counts = shards.into_iter().map(|shard| shard | flow::fold(0, |count, _| count + 1));
    /// assert_eq!(pipeln::concat(counts).wait()?, [10, 10, 10]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    #[must_use = "a stage does nothing until it is read"]
    pub fn route_n(
        self,
        n: usize,
        mut choose: impl FnMut(&T) -> usize + Send + 'static,
    ) -> Vec<Self> {
        let distribute = move |items: &mut Chunk<T>, queues: &mut [Option<Chunk<T>>]| {
            while let Some(index) = items.front().map(&mut choose) {
                let missing =
                    || Error::config(format!("it chose branch {index}, and there are only {n}"));
                let (queue, item) = (queues.get_mut(index).ok_or_else(missing)?, items.pop_front());
                queue.iter_mut().zip(item).for_each(|(queue, item)| queue.push_back(item));
            }
            Ok(())
        };
        fork::fork(self, n, "route", Role::Route, Box::new(distribute))
    }
}

fn array<T, const N: usize>(branches: Vec<Stage<T>>) -> [Stage<T>; N] {
    branches.try_into().expect("as many branches are made as are asked for")
}
