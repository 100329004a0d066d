//! Services: batches' options, crashes, and calls that are dropped.

use std::sync::Arc;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;
use pipeln::{ErrorKind, prelude::*};

use crate::common::*;

/// Answers each item with its whole batch.
fn echo() -> pipeln::Step<Vec<u32>, Vec<Vec<u32>>> {
    thread::map(|batch: Vec<u32>| vec![batch.clone(); batch.len()]).boxed()
}

watched! {
    fn a_crash_fails_one_call_and_the_service_goes_on() {
        let service = pipeln::service(process::map(|x: u32| if x == 3 { std::process::abort() } else { x }));
        for (x, answer) in (0..).zip(block_on(join_all((0..9).map(|x| service.call(x))))) {
            assert_eq!(answer.map_err(|error| error.kind()), if x == 3 { Err(ErrorKind::Crashed) } else { Ok(x) });
        }
    }

    fn a_batchs_options_apply_to_calls() {
        let answers = |batch, items: &[u32]| {
            let service = pipeln::batch_service(batch, echo());
            let answers = block_on(join_all(items.iter().map(|x| service.call(*x))));
            answers.into_iter().collect::<pipeln::Result<Vec<_>>>()
        };
        assert_eq!(answers(flow::batch(100), &[1]).unwrap(), [[1]]);
        assert_eq!(answers(flow::batch(3).pad_with(0), &[1]).unwrap(), [[1, 0, 0]]);
        let keyed = flow::batch(2).max_wait(PATIENCE).key_by(|x: &u32| x % 2);
        assert_eq!(answers(keyed, &[1, 2, 3, 4]).unwrap(), [[1, 3], [2, 4], [1, 3], [2, 4]]);
        let weighed = flow::batch(9).max_wait(PATIENCE).max_weight(5, |x: &u32| *x as usize);
        assert_eq!(answers(weighed, &[2, 3, 6]).unwrap(), [vec![2, 3], vec![2, 3], vec![6]]);
        assert_eq!(answers(flow::batch(2).drop_incomplete(), &[1]).unwrap_err().kind(), ErrorKind::Config);
    }

    fn a_dropped_call_leaves_its_open_batch() {
        let service = pipeln::batch_service(flow::batch(3).max_wait(PATIENCE), echo());
        let monitor = service.monitor();
        let mut dropped = service.call(1);
        assert!((&mut dropped).now_or_never().is_none());
        eventually("it is in the batch", || monitor.report().steps()[0].items_in() == 1);
        drop(dropped);
        assert_eq!(block_on(join_all([service.call(2), service.call(3)])).remove(0).unwrap(), [2, 3]);
    }

    fn dropped_calls_free_their_items_and_a_stuck_one_keeps_no_worker() {
        let (state, item) = (Arc::new(()), Arc::new(()));
        let stuck = task::with(state.clone()).map(async |_, _: Arc<()>| std::future::pending::<()>().await);
        let service = pipeln::service(stuck.maxsize(0));
        let (monitor, mut first) = (service.monitor(), service.call(Arc::default()));
        assert!((&mut first).now_or_never().is_none());
        eventually("it begins", || monitor.report().steps()[0].items_in() == 1);
        (0..100).for_each(|_| assert!(service.call(item.clone()).now_or_never().is_none()));
        assert_eq!(Arc::strong_count(&item), 1);
        drop((first, service));
        eventually("the worker ends", || Arc::strong_count(&state) == 1);
    }

    fn a_service_outlives_the_runtime_that_made_it_and_may_block_inside_one() {
        let runtime = || tokio::runtime::Builder::new_current_thread().build().unwrap();
        let service = runtime().block_on(async { pipeln::service(task::map(async |x: u32| x + 1)) });
        assert_eq!(runtime().block_on(async { service.call(1).wait() }).unwrap(), 2);
        let inner = service.clone();
        let outer = pipeln::service(task::try_map(async move |x: u32| inner.call(x).await));
        assert_eq!(runtime().block_on(outer.call(2)).unwrap(), 3);
    }

    fn a_step_that_cannot_be_followed_is_refused() {
        let service = pipeln::service(thread::map(|x: u32| [x]) | flow::flatten());
        let error = service.call(1).wait().unwrap_err();
        assert_eq!((error.kind(), error.step()), (ErrorKind::Config, Some("flow::flatten#2")));
    }
}
