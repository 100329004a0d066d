//! One input, distributed to several bounded queues.
//!
//! It has no task of its own: whichever consumer runs dry pulls for all. Items and the feed are
//! dropped only by a consumer, outside the lock, so a waker never runs the user's code.

use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::Instant;

use super::feed::{Distribute, Feed};
use super::room::{Room, Starved};
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, Mutex, MutexGuard, Pull, Pulled, Scope, StepContext, Stopped,
    Timer, Window, discard, resident, wake_fn,
};

pub(crate) struct Splitter<T> {
    state: Mutex<State<T>>,
    /// Called by upstream when it may have items.
    input_waker: Waker,
}

struct State<T> {
    /// `None` while somebody pulls, and once every consumer has been dropped.
    feed: Option<Feed<T>>,
    context: Option<StepContext>,
    input_ready: bool,
    ended: bool,
    queues: Vec<Queue<T>>,
    room: Room,
}

struct Queue<T> {
    name: Arc<str>,
    items: Chunk<T>,
    waker: Option<Waker>,
    /// Its consumer, which waits, will pull again at a set time.
    has_deadline: bool,
    /// That of its branch, once that has started.
    scope: Option<Scope>,
    /// It gets no more items, and holds up no other.
    left_out: bool,
    dropped: bool,
}

impl<T: Send + 'static> Splitter<T> {
    /// For branches, which have these names.
    pub(super) fn new(names: Vec<Arc<str>>, distribute: Distribute<T>) -> Arc<Self> {
        Self::with(Room::new(names.len(), size_of::<T>()), names, distribute)
    }

    /// Queues whose items fill the window until they are [retired](Self::retire).
    pub(crate) fn in_lockstep(
        queues: usize,
        window: Window,
        distribute: Distribute<T>,
    ) -> Arc<Self> {
        Self::with(Room::in_lockstep(queues, window), vec!["".into(); queues], distribute)
    }

    pub(super) fn with(room: Room, names: Vec<Arc<str>>, distribute: Distribute<T>) -> Arc<Self> {
        let feed = Some(Feed::new(names.len(), distribute));
        let queue = |name| {
            let (items, waker, has_deadline, scope, left_out, dropped) = Default::default();
            Queue { name, items, waker, has_deadline, scope, left_out, dropped }
        };
        let queues = names.into_iter().map(queue).collect();
        let state = State { feed, context: None, input_ready: true, ended: false, queues, room };
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let input_waker = wake_fn(move || {
                this.upgrade().iter().for_each(|this| this.edit(|state| state.input_ready = true));
            });
            Self { state: Mutex::new(state), input_waker }
        })
    }

    /// Errors in distributing are those of `context`.
    pub(crate) fn connect(&self, upstream: BoxPull<T>, context: StepContext) {
        let mut upstream = Some(upstream);
        self.edit(|state| {
            state.context = Some(context);
            state.feed.iter_mut().for_each(|feed| feed.upstream = upstream.take());
        });
        discard(upstream);
    }

    /// The consumer's end of a queue. There must be one for each, and only one.
    pub(crate) fn reader(self: &Arc<Self>, index: usize) -> QueueReader<T> {
        QueueReader { splitter: self.clone(), index, timer: None }
    }

    /// Says in which scope a queue's branch runs.
    pub(super) fn start(&self, index: usize, scope: Scope) {
        self.state.lock().queues[index].scope = Some(scope);
    }

    pub(crate) fn retire(&self, items: usize) {
        if items > 0 {
            self.edit(|state| state.room.retire(items));
        }
    }

    /// Lets the other queues go on without this one. It keeps its items until its reader is dropped.
    pub(super) fn leave_out(&self, index: usize) {
        self.edit(|state| state.leave_out(index));
    }

    fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        Self::release(state);
        result
    }

    /// Unlocks, and wakes the consumers that can get on.
    fn release(mut state: MutexGuard<'_, State<T>>) {
        let all = state.ended || state.can_pull() && state.room.is_worth_a_wake_up();
        let watch = state.room.needs_watching();
        let is_due =
            |queue: &Queue<T>| all || !queue.items.is_empty() || watch && !queue.has_deadline;
        let due = state.queues.iter_mut().filter(|queue| is_due(queue));
        let wakers: Vec<_> = due.filter_map(|queue| queue.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    fn pull(
        &self,
        index: usize,
        cx: &mut Context<'_>,
        out: &mut Chunk<T>,
        demand: Demand,
    ) -> Result<(Flow, Starved), Stopped> {
        let (now, mut guard) = (Instant::now(), self.state.lock());
        let State { queues, room, .. } = &mut *guard;
        if queues[index].left_out {
            return Err(Stopped);
        }
        // What was read ahead has been used up.
        queues[index].waker = None;
        room.read(index, queues[index].items.len());
        room.adapt(now, resident);
        if queues[index].items.is_empty() && guard.can_feed() {
            guard = self.feed(guard)?;
        }
        let state = &mut *guard;
        state.context.iter().try_for_each(|context| context.scope.check())?;
        let queue = &mut state.queues[index];
        if queue.left_out {
            Self::release(guard);
            return Err(Stopped);
        }

        let most = state.room.most_to_give(demand.want, demand.spare);
        let ahead = out.take_from(&mut queue.items, most).saturating_sub(demand.want);
        let (left, mut starved) = (queue.items.len(), Starved::default());
        state.room.read(index, left + ahead);
        let flow = if left == 0 && state.ended {
            Flow::End
        } else if left + ahead > 0 || state.can_feed() {
            Flow::More
        } else {
            let State { queues, room, .. } = state;
            queues[index].waker = Some(cx.waker().clone());
            let is_awaited = |at: usize| queues[at].scope.as_ref().is_some_and(Scope::is_awaited);
            starved = room.starve(index, now, is_awaited);
            queues[index].has_deadline = starved.pull_at.is_some();
            Flow::Wait
        };
        Self::release(guard);
        Ok((flow, starved))
    }

    /// Pulls and distributes once, with the lock released meanwhile.
    fn feed<'a>(
        &'a self,
        mut state: MutexGuard<'a, State<T>>,
    ) -> Result<MutexGuard<'a, State<T>>, Stopped> {
        let Some(context) = state.context.clone() else { return Ok(state) };
        let Some(mut feed) = state.feed.take() else { return Ok(state) };
        state.input_ready = false;
        for (share, _) in feed.shares.iter_mut().zip(&state.queues).filter(|(_, q)| q.left_out) {
            *share = None;
        }
        let demand =
            Demand { greedy: !state.room.is_exact(), ..Demand::exactly(state.room.room()) };
        drop(state);

        let (flow, count) = match feed.pull(&context, &self.input_waker, demand) {
            Ok(pulled) => pulled,
            Err(stopped) => {
                discard(feed);
                return Err(stopped);
            }
        };

        let mut state = self.state.lock();
        let (State { queues, room, .. }, mut unwanted) = (&mut *state, Vec::new());
        let shares = queues.iter_mut().zip(&mut feed.shares).map(|(queue, share)| match share {
            Some(share) if !queue.left_out => queue.items.take_all(share),
            share => {
                unwanted.extend(share.take());
                0
            }
        });
        room.distribute(count, shares);
        state.input_ready |= flow == Flow::More;
        state.ended = flow == Flow::End;
        state.feed = Some(feed);
        if unwanted.is_empty() {
            return Ok(state);
        }
        Self::release(state);
        discard(unwanted);
        Ok(self.state.lock())
    }

    #[cold]
    fn warn_of(&self, index: usize) {
        let state = self.state.lock();
        let (context, branch) = (state.context.clone(), state.queues[index].name.clone());
        drop(state);
        if let Some(context) = context {
            context.env.in_span(|| {
                tracing::warn!(
                    target: "pipeln", branch = &*branch,
                    "branch `{branch}` is not being read, and holds up the others; read or drop it"
                );
            });
        }
    }
}

impl<T> State<T> {
    fn can_pull(&self) -> bool {
        self.input_ready && self.feed.as_ref().is_some_and(|feed| feed.upstream.is_some())
    }

    fn can_feed(&self) -> bool {
        self.can_pull() && self.room.room() > 0
    }

    fn leave_out(&mut self, index: usize) {
        self.queues[index].left_out = true;
        self.room.read(index, 0);
    }
}

/// One consumer's end of a splitter. Dropping it leaves its queue out.
pub(crate) struct QueueReader<T: Send + 'static> {
    splitter: Arc<Splitter<T>>,
    index: usize,
    /// Made when another queue first holds this one up.
    timer: Option<Timer>,
}

impl<T: Send + 'static> Pull<T> for QueueReader<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        let (flow, Starved { neglected, pull_at }) =
            self.splitter.pull(self.index, cx, out, demand)?;
        neglected.into_iter().for_each(|index| self.splitter.warn_of(index));
        if let Some(at) = pull_at {
            // Without a thread for the timer there is no warning, and the lead does not grow.
            self.timer = self.timer.take().or_else(|| Timer::new().ok());
            self.timer.iter_mut().for_each(|timer| timer.set(at, cx.waker()));
        }
        Ok(flow)
    }
}

impl<T: Send + 'static> Drop for QueueReader<T> {
    fn drop(&mut self) {
        let leftovers = self.splitter.edit(|state| {
            state.leave_out(self.index);
            let queue = &mut state.queues[self.index];
            queue.dropped = true;
            let own = (std::mem::take(&mut queue.items), queue.waker.take());
            let is_last = state.queues.iter().all(|queue| queue.dropped);
            (own, state.feed.take_if(|_| is_last))
        });
        discard(leftovers);
    }
}
