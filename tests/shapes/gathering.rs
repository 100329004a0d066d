//! Batches by weight and by key, `unique_by`, `single`, and branches by the number.

use futures::StreamExt;
use pipeln::{ErrorKind, prelude::*};

use crate::common::*;
use crate::refusal;

watched! {
    fn batches_by_weight_are_those_of_a_loop() {
        let weights = Vec::from_iter((0..5_000).map(|n| n * 7 % 23));
        let mut expected: Vec<Vec<usize>> = vec![];
        for &weight in &weights {
            match expected.last_mut() {
                Some(last) if last.len() < 3 && last.iter().sum::<usize>() + weight <= 20 => last.push(weight),
                _ => expected.push(vec![weight]),
            }
        }
        let batches = weights | thread::map(|x| x) | flow::batch(3).max_weight(20, |x: &usize| *x);
        assert_eq!(batches.wait().unwrap(), expected);
        let huge = [usize::MAX, usize::MAX, 0] | flow::batch(9).max_weight(usize::MAX, |x| *x);
        assert_eq!(huge.wait().unwrap(), [vec![usize::MAX], vec![usize::MAX, 0]]);
    }

    fn a_weight_of_zero_or_with_padding_is_refused() {
        assert!(refusal([1] | flow::batch(2).max_weight(0, |_| 1)).contains("`max_weight` is 0"));
        assert!(refusal([1] | flow::batch(2).max_weight(5, |_| 1).pad_with(0)).contains("padding"));
    }

    fn endless_keys_close_the_oldest_batch() {
        let batches = (0u64..) | flow::batch(10).key_by(|x: &u64| *x) | flow::take(3);
        assert_eq!(batches.wait().unwrap(), [[0], [1], [2]]);
    }

    fn each_keys_batch_has_its_own_wait() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async {
            let (items, source) = pipeln::channel(9);
            let mut batches = source | flow::batch(9).key_by(|x: &u32| x % 2).max_wait(ms(100));
            let began = tokio::time::Instant::now();
            let feeder = items.clone();
            tokio::spawn(async move {
                for x in [0, 1, 2] {
                    feeder.send(x).await.unwrap();
                    tokio::time::sleep(ms(30)).await;
                }
            });
            assert_eq!((batches.next().await.unwrap().unwrap(), began.elapsed()), (vec![0, 2], ms(100)));
            assert_eq!((batches.next().await.unwrap().unwrap(), began.elapsed()), (vec![1], ms(130)));
        });
    }

    fn a_panic_in_a_key_or_a_weight_is_the_steps_error() {
        let keyed = flow::batch(2).key_by(|x: &u32| assert!(*x < 3)).name("gather").boxed();
        let weighed = flow::batch(2).max_weight(9, |_| panic!("no scales")).name("gather").boxed();
        for step in [keyed, weighed] {
            let error = ((0..9) | step).wait().unwrap_err();
            assert_eq!((error.kind(), error.step()), (ErrorKind::Panicked, Some("gather")));
        }
    }

    fn unique_by_keeps_the_first_of_each_key_in_every_run() {
        let step = thread::map(|x: u32| x).workers(3) | flow::unique_by(|x: &u32| x % 1_000) | sync::ordered();
        for _ in 0..2 {
            assert!(((0..20_000) | step.clone()).wait().unwrap().into_iter().eq(0..1_000));
        }
    }

    fn single_wants_exactly_one_result() {
        let of = |n: u64| ((0..n) | thread::map(|x: u64| x + 7)).single();
        assert_eq!(of(1).wait().unwrap(), 7);
        assert_eq!(futures::executor::block_on(of(1)).unwrap(), 7);
        assert!(of(0).wait().unwrap_err().to_string().contains("none"));
        assert!(of(u64::MAX).wait().unwrap_err().to_string().contains("a second"));
        assert!(futures::executor::block_on(of(2)).is_err());
        let late = [Ok(1), Err("late")] | sync::try_map(|x: Result<u8, &str>| x);
        assert!(late.single().wait().unwrap_err().to_string().contains("late"));
    }

    fn branches_can_be_counted_at_run_time() {
        let sums = |branches: Vec<Stage<u64>>| {
            let sum = |branch| branch | flow::fold(0, |sum, x| sum + x);
            sorted(pipeln::concat(branches.into_iter().map(sum)).wait().unwrap())
        };
        assert_eq!(sums(pipeln::from_iter(1..=1_000).broadcast_n(5)), [500_500; 5]);
        assert_eq!(sums(pipeln::from_iter(0..9).route_n(3, |x| *x as usize % 3)), [9, 12, 15]);
        assert!(pipeln::from_iter(0..).broadcast_n(0).is_empty());
        assert!(refusal(pipeln::from_iter([2]).route_n(2, |x| *x).remove(0)).contains("only 2"));
    }
}
