//! `zip` of chains and `zip_all`, around steps of each kind.

use pipeln::{Step, prelude::*};

use super::*;
use crate::common::*;
use crate::{refusal, unless};

fn pass() -> Step<u64, u64> {
    k::map(f!(|x: u64| x)).workers(3).boxed()
}

watched! {
    fn a_chain_pairs_by_item_whatever_its_steps_drop() {
        let left = || pass() | k::filter(f!(|x: &u64| !x.is_multiple_of(3))).workers(2) | thread::map(|x: u64| x * 2).workers(2);
        let right = || k::try_map(f!(|x| unless::<7>(x))).skip_errors().workers(2) | pass();
        let expected = || (0..3_000).filter(|x| x % 3 > 0 && *x != 7).map(|x| (x * 2, x));
        let stage = (0..3_000) | flow::zip(left(), right());
        let monitor = stage.monitor();
        assert!(sorted(stage.wait().unwrap()).into_iter().eq(expected()));
        assert_eq!(monitor.report().done(), 3_000);
        let in_order = || (0..3_000) | flow::zip(left(), right()) | k::ordered();
        assert!(in_order().wait().unwrap().into_iter().eq(expected()));
        assert!(in_order().serial().wait().unwrap().into_iter().eq(expected()));
    }

    fn an_item_that_ends_early_in_a_chain_does_not_wait_for_the_next() {
        let (items, source) = pipeln::channel(100);
        let left = k::filter(f!(|x: &u64| *x == 50)).maxsize(0) | thread::map(|x: u64| x).maxsize(0);
        let mut pairs = (source | flow::zip(left, sync::map(|x: u64| x))).into_iter();
        (0..=50).for_each(|x| items.try_send(x).unwrap());
        assert_eq!(pairs.next().unwrap().unwrap(), (50, 50));
    }

    fn endless_results_anywhere_in_a_chain_end_with_the_other_side() {
        let endless = || k::flat_map(|x: u64| many!(x..)).workers(2);
        let three = || k::flat_map(|_: u64| many!(0..3u64)) | pass();
        for left in [endless() | pass(), pass() | endless(), endless() | endless()] {
            let got = ((0..20) | flow::zip(left, three())).wait().unwrap();
            assert!(got.into_iter().eq((0..20).flat_map(|x| (0..3).map(move |n| (x + n, n)))));
        }
    }

    fn a_zip_and_results_can_be_inside_a_chain() {
        let fan = || k::flat_map(|x: u64| many!([x; 40]));
        let inner = pass() | flow::zip(fan(), fan()) | thread::map(|(a, b): (u64, u64)| a + b).maxsize(0);
        let checked = k::try_map(f!(|x| unless::<2>(x))).results() | sync::map(|x: Result<u64, _>| x.is_ok());
        let got = ((0..4) | flow::zip(inner | k::ordered(), checked)).wait().unwrap();
        assert_eq!(sorted(got), [(0, true), (2, true), (4, false), (6, true)]);
    }

    fn an_error_in_a_chain_names_its_step() {
        let failing = pass() | k::try_map(f!(|x| unless::<9>(x)));
        let error = ((0..) | flow::zip(pass(), failing)).wait().unwrap_err();
        assert_eq!(error.step(), Some(&*format!("right/{KIND}::try_map#2")));
        let batched = pass() | flow::batch(2);
        assert!(refusal((0..9) | flow::zip(batched, pass())).contains("`left/flow::batch#2`"));
    }

    fn zip_all_gives_a_row_for_each_item_that_every_step_keeps() {
        let step = |n: u64| k::with(n).flat_map(|n, x: u64| many!((x != *n).then_some(x * *n))).workers(2);
        let rows = ((0..500) | flow::zip_all(Vec::from_iter((1..=4).map(step))) | k::ordered()).wait().unwrap();
        let expected = (0..500).filter(|x| !(1..=4).contains(x)).map(|x| vec![x, 2 * x, 3 * x, 4 * x]);
        assert!(rows.into_iter().eq(expected));
        assert_eq!(([5] | flow::zip_all([pass()])).wait().unwrap(), [[5]]);
        assert!(refusal([5] | flow::zip_all(Vec::<Step<u64, u64>>::new())).contains("0 steps"));
    }
}
