use std::fs;
use std::sync::Barrier;
use std::thread;

use pipeln::ErrorKind::Storage;
use pipeln::tune::{Distribution as D, Pruner, Record, Sampler, Space, Study};
use serde_json::json;

use crate::support::{
    assert_error, assert_mistake, everything, line, numbers, run, scratch, trials, x,
};

/// Of the space in `space.json`. Trials 0 to 3 scored 0.5, failed, were left running and scored
/// 0.75.
const VERSION_1: &[u8] = include_bytes!("fixtures/study-v1.db");

#[test]
fn a_study_reopened_after_every_few_trials_equals_an_unbroken_one() {
    for sampler in [Sampler::random(), Sampler::grid(3), Sampler::tpe()] {
        let (folder, path) = scratch();
        let study = Study::minimize(everything()).sampler(sampler).seed(9);
        let mut ran = Vec::new();
        for total in [5, 5, 13, 20] {
            ran.extend(run(&study.clone().trials(total).open(&path).unwrap(), x));
        }
        assert_eq!(ran, run(&study.trials(20).in_memory().unwrap(), x));
        assert_eq!(trials(&Study::load(&path).unwrap()), ran);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "a side file is left");
    }
}

#[test]
fn trials_running_at_a_drop_run_again_even_past_the_target() {
    let (_folder, path) = scratch();
    let open = || Study::minimize(line()).target(0.0).open(&path).unwrap();
    let study = open();
    let [a, b, c] = [(); 3].map(|()| study.ask().unwrap().unwrap());
    study.tell(&b, 0.0).unwrap();
    drop(study);
    assert_eq!(run(&open(), x), [a, c]);
}

#[test]
fn the_clock_goes_on_in_a_reopened_study() {
    let (_folder, path) = scratch();
    run(&Study::minimize(line()).trials(3).open(&path).unwrap(), x);
    let spent = Study::load(&path).unwrap().records().unwrap()[2].finished_at();
    let study = Study::minimize(line()).time_budget(spent).open(&path).unwrap();
    assert_eq!(study.ask().unwrap(), None);
}

#[test]
fn a_trial_is_taken_over_only_when_its_owner_is_gone() {
    let (_folder, path) = scratch();
    let [first, second] = [(); 2].map(|()| Study::minimize(line()).trials(3).open(&path).unwrap());
    let held = first.ask().unwrap().unwrap();
    assert_eq!(numbers(&run(&second, x)), [1, 2]);
    drop(first);
    assert_eq!(run(&second, x), [held]);
}

#[test]
fn several_openers_create_one_file_and_share_its_trials() {
    let ((_folder, path), start) = (scratch(), Barrier::new(4));
    let work = || {
        start.wait();
        run(&Study::minimize(line()).sampler(Sampler::grid(60)).open(&path).unwrap(), x)
    };
    let mut ran =
        thread::scope(|s| [(); 4].map(|()| s.spawn(work)).map(|t| t.join().unwrap())).concat();
    ran.sort_by_key(|trial| trial.number());
    assert_eq!(numbers(&ran), (0..60).collect::<Vec<_>>());
    assert_eq!(trials(&Study::load(&path).unwrap()), ran);
}

#[test]
fn a_changed_space_or_direction_is_named() {
    let (_folder, path) = scratch();
    let flag = || D::boolean(0.5);
    Study::minimize(line().add("y", flag())).open(&path).unwrap();
    for (study, change) in [
        (Study::minimize(line()), "`y` is gone"),
        (Study::minimize(line().add("y", flag()).add("z", flag())), "`z` is new"),
        (Study::minimize(line().add("y", D::boolean(0.25))), "0.25"),
        (Study::maximize(line().add("y", flag())), "made to minimize"),
    ] {
        assert_mistake(study.open(&path), &[change, path.to_str().unwrap()]);
    }
    Study::minimize(Space::new().add("y", flag()).add("x", D::real(0.0..=1.0)))
        .open(&path)
        .unwrap();
}

#[test]
fn a_mistake_in_the_space_leaves_no_file() {
    let (_folder, path) = scratch();
    assert_mistake(Study::minimize(line().add("y", D::boolean(2.0))).open(&path), &["`y`"]);
    assert_error(Study::load(&path), Storage, &["does not exist"]);
    assert!(!path.exists());
}

#[test]
fn a_file_of_version_1_is_read_and_goes_on() {
    let (_folder, path) = scratch();
    fs::write(&path, VERSION_1).unwrap();
    let loaded = Study::load(&path).unwrap();
    let records = loaded.records().unwrap();
    assert!(records.iter().map(Record::score).eq([Some(0.5), None, Some(0.75)]));
    assert_eq!(records[1].error(), Some("out of memory"));
    assert_eq!(loaded.best().unwrap().as_ref(), Some(&records[2]));
    assert_eq!(loaded.ask().unwrap(), None);

    let space = Space::from_json(include_str!("fixtures/space.json")).unwrap();
    let study = Study::maximize(space).trials(6).open(&path).unwrap();
    assert_eq!(numbers(&run(&study, |_| 0.0)), [2, 4, 5]);
    assert_eq!(loaded.records().unwrap().len(), 6);
}

#[test]
fn a_study_of_the_first_release_opens_whole_and_goes_on_with_pruning_and_a_queue() {
    let (_folder, path) = scratch();
    fs::write(&path, include_bytes!("fixtures/study-v1-all-types.db")).unwrap();
    let loaded = Study::load(&path).unwrap();
    let before = loaded.records().unwrap();
    assert_eq!((before.len(), before[5].scores()), (15, &[f64::INFINITY][..]));

    // These are its records as that release wrote them, but for the infinite one.
    let written = include_str!("fixtures/study-v1-all-types.json");
    let finite = [&before[..5], &before[6..]].concat();
    assert_eq!(serde_json::from_str::<Vec<Record>>(written).unwrap(), finite);
    assert!(finite.iter().all(|record| written.contains(&serde_json::to_string(record).unwrap())));

    // A value of this choice looks like a distribution, which only `from_json` refuses.
    let odd = [json!({"rate": {"type": "real", "low": 0, "high": 1}}), json!(2)];
    let space = Space::from_json(include_str!("fixtures/space-v1.json")).unwrap();
    let study = Study::minimize(space.add("odd", D::choice(odd))).pruner(Pruner::median());
    let study = study.trials(17).open(&path).unwrap();
    study.enqueue(json!({"x": 1})).unwrap();
    let [left_over, queued] = [(); 2].map(|()| study.ask().unwrap().unwrap());
    assert_eq!((left_over.number(), x(&queued)), (14, 1.0));
    assert!(!study.report(&queued, 1.0).unwrap());

    let after = loaded.records().unwrap();
    assert!(after[..15] == before && after[15].is_pruned());
    // What the first release reads of it: the same version, and a failed trial.
    let query =
        "SELECT user_version, score, error FROM pragma_user_version, trials WHERE number = 16";
    let row = rusqlite::Connection::open(&path).unwrap().query_row(query, [], |row| row.try_into());
    assert_eq!(row, Ok((1, None::<f64>, "pruned after 1 score".to_owned())));
}

#[test]
fn a_foreign_newer_or_damaged_file_is_refused_and_left_as_it_was() {
    let patched = |at: usize, with: &[u8]| {
        let mut bytes = VERSION_1.to_vec();
        bytes[at..][..with.len()].copy_from_slice(with);
        bytes
    };
    let a_setting = VERSION_1.windows(7).position(|bytes| bytes == b"rate\":0").unwrap();
    for (bytes, reason) in [
        (b"trial,score\n0,0.5\n".to_vec(), "not a pipeln study file"),
        (patched(68, b"ELSE"), "not a pipeln study file"),
        (patched(63, &[2]), "version 2 is newer"),
        (patched(4096, &[0xFF; 64]), "damaged"),
        (patched(a_setting, b"l"), "damaged"),
        (VERSION_1[..10_000].to_vec(), "malformed"),
    ] {
        let (folder, path) = scratch();
        fs::write(&path, &bytes).unwrap();
        let space = Space::from_json(include_str!("fixtures/space.json")).unwrap();
        assert_error(
            Study::maximize(space).open(&path),
            Storage,
            &[reason, path.to_str().unwrap()],
        );
        assert!(fs::read(&path).unwrap() == bytes);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
