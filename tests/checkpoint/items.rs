//! Which items count as the same, and the items and results that cannot be stored.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use pipeln::ErrorKind::*;
use pipeln::prelude::*;
use serde::Serialize;

use crate::common::*;
use crate::support::*;

/// Whether a run on `later` finds what a run on `first` has stored.
fn is_found(
    first: impl Serialize + Send + 'static,
    later: impl Serialize + Send + 'static,
) -> bool {
    let job = Job::new();
    ([first] | sync::map(|_| true).checkpoint(&job.path, KEY)).wait().unwrap();
    ([later] | sync::map(|_| false).checkpoint(&job.path, KEY)).wait().unwrap()[0]
}

watched! {
    fn the_order_inside_a_hash_map_or_set_does_not_matter() {
        let set = || HashSet::<u64>::from_iter(0..100);
        let map = || HashMap::<_, _>::from_iter((0..100).map(|key| (key.to_string(), set())));
        assert!(is_found(set(), set()));
        assert!(is_found((1, Some(Box::new(map()))), (1, Some(Box::new(map())))));
        assert!(is_found("text", String::from("text")));
    }

    fn another_order_width_or_name_makes_another_item() {
        #[derive(Serialize)]
        struct Point { x: u8, y: u8 }
        #[derive(Serialize)]
        #[serde(rename = "Point")]
        struct Moved { y: u8, x: u8 }
        #[derive(Serialize)]
        struct Renamed { x: u8, y: u8 }

        assert!(is_found(Point { x: 1, y: 2 }, Point { x: 1, y: 2 }));
        assert!(!is_found(Point { x: 1, y: 2 }, Moved { x: 1, y: 2 }));
        assert!(!is_found(Point { x: 1, y: 2 }, Renamed { x: 1, y: 2 }));
        assert!(!is_found(vec![1, 2], vec![2, 1]));
        assert!(!is_found(1u32, 1u64));
        assert!(!is_found(HashSet::from([1]), BTreeSet::from([1])));
    }

    fn results_come_back_exactly() {
        let job = Job::new();
        let value = || (Some(None::<u8>), u128::MAX, serde_json::json!({"a": [null, 1.5]}));
        for step in [thread::map(move |_: u8| value()), thread::map(|_| panic!("it is stored"))] {
            assert_eq!(([0] | step.checkpoint(&job.path, KEY)).wait().unwrap(), [value()]);
        }
    }

    fn an_item_that_cannot_be_hashed_fails_alone() {
        let (job, (send, letters)) = (Job::new(), std::sync::mpsc::channel());
        #[cfg(unix)]
        let bad: std::ffi::OsString = std::os::unix::ffi::OsStringExt::from_vec(vec![0xFF]);
        #[cfg(windows)]
        let bad: std::ffi::OsString = std::os::windows::ffi::OsStringExt::from_wide(&[0xD800]);
        let bad = PathBuf::from(bad);
        let items = ["a".into(), bad.clone(), "bc".into()];
        let step = thread::map(|path: PathBuf| path.as_os_str().len()).checkpoint(&job.path, KEY);
        assert_error((items.clone() | step.clone()).wait(), Codec, &["UTF-8"]);
        let step = step.retry(2).dead_letter(move |item, _| send.send(item).unwrap());
        assert_eq!((items | step).wait().unwrap(), [1, 2]);
        assert_eq!(Vec::from_iter(letters.try_iter()), [bad]);
    }

    fn a_result_that_could_not_be_read_back_is_not_stored() {
        let (job, (send, letters)) = (Job::new(), std::sync::mpsc::channel());
        let step = thread::map(|x: u64| OneWay { values: (0..x).collect() });
        let step = step.checkpoint(&job.path, KEY);
        assert_error(([0] | step.clone()).wait(), Codec, &["values"]);
        let step = step.dead_letter(move |item, _| send.send(item).unwrap());
        assert_eq!(([0, 1] | step.clone()).wait().unwrap(), [OneWay { values: vec![0] }]);
        assert_eq!((Vec::from_iter(letters.try_iter()), job.stored()), (vec![0], 1));
        assert_error(([0, 0] | step.max_errors(1)).wait(), Codec, &["values"]);
    }

    fn a_stored_result_of_another_type_says_to_change_the_key() {
        let job = Job::with(0..3, |x| x);
        let text = || thread::map(|x: u64| x.to_string()).skip_errors();
        let words = [job.path.to_str().unwrap(), "`key`", "change the key"];
        assert_error(((0..3) | text().checkpoint(&job.path, KEY)).wait(), Storage, &words);
        assert_eq!(((0..3) | text().checkpoint(&job.path, "new")).wait().unwrap(), ["0", "1", "2"]);
    }
}
