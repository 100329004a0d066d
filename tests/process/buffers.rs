//! `process::Buffer`: shared memory that behaves as a value.

use std::collections::BTreeMap;
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use pipeln::prelude::*;
use pipeln::process::Buffer;
use serde::{Deserialize, Serialize};

use crate::alone::*;
use crate::common::processes::*;
use crate::common::*;

/// Enough to be in shared memory.
const LEN: usize = 5_000;

fn filled(value: u32) -> Buffer<u32> {
    let mut buffer = Buffer::zeroed(LEN);
    buffer.fill(value);
    buffer
}

#[track_caller]
fn value_of(buffer: &Buffer<u32>) -> u32 {
    assert!(buffer[..] == vec![buffer[0]; LEN]);
    buffer[0]
}

fn increment(mut buffer: Buffer<u32>) -> Buffer<u32> {
    let value = value_of(&buffer);
    buffer.fill(value + 1);
    buffer
}

fn address(buffer: &Buffer<u32>) -> usize {
    buffer.as_ptr().addr()
}

#[cfg(target_os = "linux")]
fn shared_mappings(pid: impl std::fmt::Display) -> Vec<String> {
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.lines().filter(|line| line.contains(" rw-s ")).map(str::to_owned).collect()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Text(String),
    Floats(Buffer<f32>),
    Labelled { numbers: Buffer<u32>, label: String },
    Bare { numbers: Buffer<u32> },
    Numbers(Buffer<u32>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Nested {
    optional: Option<Box<Buffer<u32>>>,
    #[serde(flatten)]
    rest: BTreeMap<String, Untagged>,
}

/// An item whose buffer has another owner that no count of the buffer's shows.
struct Aliased(Arc<Buffer<u32>>);

impl Serialize for Aliased {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Aliased {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Buffer::deserialize(from).map(|buffer| Self(Arc::new(buffer)))
    }
}

/// Crosses as JSON text, so its buffer meets another format in the middle of ours.
struct AsJson(Buffer<u32>);

impl Serialize for AsJson {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&serde_json::to_string(&self.0).unwrap())
    }
}

impl<'de> Deserialize<'de> for AsJson {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(serde_json::from_str(&String::deserialize(from)?).unwrap()))
    }
}

watched! {
    fn it_is_a_slice_of_any_length_and_starts_as_zeroes() {
        // While a worker runs, freed memory is used again.
        let reuse = process::map(|len: usize| (0..3).all(|_| is_zeroes_then_dirtied(len)));
        fn is_zeroes_then_dirtied(len: usize) -> bool {
            let mut buffer = Buffer::<u8>::zeroed(len);
            let is_zeroes = buffer[..] == vec![0; len];
            buffer.fill(7);
            is_zeroes && Buffer::from(&buffer[..]) == buffer
        }
        let lens = [0, 1, 16_383, 16_384, 65_536, 65_537, 3_000_001];
        for (in_worker, len) in (lens | reuse).into_iter().zip(lens) {
            assert!(in_worker.unwrap() && (0..3).all(|_| is_zeroes_then_dirtied(len)), "{len}");
        }
    }

    fn workers_write_in_place_to_a_buffer_that_has_no_other_owner() {
        let step = process::map(|(n, buffer): (u32, Buffer<u32>)| (n, increment(buffer)));
        let uncopied = |steps: u32| {
            let items: Vec<_> = (0..40).map(|n| (n, filled(n))).collect();
            let addresses: Vec<_> = items.iter().map(|(_, buffer)| address(buffer)).collect();
            let stage = (0..steps).fold(pipeln::from_iter(items), |stage, _| stage | step.clone());
            let stayed = |(n, mut buffer): (u32, Buffer<u32>)| {
                assert_eq!(value_of(&buffer), n + steps);
                buffer[0] = 0;
                usize::from(address(&buffer) == addresses[n as usize])
            };
            stage.wait().unwrap().into_iter().map(stayed).sum::<usize>()
        };
        assert_eq!(uncopied(1), 40);
        // A result that is taken from an overdue batch may still be its worker's too.
        assert!(uncopied(2) > 10);
    }

    fn it_crosses_without_a_copy_from_anywhere_in_an_item() {
        let buffer = filled(3);
        let rest = [
            Untagged::Text("text".into()),
            Untagged::Floats(vec![0.5; LEN].into()),
            Untagged::Floats(vec![0.5; 2].into()),
            Untagged::Bare { numbers: buffer.clone() },
            Untagged::Numbers(buffer.clone()),
        ];
        let item = Nested { optional: Some(Box::new(buffer.clone())), rest: (0..).map(|n| n.to_string()).zip(rest).collect() };
        let back = ([item.clone()] | process::map(|item: Nested| item)).wait().unwrap().remove(0);
        assert!(back == item);
        let (Untagged::Bare { numbers }, Untagged::Numbers(bare)) = (&back.rest["3"], &back.rest["4"]) else { panic!() };
        assert_eq!([back.optional.as_deref().unwrap(), numbers, bare].map(address), [address(&buffer); 3]);
    }

    fn no_write_shows_through_another_owner() {
        let kept = filled(1);
        let mut clone = kept.clone();
        clone[0] = 9;
        let changed = ([kept.clone(), kept.clone()] | process::map(increment).workers(2)).wait().unwrap();
        assert_eq!([&kept, &changed[0], &changed[1]].map(value_of), [1, 2, 2]);

        let twice = process::map(|(a, b): (Buffer<u32>, Buffer<u32>)| [value_of(&increment(a)), value_of(&b)]);
        let only = filled(1);
        assert_eq!(([(only.clone(), only)] | twice).wait().unwrap(), [[2, 1]]);

        let aliased = Arc::new(filled(1));
        let step = process::map(|item: Aliased| value_of(&increment(Arc::into_inner(item.0).unwrap())));
        assert_eq!(([Aliased(aliased.clone())] | step).wait().unwrap(), [2]);
        assert_eq!(value_of(&aliased), 1);
    }

    fn a_result_does_not_change_when_its_worker_goes_on_writing() {
        let step = process::on_start(|_| filled(0)).map(|state, _: u32| {
            *state = increment(std::mem::take(state));
            state.clone()
        });
        let mut results = ((0..20) | step).wait().unwrap();
        results[19].fill(20);
        assert!(results.iter().map(value_of).eq(1..=20));
    }

    fn workers_share_a_with_value_until_one_writes() {
        let table = filled(5);
        let reads = process::with(table.clone()).map(|table, _: u32| table.clone()).workers(3);
        assert!(((0..9) | reads).wait().unwrap().iter().all(|back| address(back) == address(&table)));

        let writes = process::with(filled(5)).map(|table, _: u32| {
            *table = increment(std::mem::take(table));
            value_of(table)
        });
        assert_eq!(((0..4) | writes.clone().recycle_after(2)).wait().unwrap(), [6, 7, 6, 7]);
        assert_eq!(((0..2) | writes.clone()).serial().wait().unwrap(), [6, 7]);
        assert_eq!(((0..2) | writes).wait().unwrap(), [6, 7]);
    }

    fn a_retry_and_a_dead_letter_see_the_original() {
        let ((log, _folder), (tell, told)) = (Log::new(), channel());
        let step = process::with(log.clone()).try_each(|log, buffer: Buffer<u32>| {
            log.add(value_of(&increment(buffer)));
            if log.lines().len() == 1 { die() } else { Err("no") }
        });
        ([filled(1)] | step.retry(2).dead_letter(move |buffer, _| tell.send(value_of(&buffer)).unwrap())).wait().unwrap();
        assert_eq!((log.lines(), told.recv()), (vec!["2".to_owned(); 3], Ok(1)));
    }

    fn a_crash_spoils_no_other_buffer() {
        let step = process::map(|buffer| Some(increment(buffer)).filter(|buffer| buffer[0] % 50 != 0).unwrap_or_else(|| die()));
        let stage = (0..200) | sync::map(filled) | step.workers(2).skip_errors() | sync::ordered();
        assert!(stage.wait().unwrap().iter().map(value_of).eq((1..200).filter(|n| n % 50 != 0)));
    }

    fn any_thread_of_a_worker_can_make_one_that_outlives_it() {
        let make = process::flat_map(|n: u32| {
            let threads = (0..4).map(|k| std::thread::spawn(move || filled(4 * n + k))).collect::<Vec<_>>();
            threads.into_iter().map(|thread| thread.join().unwrap())
        });
        let made = ((0..12) | make.recycle_after(3)).wait().unwrap();
        assert!(made.iter().map(value_of).eq(0..48));
    }

    fn it_reaches_the_workers_of_a_worker() {
        let outer = process::map(|buffer: Buffer<u32>| ([buffer, filled(7)] | process::map(increment)).wait().unwrap());
        let back = ([filled(1)] | outer).wait().unwrap();
        assert_eq!(back[0].iter().map(value_of).collect::<Vec<_>>(), [2, 8]);
    }

    fn to_another_format_it_is_a_sequence() {
        let json = serde_json::to_string(&filled(4)).unwrap();
        assert_eq!(json, serde_json::to_string(&vec![4; LEN]).unwrap());
        assert_eq!(value_of(&serde_json::from_str(&json).unwrap()), 4);
        let step = process::map(|(json, plain): (AsJson, Buffer<u32>)| (AsJson(increment(json.0)), plain));
        let back = ([(AsJson(filled(1)), filled(5))] | step).wait().unwrap();
        assert_eq!([&back[0].0.0, &back[0].1].map(value_of), [2, 5]);
    }

    #[cfg(feature = "checkpoint")]
    fn a_checkpoint_stores_it_as_it_would_a_vec() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("job.db");
        ([filled(1)] | process::map(increment).checkpoint(&path, "key")).wait().unwrap();
        let never = thread::map(|_: Vec<u32>| -> Vec<u32> { panic!("it should be stored") });
        assert_eq!(([vec![1; LEN]] | never.checkpoint(&path, "key")).wait().unwrap(), [vec![2; LEN]]);
    }

    fn seeded_mixes_of_keeping_cloning_and_writing_match_a_vec() {
        for seed in 0..3 {
            let kept = Arc::new(Mutex::new(Vec::new()));
            let theirs = kept.clone();
            let keep = thread::map(move |(n, buffer): (u32, Buffer<u32>)| {
                if Rng::with_seed(seed + u64::from(n)).u8(..4) == 0 {
                    theirs.lock().unwrap().push((value_of(&buffer), buffer.clone()));
                }
                (n, buffer)
            });
            let step = process::on_start(|_| (0, filled(0))).map(|(value, held), (n, buffer): (u32, Buffer<u32>)| {
                assert_eq!(value_of(held), *value);
                let before = fastrand::bool().then(|| buffer.clone());
                let buffer = increment(buffer);
                if fastrand::bool() {
                    *held = before.unwrap_or_else(|| buffer.clone());
                    *value = held[0];
                }
                (n, buffer)
            });
            let step = step.workers(2).recycle_after(70);
            let stage = (0..300) | sync::map(|n| (n, filled(n))) | keep.clone() | step.clone() | keep | step;
            for (n, buffer) in stage.into_iter().map(Result::unwrap) {
                assert_eq!(value_of(&increment(buffer)), n + 3);
            }
            assert!(kept.lock().unwrap().iter().all(|(value, buffer)| value_of(buffer) == *value));
        }
    }

    fn memory_is_used_again_on_both_sides() {
        alone(|| {
            let step = process::map(|mut buffer: Buffer<u8>| {
                // Temporary ones too, of which the parent never hears by a result.
                (0..3).for_each(|_| buffer = Buffer::from(&buffer[..]));
                (buffer, peak_memory())
            });
            let stage = (0..300) | sync::map(|n: u32| Buffer::from(&vec![n as u8; 1 << 20][..])) | step.workers(2).maxsize(8);
            for (buffer, peak) in stage.into_iter().map(Result::unwrap) {
                assert!(buffer[..] == vec![buffer[0]; 1 << 20] && peak < 150 << 20);
            }
            assert!(peak_memory() < 150 << 20);
        });
    }

    #[cfg(unix)]
    fn thousands_need_few_descriptors() {
        use rustix::process::{Resource, Rlimit, setrlimit};

        alone(|| {
            setrlimit(Resource::Nofile, Rlimit { current: Some(256), maximum: Some(256) }).unwrap();
            let made = ((0..3_000) | process::map(filled).recycle_after(10)).wait().unwrap();
            let addresses: Vec<_> = made.iter().map(address).collect();
            let back = ([made] | process::map(|all: Vec<Buffer<u32>>| all)).wait().unwrap().remove(0);
            assert!(back.iter().map(value_of).eq(0..3_000) && back.iter().map(address).eq(addresses));
        });
    }

    fn neither_a_worker_nor_its_buffers_outlive_a_program_that_is_killed() {
        if is_alone() {
            let hold = process::each(|lent: Buffer<u32>| {
                let _held = [increment(lent), filled(2)];
                println!("worker {}", std::process::id());
                std::thread::sleep(2 * PATIENCE);
            });
            ([filled(0), filled(1)] | hold.workers(2)).wait().unwrap();
        }
        // The fallback keeps its memory in this folder.
        let folder = tempfile::tempdir().unwrap();
        let mut program = Foreground::start(rerun().env("TMPDIR", folder.path()));
        let workers = [(); 2].map(|()| program.next_after("worker ").unwrap());
        #[cfg(target_os = "linux")]
        let files: Vec<_> = workers.iter().flat_map(shared_mappings).collect();
        program.process.kill().unwrap();
        eventually("the workers' end", || workers.iter().all(is_dead));
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
        // A file with no name ends with the last process that has it.
        #[cfg(target_os = "linux")]
        assert!(files.len() >= 4 && files.iter().all(|line| line.ends_with("(deleted)")), "{files:#?}");
    }

    #[cfg(target_os = "linux")]
    fn none_has_a_name_that_could_outlive_the_program_and_the_last_drop_frees_all() {
        alone(|| {
            let shared = || shared_mappings("self");
            let made = ((0..9) | process::map(filled)).wait().unwrap();
            assert!(!shared().is_empty() && shared().iter().all(|line| line.ends_with("(deleted)")));
            drop(made);
            eventually("the end of all mappings", || shared().is_empty());
        });
    }
}
