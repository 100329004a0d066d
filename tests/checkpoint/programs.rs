//! Real processes: killed, out of disk, side by side, and the example.
//!
//! A test that needs a program runs itself again, and plays that part when it finds [`FILE`] set.

use std::collections::{BTreeSet, HashMap};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use pipeln::{Step, kind, prelude::*};

use crate::alone::{output, rerun};
use crate::common::*;
use crate::support::*;

const FILE: &str = "PIPELN_TEST_CHECKPOINT";
const PART: &str = "PIPELN_TEST_PART";

fn start(path: &Path, part: usize) -> Child {
    let mut command = rerun();
    command.env(FILE, path).env(PART, part.to_string()).stdout(Stdio::piped()).spawn().unwrap()
}

fn my_part() -> Option<(PathBuf, usize)> {
    Some((std::env::var_os(FILE)?.into(), std::env::var(PART).ok()?.parse().ok()?))
}

/// Every map has an order of its own, in every process.
type Item = HashMap<String, u64>;
/// The item's number, which of its results this is, and the process that made it.
type Made = (u64, u64, u32);

const ITEMS: u64 = 1500;

/// Prints a line in one write, which neither a kill nor another process can tear.
fn say(line: String) {
    std::io::stdout().write_all(format!("{line}\n").as_bytes()).unwrap();
}

fn make(item: Item) -> Vec<Made> {
    let id = item["id"];
    if my_part().is_some() {
        say(format!("ran {id}"));
    }
    std::thread::sleep(Duration::from_micros(id % 7 * 150));
    (0..id % 4).map(|nth| (id, nth, std::process::id())).collect()
}

/// The same job on the kind that `part` picks.
fn job_of(path: &Path, part: usize) -> Stage<Made> {
    fn stored(step: Step<Item, Made, impl kind::Workers>, path: &Path) -> Step<Item, Made> {
        step.workers(3).maxsize(12).checkpoint(path, KEY).boxed()
    }
    let step = match part % 4 {
        0 => thread::flat_map(make).workers(3).checkpoint(path, KEY).boxed(),
        1 => stored(process::flat_map(make), path),
        2 => stored(task::flat_map(|item| futures::stream::iter(make(item))), path),
        _ => stored(sync::flat_map(make), path),
    };
    let item = |id| ["id", "a", "b", "c"].map(|name| (name.to_owned(), id)).into();
    let stage = pipeln::from_iter((0..ITEMS).map(item)) | step;
    if part % 8 < 4 { stage } else { stage | sync::ordered() }
}

/// All that `child` printed, when it is killed `delay` after it has run `items` items.
fn kill(mut child: Child, items: usize, delay: Duration) -> String {
    let (mut pipe, mut printed) = (BufReader::new(child.stdout.take().unwrap()), String::new());
    let mut left = items + 1;
    while left > 0 {
        let from = printed.len();
        if pipe.read_line(&mut printed).unwrap() == 0 {
            break;
        }
        left -= usize::from(["ready", "ran "].iter().any(|word| printed[from..].starts_with(word)));
    }
    // The pipe is emptied meanwhile, so that the kill does not always find the child blocked on it.
    std::thread::scope(|scope| {
        scope.spawn(|| pipe.read_to_string(&mut printed).unwrap());
        std::thread::sleep(delay);
        child.kill().unwrap();
        assert_ne!(child.wait().unwrap().code(), Some(101), "the program panicked");
    });
    printed
}

#[test]
fn a_job_killed_over_and_over_ends_as_an_unbroken_one() {
    if let Some((path, part)) = my_part() {
        println!("\nready");
        for result in job_of(&path, part) {
            let (id, nth, maker) = result.unwrap();
            say(format!("saw {id} {nth} {maker}"));
        }
        return;
    }

    let (job, mut random) = (Job::new(), fastrand::Rng::with_seed(9));
    let mut seen = BTreeSet::<Made>::new();
    for round in 0..48 {
        // The first rounds strike while the file is being made.
        let (items, micros) = if round < 8 { (0, 600 * round) } else { (random.usize(..30), 6000) };
        let delay = Duration::from_micros(random.u64(..=micros as u64));
        let child = start(&job.path, round);
        let printed = watchdog(move || kill(child, items, delay));

        let before = BTreeSet::from_iter(seen.iter().map(|made| made.0));
        for line in printed.lines() {
            match Vec::from_iter(line.split(' '))[..] {
                ["ran", id] => assert!(!before.contains(&id.parse().unwrap()), "{id} ran again"),
                ["saw", id, nth, maker] => {
                    seen.insert((
                        id.parse().unwrap(),
                        nth.parse().unwrap(),
                        maker.parse().unwrap(),
                    ));
                }
                _ => {}
            }
        }
    }
    assert!(BTreeSet::from_iter(seen.iter().map(|made| made.2)).len() > 1, "nothing was resumed");

    let finish = |stage: Stage<Made>| watchdog(|| stage.wait().unwrap());
    let [resumed, unbroken] = [&job, &Job::new()].map(|job| finish(job_of(&job.path, 4)));
    assert!(seen.is_subset(&resumed.iter().copied().collect()), "a result that was seen is lost");
    assert!(resumed.chunk_by(|a, b| a.0 == b.0).all(|all| all.iter().all(|one| one.2 == all[0].2)));
    assert!(resumed.iter().map(|made| (made.0, made.1)).eq(unbroken.iter().map(|m| (m.0, m.1))));
    assert_eq!((job.stored(), job.files()), (ITEMS, 1));
}

watched! {
    fn programs_share_a_new_file_under_the_same_key_and_different_ones() {
        let stamped = |path: &Path, part: usize| {
            let step = thread::map(|x: u64| x << 32 | u64::from(std::process::id())).maxsize(8);
            let stage = (0..1000) | step.checkpoint(path, format!("key {}", part / 2));
            format!("sum {}\n", stage.wait().unwrap().iter().sum::<u64>())
        };
        if let Some((path, part)) = my_part() {
            return print!("{}", stamped(&path, part));
        }
        let job = Job::new();
        let ended = [0, 1, 2, 3].map(|part| start(&job.path, part)).map(Child::wait_with_output);
        for (part, ended) in ended.into_iter().enumerate() {
            let printed = String::from_utf8(ended.unwrap().stdout).unwrap();
            assert!(printed.contains(&stamped(&job.path, part)), "{printed}");
        }
        assert_eq!(job.keys(), [("key 0".into(), 1000), ("key 1".into(), 1000)]);
    }

    #[cfg(unix)]
    fn a_disk_that_fills_up_is_an_error_and_loses_nothing_that_was_seen() {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

        // A limit on the size of files stands for the disk. With a handler for its signal, a write
        // beyond it fails.
        crate::alone::alone(|| {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            let _inside = runtime.enter();
            let _handler = tokio::signal::unix::signal(libc::SIGXFSZ.into()).unwrap();
            let plenty = getrlimit(Resource::Fsize);
            for room in [0, 5000, 20_000, 300_000] {
                let job = Job::new();
                let run = |fill: u8| {
                    let step = thread::map(move |_: u64| vec![fill; 4000]).maxsize(2).skip_errors();
                    Vec::from_iter((0..200) | step.checkpoint(&job.path, KEY))
                };
                setrlimit(Resource::Fsize, Rlimit { current: Some(room), ..plenty }).unwrap();
                let mut seen = run(1);
                setrlimit(Resource::Fsize, plenty).unwrap();
                let words = [job.path.to_str().unwrap(), "full"];
                assert_error(seen.pop().unwrap(), pipeln::ErrorKind::Storage, &words);

                let fills = Vec::from_iter(run(2).into_iter().map(|result| result.unwrap()[0]));
                assert!(fills[..seen.len()].iter().all(|&fill| fill == 1));
                assert_eq!((fills.len(), fills[199]), (200, 2));
            }
        });
    }

    fn the_example_goes_on_where_it_was_killed() {
        let job = Job::new();
        let resume = |blocks: &str| {
            let mut command = Command::new(example("resume"));
            command.arg(&job.path).arg(blocks);
            command
        };
        let mut first = resume("100000").stdout(Stdio::null()).spawn().unwrap();
        let began = std::panic::catch_unwind(|| eventually("it stores", || job.stored() > 0));
        first.kill().unwrap();
        first.wait().unwrap();
        began.unwrap();

        let printed = output(&mut resume("5"));
        assert!(printed.starts_with("resuming: "), "{printed}");
        assert!(printed.contains("41538 primes below 500000"), "{printed}");
    }
}
