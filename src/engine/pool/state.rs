//! A pool's books: what it holds, where, and how much more fits.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use super::batch::Segment;
use super::feed::Upstream;
use super::queue::Queue;
use super::results::Results;
use super::{Desk, KindConfig, StepOptions};
use crate::engine::scheduler::BatchSize;
use crate::engine::{BoxPull, Meter, Mutex, Occupancy, StepContext, Timer, Window};

pub(super) type SharedDesk<T, U> = Arc<Mutex<Desk<T, U>>>;

/// Without a real worker count to go by, windows and keys use this many.
const MANY: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Doing {
    Vacant,
    /// Starting, ending or pulling from upstream.
    Away,
    /// Waiting to be woken for work.
    Idle,
    /// Woken, and not here yet.
    Called,
    Busy,
    /// Busy with items that are known to be quick.
    Hot,
    /// Waiting for room for the results of a `flat_map`.
    HeldUp,
}

pub(super) struct Seat<T, U> {
    pub(super) doing: Doing,
    pub(super) desk: SharedDesk<T, U>,
    pub(super) waker: Option<Waker>,
    /// With `key_by`, the items for this worker.
    pub(super) queue: Queue<T>,
    /// When the worker last took items or credit.
    pub(super) visited: Instant,
    /// The desk holds more than the running item, so the tick must look at it.
    pub(super) loaded: bool,
    /// The worker has been hired, and has not yet come for items.
    pub(super) starting: bool,
    pub(super) listed_idle: bool,
    pub(super) listed_loaded: bool,
}

pub(super) struct State<T, U> {
    pub(super) config: KindConfig,
    pub(super) meter: Arc<Meter>,
    pub(super) maxsize: Option<usize>,
    pub(super) keyed: bool,
    pub(super) traced: bool,
    pub(super) ordered: bool,
    /// A worker has a `Limit` to wait for, so it takes no item that another could start.
    singly: bool,

    /// `None` while somebody pulls from it, and after its end.
    pub(super) upstream: Option<Upstream<T>>,
    /// Upstream may have items.
    pub(super) stirred: bool,
    pub(super) input_ended: bool,
    pub(super) stopped: bool,

    pub(super) queue: Queue<T>,
    /// Items in all queues.
    pub(super) queued: usize,
    pub(super) admitted: u64,
    pub(super) unfinished: usize,
    /// Items whose place in the window has not passed to their results.
    pub(super) inputs_held: usize,
    pub(super) results: Results<U>,
    /// Where results go after a stop, if they are to be kept.
    pub(super) salvage: Option<Segment<U>>,
    /// Results that the consumer has borrowed.
    pub(super) lent: usize,
    /// Credit that is out with the workers, spent or not.
    pub(super) granted: usize,
    /// An item of which no more results are needed.
    pub(super) cut: Option<u64>,
    pub(super) window: Window,
    /// For the results of a `flat_map`.
    pub(super) result_window: Window,
    pub(super) pace: BatchSize,
    pub(super) result_pace: BatchSize,

    pub(super) seats: Vec<Seat<T, U>>,
    /// How many seats there are for each [`Doing`].
    counts: [usize; 7],
    pub(super) target: usize,
    /// Workers that have not reached `on_done`.
    pub(super) active: usize,
    /// Every seat below `target` is to be filled now.
    pub(super) hiring: bool,
    /// Seats that may be idle, loaded or held up. Each seat knows whether it really is.
    pub(super) idle: Vec<usize>,
    pub(super) loaded: Vec<usize>,
    pub(super) held_up: Vec<usize>,
    pub(super) last_visit: Instant,

    pub(super) consumer: Option<Waker>,
    pub(super) feeder: Option<Waker>,
    /// The consumer must not wait for more results to gather.
    pub(super) flush: bool,
    pub(super) to_wake: Vec<Waker>,
    pub(super) timer: Option<Timer>,
    pub(super) ticking: bool,
}

impl<T, U> State<T, U> {
    pub(super) fn new(
        context: &StepContext,
        options: &StepOptions<T>,
        mut config: KindConfig,
        upstream: BoxPull<T>,
        timer: Option<Timer>,
    ) -> Self {
        let window = |item_bytes| match options.maxsize {
            Some(_) => Window::fixed(0),
            None => Window::adaptive(0, item_bytes),
        };
        let keyed = options.key.is_some();
        let (workers, unreal) = (options.workers.0, options.workers.0 > 10 * MANY);
        config.lazy = !keyed && (config.lazy || unreal);
        let mut state = Self {
            config,
            meter: context.meter.clone(),
            maxsize: options.maxsize,
            keyed,
            traced: options.traced,
            ordered: context.ordered,
            singly: !options.rules.limits.is_empty(),
            upstream: Some(Upstream::new(upstream)),
            stirred: true,
            input_ended: false,
            stopped: false,
            queue: Queue::default(),
            queued: 0,
            admitted: 0,
            unfinished: 0,
            inputs_held: 0,
            results: Results::new(context.ordered),
            salvage: options.salvaged.then(|| Segment::new(0)),
            lent: 0,
            granted: 0,
            cut: None,
            window: window(size_of::<T>().max(size_of::<U>())),
            result_window: window(size_of::<U>()),
            pace: BatchSize::new(config.batch_time, 1),
            result_pace: BatchSize::new(config.batch_time, 1),
            seats: Vec::new(),
            counts: [0; 7],
            target: if keyed && unreal { MANY } else { workers },
            active: 0,
            hiring: false,
            idle: Vec::new(),
            loaded: Vec::new(),
            held_up: Vec::new(),
            last_visit: Instant::now(),
            consumer: None,
            feeder: None,
            flush: false,
            to_wake: Vec::new(),
            timer,
            ticking: false,
        };
        state.fit_windows();
        state
    }

    pub(super) fn open(&mut self) {
        self.hiring = !self.config.lazy;
    }

    pub(super) fn resize(&mut self, workers: usize) {
        self.target = workers;
        self.meter.workers.set(workers);
        // A consumer that also feeds the step, an item for each worker, must hear of new ones.
        self.to_wake.extend(self.consumer.take());
        self.hiring = !self.config.lazy && !self.is_done();
        self.fit_windows();
        (workers..self.seats.len()).for_each(|index| self.call(index));
    }

    pub(super) fn fit_windows(&mut self) {
        let floor = match self.maxsize {
            Some(maxsize) => maxsize.saturating_add(self.target),
            None => Window::floor_for(self.target.min(self.seats.len().max(MANY))),
        };
        self.window.set_floor(floor);
        self.result_window.set_floor(floor);
    }

    pub(super) fn count(&self, doing: Doing) -> usize {
        self.counts[doing as usize]
    }

    pub(super) fn live(&self) -> usize {
        self.seats.len() - self.count(Doing::Vacant)
    }

    pub(super) fn set(&mut self, index: usize, doing: Doing) {
        let seat = &mut self.seats[index];
        self.counts[seat.doing as usize] -= 1;
        self.counts[doing as usize] += 1;
        seat.doing = doing;
        if doing == Doing::Idle && !std::mem::replace(&mut seat.listed_idle, true) {
            self.idle.push(index);
        }
    }

    pub(super) fn add_seat(&mut self, now: Instant) {
        self.counts[Doing::Vacant as usize] += 1;
        self.seats.push(Seat {
            doing: Doing::Vacant,
            desk: Arc::new(Mutex::new(Desk::new(self.traced))),
            waker: None,
            queue: Queue::default(),
            visited: now,
            loaded: false,
            starting: false,
            listed_idle: false,
            listed_loaded: false,
        });
    }

    /// Every item has been run.
    pub(super) fn is_done(&self) -> bool {
        self.input_ended && self.unfinished == 0
    }

    pub(super) fn unread(&self) -> usize {
        self.results.ready() + self.lent
    }

    /// The window that holds the results.
    pub(super) fn out_window(&self) -> usize {
        if self.config.flat { self.result_window.size() } else { self.window.size() }
    }

    fn held(&self) -> usize {
        self.inputs_held + if self.config.flat || self.traced { 0 } else { self.unread() }
    }

    pub(super) fn room(&self) -> usize {
        self.window.size().saturating_sub(self.held())
    }

    /// Whether a pull from upstream is possible, and worth its cost.
    pub(super) fn can_feed(&self) -> bool {
        let worth = if self.queued == 0 || self.keyed { 1 } else { self.window.size() / 4 };
        self.stirred && self.upstream.is_some() && self.room() >= worth.clamp(1, MANY)
    }

    /// Whether the next item in the shared queue may start. Items that were let in while the
    /// window was deep wait once it has shrunk, in case their results are large.
    pub(super) fn can_start(&self) -> bool {
        let Some(seq) = self.queue.front_seq() else { return false };
        let early = if self.results.is_turn_of(seq) { 0 } else { self.results.early() };
        self.config.flat || self.unread() + early < self.window.size()
    }

    pub(super) fn batch(&self) -> usize {
        if self.singly { 1 } else { self.pace.get() }
    }

    pub(super) fn cores(&self) -> usize {
        self.config.cores.min(self.target)
    }

    /// How many results the worker that runs item `seq` may make now.
    pub(super) fn credit_for(&self, seq: u64) -> usize {
        let size = self.result_window.size();
        let used = self.unread() + self.granted + self.results.early();
        let free = if !self.results.is_turn_of(seq) {
            // Later items leave room for the one that they wait for.
            (size - size / 4).max(self.target).min(size - 1).saturating_sub(used)
        } else if self.ordered && self.maxsize.is_none() {
            // They may have filled a window that has shrunk since.
            size.saturating_sub(self.unread())
        } else {
            // The window shrinks with `autoscale` too; that must not stall the oldest item.
            size.saturating_sub(used).max(usize::from(self.ordered && self.unread() == 0))
        };
        free.min(self.result_pace.get()).min((size / self.target.saturating_mul(2)).max(1))
    }

    /// Collects a desk's results, and takes back all but `items` of its unstarted items and all
    /// but `credit` of its credit. Says how many items were finished, and how many results.
    pub(super) fn collect(&mut self, index: usize, items: usize, credit: usize) -> (usize, usize) {
        let seat = &mut self.seats[index];
        let mut desk = seat.desk.lock();
        if desk.input.len() > items {
            let rest = desk.input.split_off(items);
            desk.input_end -= rest.len() as u64;
            self.queued += rest.len();
            let queue = if self.keyed { &mut seat.queue } else { &mut self.queue };
            queue.put_back(desk.input_end, rest.into());
        }
        let unspent = desk.credit.saturating_sub(credit);
        desk.credit -= unspent;
        let segment = desk.seal();
        let (finished, made) = (segment.finished, segment.items.len());
        let (released, readied) = self.results.add(segment);
        drop(desk);

        self.meter.items_out.add(made);
        self.meter.finished.add(finished);
        self.unfinished -= finished;
        if self.config.flat {
            self.granted -= unspent + made;
        }
        if !self.traced {
            self.inputs_held -= released;
            self.window.pass(if self.config.flat { released } else { released - readied });
        }
        (finished, made)
    }

    /// Notes that a worker has taken items or credit.
    pub(super) fn visit(&mut self, index: usize, now: Instant, loaded: bool) {
        let seat = &mut self.seats[index];
        (seat.visited, self.last_visit) = (now, now);
        seat.loaded = loaded && self.config.reclaimable;
        if seat.loaded && !std::mem::replace(&mut seat.listed_loaded, true) {
            self.loaded.push(index);
        }
    }

    /// Gives up on a batch that has turned out slow, except for what is running.
    pub(super) fn recall(&mut self, index: usize, items: usize, credit: usize) -> usize {
        self.seats[index].loaded = false;
        self.pace.reset();
        self.result_pace.reset();
        self.flush = true;
        self.collect(index, items, credit).0
    }

    pub(super) fn tick(&mut self, now: Instant) {
        (self.ticking, self.flush) = (false, true);
        if self.stopped {
            return;
        }
        let longest_delay = self.config.longest_delay;
        let overdue = |since: Instant| now.saturating_duration_since(since) >= longest_delay;
        let mut loaded = std::mem::take(&mut self.loaded);
        loaded.retain(|&index| {
            if self.seats[index].loaded && overdue(self.seats[index].visited) {
                self.recall(index, 0, 1);
            }
            let seat = &mut self.seats[index];
            seat.listed_loaded = seat.loaded;
            seat.loaded
        });
        self.loaded = loaded;
        if overdue(self.last_visit) {
            self.pace.reset();
            self.result_pace.reset();
        }
    }

    pub(super) fn stop(&mut self) {
        self.stopped = true;
        let workers = self.seats.iter().filter_map(|seat| seat.waker.clone());
        self.to_wake.extend(workers.chain(self.consumer.take()).chain(self.feeder.take()));
    }

    /// After a stop, puts every result where it outlasts the clearing, if they are to be kept.
    pub(super) fn set_aside(&mut self) {
        if let Some(mut salvage) = self.salvage.take() {
            (0..self.seats.len()).for_each(|index| _ = self.collect(index, usize::MAX, usize::MAX));
            self.results.drain_into(&mut salvage);
            self.salvage = Some(salvage);
        }
    }

    pub(super) fn take_leftovers(&mut self) -> impl Sized + use<T, U> {
        self.set_aside();
        self.stopped = true;
        let queues: Vec<_> = match std::mem::take(&mut self.queued) {
            0 => Vec::new(),
            _ => self.seats.iter_mut().map(|seat| std::mem::take(&mut seat.queue)).collect(),
        };
        let results = std::mem::replace(&mut self.results, Results::new(self.ordered));
        (self.upstream.take(), std::mem::take(&mut self.queue), queues, results, self.timer.take())
    }

    pub(super) fn occupancy(&self) -> Occupancy {
        if self.stopped || self.is_done() {
            return Occupancy::default();
        }
        let (working, mut held_up) =
            (self.count(Doing::Busy) + self.count(Doing::Hot), self.count(Doing::HeldUp));
        let workers = if self.target > 10 * MANY { self.live() } else { self.target };
        let idle = workers.saturating_sub(working + held_up);
        let blocked = if self.queue.len() > 0 { !self.can_start() } else { self.room() == 0 };
        let starved = if blocked && !self.input_ended { 0 } else { idle };
        held_up += idle - starved;
        let supplied = blocked || self.input_ended || self.queue.len() > 0 && self.can_start();
        let stranded = working > 0 && supplied && (self.unread() == 0 || !blocked);
        let spare = if stranded { idle } else { 0 };
        let (held, capacity) = (self.held(), self.window.size());
        Occupancy { working, starved, held_up, spare, held, capacity }
    }
}
