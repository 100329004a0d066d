//! Which thread runs which worker, where neighbouring `thread` steps share their threads.
//!
//! An item that is made on one thread and freed on another costs more than cheap work on it does.
//! So a thread that has run a batch of a cheap step goes on as a worker of the next step, and
//! finds its own results there. Only threads move: each worker keeps its slot in its own pool.
//!
//! Every worker brings a thread, its *home*, which has the same index. So a worker that is ready
//! can always have a thread, however many others are blocked.

use std::time::Instant;

use super::tuning::LONGEST_DELAY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum WorkerState {
    Idle,
    Ready,
    /// `woken` if it is to be ready again afterwards.
    Running {
        woken: bool,
    },
    Exited,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ThreadState {
    Parked,
    Unparked,
    /// `ticks` have passed in this turn. `computing` until the turn is seen to be a long one.
    Running {
        computing: bool,
        ticks: u8,
    },
    Exited,
}

#[derive(Debug)]
struct Member {
    step: usize,
    cheap: bool,
    worker: WorkerState,
    thread: ThreadState,
}

/// How a worker's turn on a thread has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TurnEnd {
    pub(crate) state: AfterTurn,
    /// It has run items, and they were cheap.
    pub(crate) worked: bool,
    pub(crate) cheap: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AfterTurn {
    Waits,
    Yields,
    Exited,
}

/// What a thread does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// `carrying` if the step before has just made results, whether or not it has said so yet.
    Run {
        worker: usize,
        carrying: bool,
    },
    Park,
    Exit,
}

#[derive(Debug)]
pub(crate) struct Carry {
    cores: usize,
    members: Vec<Member>,
    ticking: bool,
}

impl Carry {
    pub(crate) fn new(cores: usize) -> Self {
        Self { cores, members: Vec::new(), ticking: false }
    }

    /// Adds a worker that is ready and its thread, which calls [`next`](Self::next) now.
    pub(crate) fn add(&mut self, step: usize) -> usize {
        let (worker, thread) = (WorkerState::Ready, ThreadState::Unparked);
        self.members.push(Member { step, cheap: false, worker, thread });
        self.members.len() - 1
    }

    pub(crate) fn wake(&mut self, worker: usize) {
        match &mut self.members[worker].worker {
            state @ WorkerState::Idle => *state = WorkerState::Ready,
            WorkerState::Running { woken } => *woken = true,
            WorkerState::Ready | WorkerState::Exited => {}
        }
    }

    /// `last` is the worker that `thread` has just run, if any.
    pub(crate) fn next(&mut self, thread: usize, last: Option<(usize, TurnEnd)>) -> Next {
        self.members[thread].thread = ThreadState::Parked;
        if let Some((worker, end)) = last {
            let member = &mut self.members[worker];
            let woken = member.worker == (WorkerState::Running { woken: true });
            member.cheap = end.cheap;
            member.worker = match end.state {
                AfterTurn::Exited => WorkerState::Exited,
                AfterTurn::Waits if !woken => WorkerState::Idle,
                AfterTurn::Waits | AfterTurn::Yields => WorkerState::Ready,
            };
        }
        if self.members[thread].worker == WorkerState::Exited {
            self.members[thread].thread = ThreadState::Exited;
            return Next::Exit;
        }
        let next = self.choose(thread, last);
        if let Next::Run { worker, .. } = next {
            self.members[worker].worker = WorkerState::Running { woken: false };
            let computing = self.members[worker].cheap;
            self.members[thread].thread = ThreadState::Running { computing, ticks: 0 };
        }
        next
    }

    fn choose(&self, thread: usize, last: Option<(usize, TurnEnd)>) -> Next {
        let members = || self.members.iter().enumerate();
        let is_ready = |member: &Member| member.worker == WorkerState::Ready;
        // Costly work stays on its own thread, unless that is taken.
        let costly = members().filter(|(home, member)| {
            let mine = *home == thread || matches!(member.thread, ThreadState::Running { .. });
            is_ready(member) && !member.cheap && mine
        });
        if let Some((worker, _)) = costly.min_by_key(|(home, _)| *home != thread) {
            return Next::Run { worker, carrying: false };
        }
        let step = last.map_or(0, |(worker, _)| self.members[worker].step + 1);
        let carries = last.is_some_and(|(_, end)| end.worked && end.cheap);
        let has_core = self.computing() < self.cores;
        let fit = members().filter(|(_, member)| {
            let next = carries && member.step == step;
            let free = is_ready(member) || next && member.worker == WorkerState::Idle;
            member.cheap && free && (next || has_core)
        });
        // Down the chain, and then from its start again.
        let best =
            fit.min_by_key(|(_, member)| (member.step.wrapping_sub(step), !is_ready(member)));
        best.map_or(Next::Park, |(worker, member)| Next::Run {
            worker,
            carrying: carries && member.step == step,
        })
    }

    fn computing(&self) -> usize {
        let computes = |member: &&Member| {
            matches!(member.thread, ThreadState::Running { computing: true, .. })
        };
        self.members.iter().filter(computes).count()
    }

    /// A turn that has lasted from one tick to the next may be blocked, and leaves its core.
    pub(crate) fn tick(&mut self) {
        self.ticking = false;
        for member in &mut self.members {
            if let ThreadState::Running { computing, ticks } = &mut member.thread {
                *computing &= *ticks == 0;
                *ticks = 1;
            }
        }
    }

    /// Calls `unpark` for the threads that are needed, and says when to tick, if that is new.
    pub(crate) fn plan(
        &mut self,
        now: impl FnOnce() -> Instant,
        mut unpark: impl FnMut(usize),
    ) -> Option<Instant> {
        let (mut cheap, mut homeless, mut coming) = (0, 0, 0);
        for (home, member) in self.members.iter_mut().enumerate() {
            let ready = member.worker == WorkerState::Ready;
            let own = ready && !member.cheap || member.worker == WorkerState::Exited;
            cheap += usize::from(ready && member.cheap);
            match member.thread {
                ThreadState::Parked if own => {
                    member.thread = ThreadState::Unparked;
                    unpark(home);
                }
                ThreadState::Unparked if !own => coming += 1,
                ThreadState::Running { .. } if own && ready => homeless += 1,
                _ => {}
            }
        }
        let with_core = cheap.min(self.cores.saturating_sub(self.computing()));
        let parked =
            self.members.iter_mut().enumerate().filter(|(_, it)| it.thread == ThreadState::Parked);
        for (thread, member) in parked.take((homeless + with_core).saturating_sub(coming)) {
            member.thread = ThreadState::Unparked;
            unpark(thread);
        }
        let tick = cheap > with_core && !std::mem::replace(&mut self.ticking, true);
        tick.then(|| now() + LONGEST_DELAY)
    }
}
