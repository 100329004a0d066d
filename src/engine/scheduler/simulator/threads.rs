//! The threads that steps share, in random orders of events.

use std::time::Instant;

use crate::engine::scheduler::{AfterTurn, Carry, Next, TurnEnd};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Thread {
    Parked,
    Unparked,
    Running(usize),
    /// Its item never ends.
    Blocked(usize),
    Exited,
}

/// However many threads block, every other worker that is woken gets a turn, on one thread.
pub(super) fn run(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut carry, count) = (Carry::new(rng.usize(1..5)), rng.usize(1..10));
    (0..count).for_each(|_| _ = carry.add(rng.usize(..3)));
    let (mut threads, mut wants_turn) = (vec![Thread::Unparked; count], vec![true; count]);
    let (mut exited, mut ticking, now) = (vec![false; count], false, Instant::now());
    for event in 0..2_000 {
        // After a while nothing new happens, and all must come to rest.
        let (lively, index) = (event < 200, rng.usize(..count));
        match (rng.u8(..4), threads[index]) {
            (0, _) if lively && !exited[index] => {
                wants_turn[index] = true;
                carry.wake(index);
            }
            (1, _) if std::mem::take(&mut ticking) => carry.tick(),
            (_, Thread::Running(worker)) if lively && rng.u8(..40) == 0 => {
                threads[index] = Thread::Blocked(worker)
            }
            (_, state @ (Thread::Running(_) | Thread::Unparked)) => {
                let last = if let Thread::Running(worker) = state { Some(worker) } else { None };
                let last = last.map(|worker| {
                    let state = match rng.u8(..30) {
                        0 if lively => AfterTurn::Exited,
                        1..12 if lively => AfterTurn::Yields,
                        _ => AfterTurn::Waits,
                    };
                    exited[worker] = state == AfterTurn::Exited;
                    wants_turn[worker] |= state == AfterTurn::Yields;
                    (
                        worker,
                        TurnEnd { state, worked: lively && rng.bool(), cheap: rng.u8(..5) > 0 },
                    )
                });
                threads[index] = Thread::Parked;
                threads[index] = match carry.next(index, last) {
                    Next::Run { worker, .. } => {
                        let taken = threads.iter().any(|&it| {
                            it == Thread::Running(worker) || it == Thread::Blocked(worker)
                        });
                        assert!(!taken && !exited[worker], "one thread runs a worker");
                        wants_turn[worker] = false;
                        Thread::Running(worker)
                    }
                    Next::Park => Thread::Parked,
                    Next::Exit => Thread::Exited,
                };
            }
            _ => continue,
        }
        let unpark = |thread: usize| {
            assert_eq!(std::mem::replace(&mut threads[thread], Thread::Unparked), Thread::Parked)
        };
        ticking |= carry.plan(|| now, unpark).is_some();
        if !lively
            && !ticking
            && !threads.iter().any(|it| matches!(it, Thread::Running(_) | Thread::Unparked))
        {
            break;
        }
    }
    assert!(!ticking, "idle: the threads keep ticking");
    for index in 0..count {
        let blocked = threads.contains(&Thread::Blocked(index));
        assert!(
            !wants_turn[index] || blocked || exited[index],
            "progress: worker {index} has no thread"
        );
        assert!(!exited[index] || threads[index] != Thread::Parked, "a thread outlives its worker");
    }
}
