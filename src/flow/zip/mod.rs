//! `zip` and `zip_all`: one input, several steps, and their results side by side.

mod link;
mod pairing;
mod side;

use crate::chain::Chain;
use crate::{Step, kind};
use link::Zip;

/// Gives each item to both steps, and pairs the results that stem from it.
///
/// If one side gives no result for an item, because it filters it out or drops it after an error,
/// there is no pair. Several results are paired as [`Iterator::zip`] would. The slower side sets
/// the pace.
///
/// A side is a worker step, another `zip`, or a chain of those. Any other `flow` step in it is a
/// `Config` error.
///
/// ```
/// use pipeln::prelude::*;
///
/// let length = thread::map(|s: &str| s.len()) | sync::map(|len: usize| len * 10);
/// let both = flow::zip(length, task::filter(async |s: &&str| !s.is_empty()));
/// assert_eq!((["one", "", "three"] | both).wait()?, [(30, "one"), (50, "three")]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn zip<T, A, B>(
    a: Step<T, A, impl kind::Side>,
    b: Step<T, B, impl kind::Side>,
) -> Step<T, (A, B), kind::Zip>
where
    T: Clone + Send + 'static,
    A: Send + 'static,
    B: Send + 'static,
{
    let sides = vec![side(a, "left"), side(b, "right")];
    Step::new(Zip::<T, _>::new("flow::zip", sides, |start| {
        Ok((start.side::<A>(0)?, start.side::<B>(1)?))
    }))
}

/// Like [`zip`], for any number of steps of one type. It gives their results in the order of
/// `steps`. No steps are a `Config` error.
///
/// ```
/// use pipeln::prelude::*;
///
/// let powers = (1..=3).map(|n| thread::map(move |x: u32| x.pow(n))).collect::<Vec<_>>();
/// assert_eq!(([2, 10] | flow::zip_all(powers)).wait()?, [[2, 4, 8], [10, 100, 1000]]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn zip_all<T, U, K: kind::Side>(
    steps: impl IntoIterator<Item = Step<T, U, K>>,
) -> Step<T, Vec<U>, kind::Zip>
where
    T: Clone + Send + 'static,
    U: Send + 'static,
{
    let sides = steps.into_iter().enumerate().map(|(index, step)| side(step, &index.to_string()));
    Step::new(Zip::<T, Vec<_>>::new("flow::zip_all", sides.collect(), |start| {
        (0..start.sides()).map(|index| start.side::<U>(index)).collect()
    }))
}

fn side<T, U, K>(step: Step<T, U, K>, name: &str) -> Chain {
    Chain::new(step.nodes.into_iter().map(|node| node.or_within(name)))
}
