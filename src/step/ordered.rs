//! `ordered()`, which all kinds share. Order is asked for, not repaired: the steps before it do
//! the work, each inside its own window.

use std::task::Context;

use super::{Link, Order, Step};
use crate::Result;
use crate::engine::{
    AnyPull, BoxPull, Chunk, Demand, Profile, Pull, Pulled, Role, Scope, StepContext, Yield,
};

pub(crate) fn ordered<T: Send + 'static>(kind: &'static str) -> Step<T, T> {
    let launch = |upstream: AnyPull, context| AnyPull::new(Pass::<T>(upstream.typed(), context));
    Step::new(Ordered { kind, launch })
}

struct Ordered {
    kind: &'static str,
    launch: fn(AnyPull, StepContext) -> AnyPull,
}

impl Link for Ordered {
    fn profile(&self) -> Profile {
        Profile::new(format!("{}::ordered", self.kind), Role::Flow, Yield::One)
    }

    fn launch(&self, upstream: AnyPull, context: StepContext, _: &Scope) -> Result<AnyPull> {
        Ok((self.launch)(upstream, context))
    }

    fn order(&self) -> Order {
        Order::Asks
    }
}

struct Pass<T>(BoxPull<T>, StepContext);

impl<T> Pull<T> for Pass<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let before = out.len();
        let flow = self.0.pull(cx, out, demand);
        self.1.meter.count(out.len() - before, out.len() - before);
        flow
    }

    fn next_now(&mut self) -> Option<T> {
        self.0.next_now().inspect(|_| self.1.meter.count(1, 1))
    }
}
