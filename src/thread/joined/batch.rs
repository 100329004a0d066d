//! A batch on its way through joined steps, kept where another thread can take it over.

use std::any::Any;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use crate::engine::pool::{Loan, LoanEnd, Output};
use crate::engine::{Chunk, Mutex, MutexGuard, clock};
use crate::thread::hand_off::HandOff;

/// A batch as the later steps see it, which do not know the types of the first.
pub(super) type AnyBatch = Batch<dyn Any + Send>;
pub(super) type Locked<'a> = MutexGuard<'a, Progress<dyn Any + Send>>;

/// In place of a step: no item is running, or the batch is settled.
const NO_STEP: usize = usize::MAX;

/// Steps are counted from the first, which is 0.
pub(super) struct Batch<F: ?Sized> {
    /// The step that the running item is in. Only [`move_on`](Self::move_on) changes it without
    /// the lock, and no other data goes with it.
    running: AtomicUsize,
    progress: Mutex<Progress<F>>,
}

/// How far the items have come.
pub(super) struct Progress<F: ?Sized> {
    /// For each step, the items that have ended there with no result.
    dropped: Vec<usize>,
    /// A `Chunk` of the last step's results, and its length.
    results: Box<dyn Any + Send>,
    made: usize,
    /// Once the loans have ended: the running item's place in the input of its step.
    settled: Option<u64>,
    first_step: F,
}

pub(super) struct FirstStep<T: Send + 'static, U: Send + 'static> {
    /// Here from the batch's beginning until it is settled.
    hand_off: Option<Box<HandOff<T, U>>>,
    input: Chunk<T>,
    /// How many more of those the later steps have room for.
    room: usize,
    /// The first item's place in the input.
    seq: u64,
    loans: Vec<Box<dyn Loan>>,
}

impl AnyBatch {
    /// Takes the running item from `step` into the next, unless the batch is settled.
    #[inline]
    pub(super) fn move_on(&self, step: usize) -> bool {
        self.running.compare_exchange(step, step + 1, Relaxed, Relaxed).is_ok()
    }

    /// Ends the running item, unless the batch is settled. Only the last step gives a result. The
    /// batch stays locked for the taking of the next item.
    #[inline]
    pub(super) fn end_item<U: 'static>(
        &self,
        step: usize,
        result: &mut Option<U>,
    ) -> Option<Locked<'_>> {
        let mut progress = Some(self.progress.lock()).filter(|now| now.settled.is_none())?;
        self.running.store(NO_STEP, Relaxed);
        if let Some(result) = result.take() {
            let results = progress.results.downcast_mut::<Chunk<U>>();
            results.expect("the last step's buffer").push_back(result);
            progress.made += 1;
        } else {
            progress.dropped[step] += 1;
        }
        Some(progress)
    }
}

impl<T: Send + 'static, U: Send + 'static> Batch<FirstStep<T, U>> {
    pub(super) fn new() -> Self {
        let first_step =
            FirstStep { hand_off: None, input: Chunk::new(), room: 0, seq: 0, loans: Vec::new() };
        let (dropped, results) = (Vec::new(), Box::new(()));
        let progress = Progress { dropped, results, made: 0, settled: Some(0), first_step };
        Self { running: AtomicUsize::new(NO_STEP), progress: Mutex::new(progress) }
    }

    /// Takes up to `room` of the worker's items. `loans` must not be empty.
    pub(super) fn begin(
        &self,
        hand_off: Box<HandOff<T, U>>,
        loans: Vec<Box<dyn Loan>>,
        room: usize,
        overdue: Waker,
    ) -> Locked<'_> {
        let mut progress = (self as &AnyBatch).progress.lock();
        progress.dropped.clear();
        progress.dropped.resize(1 + loans.len(), 0);
        progress.results = loans[loans.len() - 1].new_results();
        (progress.made, progress.settled) = (0, None);
        let first = Self::first_step(&mut progress);
        first.seq = hand_off.handle.begin_borrowing(&mut first.input, overdue);
        (first.hand_off, first.loans, first.room) = (Some(hand_off), loans, room);
        progress
    }

    #[inline]
    fn first_step<'a>(progress: &'a mut Locked<'_>) -> &'a mut FirstStep<T, U> {
        progress.first_step.downcast_mut().expect("the batch's own lock")
    }

    #[inline]
    pub(super) fn next_item(&self, mut progress: Locked<'_>) -> Option<T> {
        let first = Self::first_step(&mut progress);
        first.room = first.room.checked_sub(1)?;
        let item = first.input.pop_front()?;
        self.running.store(0, Relaxed);
        Some(item)
    }

    /// Ends the loans and gives the worker, unless another thread has done so. Either way it
    /// gives the running item's place in the input of its step.
    pub(super) fn settle(&self) -> (Option<Box<HandOff<T, U>>>, u64) {
        let mut progress = self.progress.lock();
        let hand_off = progress.settle(self.running.swap(NO_STEP, Relaxed));
        (hand_off, progress.settled.expect("the batch is settled"))
    }

    /// The same for another thread, if the batch is still overdue.
    pub(super) fn settle_overdue(&self) -> Option<Box<HandOff<T, U>>> {
        let mut progress = self.progress.lock();
        let is_overdue = progress.first_step.hand_off.as_ref()?.handle.is_overdue();
        is_overdue.then(|| progress.settle(self.running.swap(NO_STEP, Relaxed)))?
    }
}

impl<T: Send + 'static, U: Send + 'static> Progress<FirstStep<T, U>> {
    fn settle(&mut self, running: usize) -> Option<Box<HandOff<T, U>>> {
        let FirstStep { hand_off, input, seq, loans, .. } = &mut self.first_step;
        let hand_off = hand_off.take()?;
        let (handle, running) = (&hand_off.handle, (running != NO_STEP).then_some(running));
        let ended_from = |step: usize| self.made + self.dropped[step..].iter().sum::<usize>();
        let output = |step: usize| {
            let results = ended_from(step + 1) + usize::from(running.is_some_and(|at| at > step));
            Output { items: results + self.dropped[step], results }
        };
        // In this order, no step is seen to take more items than the one before it has made.
        handle.count_passed_on(output(0).results);
        (1..).zip(&*loans).for_each(|(step, loan)| loan.count(output(step), running == Some(step)));

        // In this order, each step has these items before the one before it releases later ones.
        let (timing, last) = ((ended_from(0), clock::now() - handle.claimed), loans.len());
        let end = |step| {
            let results = if step == last { self.made } else { 0 };
            let output = Output { results, ..output(step) };
            LoanEnd { first: *seq, output, running: running == Some(step), timing }
        };
        let mut lone_item = *seq + output(0).items as u64;
        for (index, loan) in loans.drain(..).enumerate().rev() {
            let end = end(index + 1);
            let first = loan.end(end, (index + 1 == last).then_some(&mut *self.results));
            if end.running {
                lone_item = first + end.output.items as u64;
            }
        }
        handle.end_borrowing(input, end(0));
        self.settled = Some(lone_item);
        Some(hand_off)
    }
}
