//! The warning about a branch that nobody reads.

use crate::common::*;

watched! {
    fn a_branch_that_holds_up_the_others_is_named() {
        let (warnings, _subscribed) = Warnings::collect();
        let [read, unread] = pipeln::from_iter(0..100_000u64).broadcast();
        let read = read.start();
        let reader = std::thread::spawn(|| read.wait());

        eventually("a warning", || !warnings.all().is_empty());
        drop(unread);
        assert_eq!(reader.join().unwrap().unwrap().len(), 100_000);
        let warnings = warnings.all();
        assert!(warnings.len() == 1 && warnings[0].contains("broadcast#1[1]"), "{warnings:?}");
    }
}
