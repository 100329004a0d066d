//! A fold whose worker process is replaced.

use pipeln::{ErrorKind, prelude::*};

use crate::common::processes::{die, kill};
use crate::common::*;
use crate::refusal;

watched! {
    fn a_recycled_worker_gives_its_result_first() {
        let gather = || process::fold(Vec::new, |all, x: u32| all.push(x)).recycle_after(2);
        assert_eq!(((0..5) | gather()).wait().unwrap(), [vec![0, 1], vec![2, 3], vec![4]]);
        assert!(refusal((0..5) | gather().key_by(|x| *x)).contains("`recycle_after`"));
    }

    fn a_crash_stops_the_pipeline_whatever_the_options() {
        let sum = process::fold(|| 0, |sum, x: u32| *sum += if x == 3 { die() } else { x });
        assert_eq!(((0..9) | sum.retry(1).skip_errors()).wait().unwrap_err().kind(), ErrorKind::Crashed);
    }

    fn so_does_the_death_of_an_idle_worker_that_has_folded_items() {
        let ((log, _folder), (items, source)) = (Log::new(), pipeln::channel(1));
        let note = process::fold(|| (), |(), log: Log| log.add(std::process::id()));
        let stage = (source | note.skip_errors()).start();
        let monitor = stage.monitor();
        items.try_send(log.clone()).unwrap();
        eventually("the item is done", || monitor.report().done() == 1);
        kill(log.lines()[0].parse().unwrap());
        assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::Crashed);
    }

    fn a_result_may_be_large_or_hold_a_buffer() {
        let new = || (process::Buffer::<u64>::zeroed(10), vec![7u8; 5 << 20]);
        let count = process::fold(new, |(counts, _), x: usize| counts[x % 10] += 1);
        let (counts, bytes) = ((0..1_000) | count).single().wait().unwrap();
        assert_eq!((&counts[..], bytes.len()), (&[100; 10][..], 5 << 20));
    }
}
