//! Checks what [`Pull`] promises, around every source and step of a debug build.

use std::any::Any;
use std::sync::Arc;
use std::task::Context;

use super::chunk::Chunk;
use super::pull::{BoxPull, Demand, Pull, Pulled};
use super::scheduler::Flow;

pub(super) struct Checked<T> {
    pull: BoxPull<T>,
    name: Arc<str>,
    over: bool,
}

impl<T> Checked<T> {
    pub(super) fn new(pull: BoxPull<T>, name: Arc<str>) -> Self {
        Self { pull, name, over: false }
    }
}

impl<T> Pull<T> for Checked<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let (name, before) = (&self.name, out.len());
        assert!(!self.over, "`{name}` was pulled after its end");
        assert!(demand.want > 0, "`{name}` was pulled with no room");
        let pulled = self.pull.pull(cx, out, demand);
        assert!(out.len() >= before, "`{name}` took items from its consumer");
        let given = out.len() - before;
        assert!(given <= demand.with_spare(), "`{name}` gave {given} items for {demand:?}");
        // Read-ahead counts upstream until the next pull, and after `Wait` none need come.
        let reads_ahead = given > demand.most();
        assert!(
            !(reads_ahead && pulled == Ok(Flow::Wait)),
            "`{name}` said `Wait` with read-ahead out"
        );
        self.over = !matches!(pulled, Ok(Flow::More | Flow::Wait));
        pulled
    }

    fn next_now(&mut self) -> Option<T> {
        assert!(!self.over, "`{}` was read after its end", self.name);
        self.pull.next_now()
    }

    fn makes_items(&self) -> bool {
        self.pull.makes_items()
    }

    fn joint(&self) -> Option<&dyn Any> {
        self.pull.joint()
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    /// Gives this many items, and says this, at every pull.
    struct Fixed(usize, Flow);

    impl Pull<()> for Fixed {
        fn pull(&mut self, _: &mut Context<'_>, out: &mut Chunk<()>, _: Demand) -> Pulled {
            out.extend(vec![(); self.0]);
            Ok(self.1)
        }
    }

    fn pull_twice(node: Fixed) {
        let mut checked = Checked::new(Box::new(node), "step".into());
        let demand = Demand { spare: 4, ..Demand::exactly(1) };
        for _ in 0..2 {
            let _ =
                checked.pull(&mut Context::from_waker(Waker::noop()), &mut Chunk::new(), demand);
        }
    }

    #[test]
    #[should_panic = "said `Wait` with read-ahead out"]
    fn waiting_with_read_ahead_out_is_caught() {
        pull_twice(Fixed(2, Flow::Wait));
    }

    #[test]
    #[should_panic = "gave 6 items"]
    fn giving_too_much_is_caught() {
        pull_twice(Fixed(6, Flow::More));
    }

    #[test]
    #[should_panic = "pulled after its end"]
    fn pulling_after_the_end_is_caught() {
        pull_twice(Fixed(5, Flow::End));
    }
}
