//! `zip`: one input, two steps, and their results in pairs.

mod pairing;

use std::any::Any;
use std::sync::Arc;

use crate::branch::{Splitter, copy_to_all};
use crate::engine::{
    AnyPull, BoxOutlet, BoxPull, Meter, Profile, Role, Scope, StepContext, Window, Yield, probed,
};
use crate::step::{Link, Node, Order, WorkLink};
use crate::{Result, Step, kind};
use pairing::{Pairing, Side};

/// Gives each item to both steps, and pairs the results that stem from it.
///
/// If one side gives no result for an item, because it filters it out or drops it after an error,
/// there is no pair. Several results are paired as [`Iterator::zip`] would. The slower side sets
/// the pace. A side is one worker step, or another `zip`.
///
/// ```
/// use pipeln::prelude::*;
///
/// let both = flow::zip(thread::map(|s: &str| s.len()), task::filter(async |s: &&str| !s.is_empty()));
/// assert_eq!((["one", "", "three"] | both).wait()?, [(3, "one"), (5, "three")]);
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
    let sides = [a.nodes[0].clone().or_within("left"), b.nodes[0].clone().or_within("right")];
    let sizes = [Size::of::<T, A>(&sides[0]), Size::of::<T, B>(&sides[1])];
    let size =
        Size { items: sizes[0].items.max(sizes[1].items), fixed: sizes[0].fixed && sizes[1].fixed };
    Step::new(Zip { sides, size, start: start::<T, A, B> })
}

/// How many items a step needs to hold in order to keep its workers busy.
#[derive(Clone, Copy)]
struct Size {
    items: usize,
    /// By `maxsize`.
    fixed: bool,
}

impl Size {
    fn of<T: 'static, U: 'static>(side: &Node) -> Self {
        match as_side::<T, U>(side) {
            Err(zip) => zip.size,
            Ok(link) if !link.work.is_concurrent() => Self { items: 1, fixed: true },
            Ok(link) => {
                // A side without a bound must still not run away from the other.
                let workers = link.options.workers.1.min(10_000);
                let items = link
                    .options
                    .maxsize
                    .filter(|&n| n < usize::MAX)
                    .map(|n| n.saturating_add(workers));
                Self { items: items.unwrap_or(Window::floor_for(workers)), fixed: items.is_some() }
            }
        }
    }
}

type Start<T, U> = fn(&Zip<T, U>, BoxPull<T>, StepContext, bool) -> Result<BoxOutlet<U>>;

struct Zip<T, U> {
    sides: [Node; 2],
    size: Size,
    start: Start<T, U>,
}

fn as_side<T: 'static, U: 'static>(side: &Node) -> Result<&WorkLink<T, U>, &Zip<T, U>> {
    let link: &dyn Any = &*side.link;
    link.downcast_ref()
        .ok_or_else(|| link.downcast_ref().expect("a side is a worker step or a zip"))
}

fn start<T, A, B>(
    zip: &Zip<T, (A, B)>,
    upstream: BoxPull<T>,
    context: StepContext,
    traced: bool,
) -> Result<BoxOutlet<(A, B)>>
where
    T: Clone + Send + 'static,
    A: Send + 'static,
    B: Send + 'static,
{
    let window = match zip.size {
        _ if context.env.serial => Window::fixed(1),
        Size { items, fixed: true } => Window::fixed(items),
        Size { items, fixed: false } => Window::adaptive(items, size_of::<(T, A, B)>()),
    };
    let splitter = Splitter::in_lockstep(window, Box::new(copy_to_all));
    splitter.connect(upstream, context.clone());
    let a = start_side(&zip.sides[0], Box::new(splitter.tap(0)), &context, 0)?;
    let b = start_side(&zip.sides[1], Box::new(splitter.tap(1)), &context, 1)?;
    Ok(Box::new(Pairing::new(a, b, context, traced, move |items| splitter.retire(items))))
}

fn start_side<T: 'static, U: 'static>(
    side: &Node,
    input: BoxPull<T>,
    zip: &StepContext,
    index: usize,
) -> Result<Side<U>> {
    let meter = zip.meter.inputs[index].clone();
    // Results can only be matched in bounded memory if an item's many come together.
    let many = meter.profile.yields == Yield::Many;
    let context = StepContext { meter: meter.clone(), ordered: zip.ordered || many, ..zip.clone() };
    let outlet = match as_side::<T, U>(side) {
        Ok(link) => link.start(input, context, true),
        Err(zip) => (zip.start)(zip, input, context, true),
    };
    Ok(Side::new(probed(outlet.map_err(|error| meter.blame(error))?, &meter), many))
}

impl<T: 'static, U: 'static> Link for Zip<T, U> {
    fn profile(&self) -> Profile {
        let many = self.sides.iter().all(|side| side.link.profile().yields == Yield::Many);
        Profile::new("flow::zip", Role::Zip, if many { Yield::Many } else { Yield::One })
    }

    fn meter(&self, name: Arc<str>, input: Arc<Meter>) -> Arc<Meter> {
        let sides = self.sides.iter().map(|side| side.attach(input.clone()));
        Meter::new(Some(name), self.profile(), sides.collect())
    }

    fn check(&self, meter: &Meter) -> Result<()> {
        let mut sides = self.sides.iter().zip(&meter.inputs);
        sides.try_for_each(|(side, meter)| {
            side.link.check(meter).map_err(|error| meter.blame(error))
        })
    }

    fn order(&self) -> Order {
        let mixes = self.sides.iter().any(|side| side.link.order() == Order::Mixes);
        if mixes { Order::Mixes } else { Order::Keeps }
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        Ok(AnyPull::from_box((self.start)(self, upstream.typed(), context, false)?))
    }
}
