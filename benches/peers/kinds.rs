//! One step of each kind beside the crates that do the same.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use futures::{StreamExt, stream};
use par_stream::{ParParams, ParStreamExt};
use pariter::IteratorExt;
use pipeln::prelude::*;
use rayon::prelude::*;

use crate::table::{Case, Contender, Table, only, settings};
use crate::work::*;

const TASKS: usize = 64;
const MIB: usize = 1 << 20;

fn expected<const ROUNDS: u32>(n: u64) -> u64 {
    sum((0..n).map(work::<ROUNDS>))
}

pub(crate) fn run(table: &mut Table) {
    threads(table);
    tasks(table);
    syncs(table);
    processes(table);
}

fn indexed<const ROUNDS: u32>() -> Vec<Contender<'static>> {
    only(|n| {
        let results = (0..n as usize).into_par_iter().map(|x| work::<ROUNDS>(x as u64));
        results.reduce(|| 0, u64::wrapping_add)
    })
}

fn on_threads<const ROUNDS: u32>(n: u64) -> u64 {
    sum(read((0..n) | thread::map(work::<ROUNDS>).workers(WORKERS)))
}

fn threads(table: &mut Table) {
    let bridge = |capacity: Option<usize>, n| {
        let (results, reader) = match capacity {
            Some(capacity) => crossbeam_channel::bounded(capacity),
            None => crossbeam_channel::unbounded(),
        };
        rayon::spawn(move || {
            (0..n).par_bridge().for_each(|x| results.send(work::<NONE>(x)).expect("a reader"));
        });
        sum(reader)
    };
    let case = Case::new("thread, no work", "rayon `par_bridge`").floor(1.0).aim(3.0);
    let peers = settings([Some(1024), Some(65_536), None], bridge);
    table.race(case, expected::<NONE>, on_threads::<NONE>, peers);

    let ordered = |n| (0..n) | thread::map(work::<NONE>).workers(WORKERS) | sync::ordered();
    let pariter = |buffer, n| {
        let mapped = (0..n)
            .parallel_map_custom(|map| map.threads(WORKERS).buffer_size(buffer), work::<NONE>);
        sequence(mapped)
    };
    table.race(
        Case::new("thread, ordered, no work", "pariter").floor(5.0).aim(15.0),
        |n| sequence((0..n).map(work::<NONE>)),
        |n| sequence(read(ordered(n))),
        settings([64, 1024, 16_384], pariter),
    );

    let par_stream = |buf_size, n| {
        let params = ParParams { num_workers: WORKERS, buf_size };
        in_task(async move {
            let items = stream::iter(0..n);
            sum_stream(items.par_map_unordered(params, |x| move || work::<NONE>(x))).await
        })
    };
    let case = Case::new("thread, no work", "par-stream");
    let peers = settings([Some(64), Some(4096), None], par_stream);
    table.race(case, expected::<NONE>, on_threads::<NONE>, peers);
    let defaults = |n| {
        in_task(async move {
            sum_stream(stream::iter(0..n).par_map(None, |x| move || work::<NONE>(x))).await
        })
    };
    let case = Case::new("thread, no work", "par-stream, its defaults");
    table.race(case, expected::<NONE>, on_threads::<NONE>, only(defaults));

    let case = Case::new("thread, 1 µs", "rayon, indexed").floor(0.85).aim(0.95);
    table.race(case, expected::<MICRO_1>, on_threads::<MICRO_1>, indexed::<MICRO_1>());
    let case = Case::new("thread, 35 µs", "rayon, indexed").floor(0.95).aim(0.99);
    table.race(case, expected::<MICRO_35>, on_threads::<MICRO_35>, indexed::<MICRO_35>());
}

fn on_tasks<const ROUNDS: u32>(n: u64) -> u64 {
    in_task(sum_stage((0..n) | task::map(async |x| work::<ROUNDS>(x)).workers(TASKS)))
}

fn unspawned<const ROUNDS: u32>() -> Vec<Contender<'static>> {
    only(|n| {
        let futures = stream::iter(0..n).map(async |x| work::<ROUNDS>(x));
        in_task(sum_stream(futures.buffer_unordered(TASKS)))
    })
}

fn tasks(table: &mut Table) {
    let spawned = |as_task, n| {
        let tasks = stream::iter(0..n).map(|x| tokio::spawn(async move { work::<NONE>(x) }));
        let all = sum_stream(tasks.buffer_unordered(TASKS).map(|x| x.expect("no panic")));
        if as_task { in_task(all) } else { RUNTIME.block_on(all) }
    };
    let case = Case::new("task, no work", "`spawn` + `buffer_unordered`").floor(4.0).aim(12.0);
    table.race(case, expected::<NONE>, on_tasks::<NONE>, settings([true, false], spawned));

    let pumps = |buffer, n| {
        in_task(async move {
            let mut pipeline = pumps::Pipeline::from_iter(0..n);
            if let Some(buffer) = buffer {
                pipeline = pipeline.backpressure(buffer);
            }
            let concurrency = pumps::Concurrency::concurrent_unordered(TASKS);
            pipeline = pipeline.map(async |x| work::<NONE>(x), concurrency);
            if let Some(buffer) = buffer {
                pipeline = pipeline.backpressure(buffer);
            }
            let (mut results, _tasks) = pipeline.build();
            sum_stream(stream::poll_fn(|cx| results.poll_recv(cx))).await
        })
    };
    let case = Case::new("task, no work", "pumps").floor(5.0).aim(30.0);
    table.race(case, expected::<NONE>, on_tasks::<NONE>, settings([None, Some(1024)], pumps));

    let case = Case::new("task, no work", "`buffer_unordered`");
    table.race(case, expected::<NONE>, on_tasks::<NONE>, unspawned::<NONE>());
    let case = Case::new("task, 35 µs", "`buffer_unordered`").floor(1.7).aim(1.95);
    table.race(case, expected::<MICRO_35>, on_tasks::<MICRO_35>, unspawned::<MICRO_35>());
}

fn syncs(table: &mut Table) {
    let case = Case::new("sync, no work", "a plain loop").floor(0.2).aim(0.5);
    let ours = |n| sum(read((0..n) | sync::map(work::<NONE>)));
    table.race(case, expected::<NONE>, ours, only(expected::<NONE>));
}

fn on_processes<const ROUNDS: u32>(n: u64) -> u64 {
    sum(read((0..n) | process::map(work::<ROUNDS>).workers(WORKERS)))
}

fn processes(table: &mut Table) {
    if table.wants("process, no work procspawn's pool") {
        // SAFETY: all the code is in this executable. Saying so saves procspawn a search a call.
        #[allow(unsafe_code)]
        unsafe {
            procspawn::assert_spawn_is_safe();
        }
        let pool = procspawn::Pool::new(WORKERS).expect("a pool");
        let procspawn = |in_flight, n| {
            let (mut items, mut calls) = (0..n, VecDeque::new());
            sum(std::iter::from_fn(|| {
                let more = items.by_ref().take(in_flight - calls.len());
                calls.extend(more.map(|x| pool.spawn(x, work::<NONE>)));
                calls.pop_front().map(|call| call.join().expect("no call fails"))
            }))
        };
        let case = Case::new("process, no work", "procspawn's pool").floor(100.0).aim(500.0);
        table.race(case, expected::<NONE>, on_processes::<NONE>, settings([4, 64], procspawn));
        pool.shutdown();
    }

    let case = Case::new("process, 35 µs", "rayon, indexed").floor(0.85).aim(0.95);
    table.race(case, expected::<MICRO_35>, on_processes::<MICRO_35>, indexed::<MICRO_35>());

    let expected = |n| sum((0..n).map(|x| mark(&payload(x).into_bytes())));
    let case = Case::new("process, echo 1 MiB `Vec<u8>`", "a bare socket").floor(0.33).aim(1.0);
    let bytes = |n| {
        let source = (0..n) | sync::map(|x| payload(x).into_bytes());
        sum(read(source | process::map(|x: Vec<u8>| x).workers(WORKERS)).map(|x| mark(&x)))
    };
    table.race(case, expected, bytes, only(echo_over_sockets));
    let text = |n| {
        let source = (0..n) | sync::map(payload);
        sum(read(source | process::map(|x: String| x).workers(WORKERS)).map(|x| mark(x.as_bytes())))
    };
    let case = Case { ours: "process, echo 1 MiB `String`", ..case };
    table.race(case, expected, text, only(echo_over_sockets));
    // The items are made on a thread of the source's, and so begin in another core's cache.
    let handed = |n| {
        let source = pipeln::from_iter((0..n).map(|x| payload(x).into_bytes()));
        sum(read(source | process::map(|x: Vec<u8>| x).workers(WORKERS)).map(|x| mark(&x)))
    };
    let case = Case::new("process, echo 1 MiB from `from_iter`", case.peer);
    table.race(case, expected, handed, only(echo_over_sockets));
}

fn payload(x: u64) -> String {
    char::from(b'a' + (x % 26) as u8).to_string().repeat(MIB)
}

/// Looks at the length, and at a byte of each page.
fn mark(bytes: &[u8]) -> u64 {
    bytes.len() as u64 + sum(bytes.iter().step_by(4096).map(|&byte| byte.into()))
}

/// A thread and a child process for each worker, with no framing and reused buffers.
fn echo_over_sockets(n: u64) -> u64 {
    let lane = |first: u64| {
        let (mut socket, theirs) = UnixStream::pair().expect("a socket");
        let mut server = child(&["echo"]).stdin(OwnedFd::from(theirs)).spawn().expect("a child");
        let mut back = vec![0; MIB];
        let total = sum((first..n).step_by(WORKERS).map(|x| {
            socket.write_all(payload(x).as_bytes()).expect("a write");
            socket.read_exact(&mut back).expect("a read");
            mark(&back)
        }));
        drop(socket);
        server.wait().expect("the child ends");
        total
    };
    std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..WORKERS as u64).map(|i| scope.spawn(move || lane(i))).collect();
        sum(lanes.into_iter().map(|lane| lane.join().expect("no panic")))
    })
}

pub(crate) fn echo_server() {
    let socket = std::io::stdin().as_fd().try_clone_to_owned().expect("a socket");
    let (mut socket, mut bytes) = (UnixStream::from(socket), vec![0; MIB]);
    while socket.read_exact(&mut bytes).and_then(|()| socket.write_all(&bytes)).is_ok() {}
}
