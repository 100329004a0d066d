//! One input, dealt out to several bounded queues.
//!
//! It has no task of its own: whichever consumer runs dry pulls for all.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use crate::Result;
use crate::engine::{
    BoxPull, Chunk, Demand, Flow, MAX_CHUNK, Mutex, MutexGuard, Pull, Pulled, StepContext, Stopped,
    Timer, Window, catch, discard, wake_fn,
};

/// How long a queue may hold up the others unread before a warning names it.
const NEGLECT: Duration = Duration::from_secs(3);

/// Empties the items into the queues. A queue whose consumer has left is `None`.
pub(crate) type Deal<T> =
    Box<dyn FnMut(&mut Chunk<T>, &mut [Option<Chunk<T>>]) -> Result<()> + Send>;

pub(crate) fn copy_to_all<T: Clone>(
    items: &mut Chunk<T>,
    queues: &mut [Option<Chunk<T>>],
) -> Result<()> {
    let mut queues = queues.iter_mut().flatten();
    let first = queues.next();
    queues.for_each(|queue| queue.extend(items.iter().cloned()));
    first.map(|queue| queue.take_all(items));
    Ok(())
}

pub(crate) struct Splitter<T> {
    state: Mutex<State<T>>,
    stir: Waker,
    complain: Waker,
}

struct State<T> {
    /// `None` while somebody pulls.
    feed: Option<Feed<T>>,
    context: Option<StepContext>,
    stirred: bool,
    ended: bool,
    queues: Vec<Queue<T>>,
    window: Window,
    /// In lockstep, the items that have been dealt and not retired. These fill the window.
    outstanding: Option<usize>,
    /// Set while the warning's timer is.
    timer: Option<Timer>,
}

struct Feed<T> {
    /// `None` before it is connected, and after its end.
    upstream: Option<BoxPull<T>>,
    deal: Deal<T>,
    items: Chunk<T>,
    dealt: Vec<Option<Chunk<T>>>,
}

struct Queue<T> {
    name: Arc<str>,
    items: Chunk<T>,
    lent: usize,
    waker: Option<Waker>,
    gone: bool,
    /// When it was last pulled; `None` once it has been warned of.
    read_at: Option<Instant>,
}

impl<T: Send + 'static> Splitter<T> {
    /// The fullest queue sets the pace.
    pub(crate) fn new(names: Vec<Arc<str>>, window: Window, deal: Deal<T>) -> Arc<Self> {
        let dealt = names.iter().map(|_| Some(Chunk::new())).collect();
        let queue = |name| Queue {
            name,
            items: Chunk::new(),
            lent: 0,
            waker: None,
            gone: false,
            read_at: None,
        };
        let state = State {
            feed: Some(Feed { upstream: None, deal, items: Chunk::new(), dealt }),
            context: None,
            stirred: true,
            ended: false,
            queues: names.into_iter().map(queue).collect(),
            window,
            outstanding: None,
            timer: None,
        };
        Arc::new_cyclic(|this: &std::sync::Weak<Self>| {
            let on_wake = |f: fn(&Self)| {
                let this = this.clone();
                wake_fn(move || this.upgrade().iter().for_each(|this| f(this)))
            };
            let stir = on_wake(|this| this.edit(|state| state.stirred = true));
            Self { state: Mutex::new(state), stir, complain: on_wake(Self::complain) }
        })
    }

    /// Queues whose items fill the window until they are [retired](Self::retire).
    pub(crate) fn in_lockstep(queues: usize, window: Window, deal: Deal<T>) -> Arc<Self> {
        let this = Self::new(vec!["".into(); queues], window, deal);
        this.state.lock().outstanding = Some(0);
        this
    }

    /// Errors in dealing are those of `context`.
    pub(crate) fn connect(&self, upstream: BoxPull<T>, context: StepContext) {
        self.edit(|state| {
            state.queues.iter_mut().for_each(|queue| queue.read_at = Some(Instant::now()));
            state.context = Some(context);
            state.feed.iter_mut().zip([upstream]).for_each(|(feed, up)| feed.upstream = Some(up));
        });
    }

    pub(crate) fn tap(self: &Arc<Self>, index: usize) -> Tap<T> {
        Tap { splitter: self.clone(), index }
    }

    pub(crate) fn retire(&self, items: usize) {
        if items > 0 {
            self.edit(|state| state.outstanding = state.outstanding.map(|held| held - items));
        }
    }

    /// Leaves a queue out from now on. Says whether that was the last.
    pub(crate) fn leave(&self, index: usize) -> bool {
        let (leftovers, last) = self.edit(|state| {
            let queue = &mut state.queues[index];
            (queue.gone, queue.lent, queue.waker) = (true, 0, None);
            let items = std::mem::take(&mut queue.items);
            let last = state.queues.iter().all(|queue| queue.gone);
            ((items, state.feed.take_if(|_| last), state.timer.take_if(|_| last)), last)
        });
        discard(leftovers);
        last
    }

    fn edit<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        Self::release(state);
        result
    }

    /// Unlocks, and wakes the consumers that can get on.
    fn release(mut state: MutexGuard<'_, State<T>>) {
        // A wake-up for a sliver of room would cost more than the items that fit into it.
        let worth = (state.window.size() / 4).min(MAX_CHUNK) / 16 * 16;
        let all = state.ended || state.can_pull() && state.room() > worth;
        let due = state.queues.iter_mut().filter(|queue| all || !queue.items.is_empty());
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
    ) -> Pulled {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.window.adapt(now);
        let queue = &mut state.queues[index];
        (queue.lent, queue.waker, queue.read_at) = (0, None, Some(now));
        if state.queues[index].items.is_empty() && state.can_pull() && state.room() > 0 {
            state = self.feed(state)?;
        }
        state.context.iter().try_for_each(|context| context.scope.check())?;

        let loan = demand.with_spare().min(state.window.size() / 4);
        let queue = &mut state.queues[index];
        if queue.gone {
            return Err(Stopped);
        }
        queue.lent =
            out.take_from(&mut queue.items, loan.max(demand.want)).saturating_sub(demand.want);
        let flow = if !queue.items.is_empty() {
            Flow::More
        } else if state.ended {
            Flow::End
        } else if state.queues[index].lent > 0 || state.can_pull() && state.room() > 0 {
            Flow::More
        } else {
            state.queues[index].waker = Some(cx.waker().clone());
            if state.outstanding.is_none() && state.timer.is_none() && state.room() == 0 {
                // Without a thread for the clock there is no warning, and nothing worse.
                state.timer = Timer::new().ok();
                state.timer.iter_mut().for_each(|timer| timer.set(now + NEGLECT, &self.complain));
            }
            Flow::Wait
        };
        Self::release(state);
        Ok(flow)
    }

    /// Pulls and deals once, with the lock released meanwhile.
    fn feed<'a>(
        &'a self,
        mut state: MutexGuard<'a, State<T>>,
    ) -> Result<MutexGuard<'a, State<T>>, Stopped> {
        let (Some(context), Some(mut feed)) = (state.context.clone(), state.feed.take()) else {
            return Ok(state);
        };
        state.stirred = false;
        for (dealt, _) in feed.dealt.iter_mut().zip(&state.queues).filter(|(_, queue)| queue.gone) {
            *dealt = None;
        }
        let demand = Demand {
            greedy: !state.window.is_fixed(),
            ..Demand::exactly(state.room().min(MAX_CHUNK))
        };
        drop(state);

        let (flow, count) = feed.pull(&context, &self.stir, demand)?;

        let mut state = self.state.lock();
        for (queue, dealt) in
            state.queues.iter_mut().zip(&mut feed.dealt).filter(|(queue, _)| !queue.gone)
        {
            dealt.iter_mut().for_each(|dealt| _ = queue.items.take_all(dealt));
        }
        if state.queues.iter().zip(&feed.dealt).any(|(queue, dealt)| queue.gone && dealt.is_some())
        {
            let gone: Vec<_> = feed.dealt.iter_mut().flatten().map(std::mem::take).collect();
            drop(state);
            discard(gone);
            state = self.state.lock();
        }
        state.window.pass(count);
        state.outstanding = state.outstanding.map(|held| held + count);
        state.stirred |= flow == Flow::More;
        state.ended = flow == Flow::End;
        state.feed = Some(feed);
        Ok(state)
    }

    fn complain(&self) {
        let mut state = self.state.lock();
        let (now, size) = (Instant::now(), state.window.size());
        let held_up = state.room() == 0
            && !state.ended
            && state.queues.iter().any(|queue| queue.waker.is_some());
        let mut neglected = Vec::new();
        let mut unsure = false;
        for queue in state
            .queues
            .iter_mut()
            .filter(|queue| held_up && queue.items.len() + queue.lent >= size)
        {
            if queue.read_at.take_if(|at| now - *at >= NEGLECT).is_some() {
                neglected.push(queue.name.clone());
            }
            unsure |= queue.read_at.is_some();
        }
        match &mut state.timer {
            Some(timer) if unsure => timer.set(now + NEGLECT / 3, &self.complain),
            timer => *timer = None,
        }
        let context = state.context.clone();
        drop(state);
        for (context, branch) in context.iter().cycle().zip(&neglected) {
            context.env.in_span(|| {
                tracing::warn!(
                    target: "pipeln", branch = &**branch,
                    "branch `{branch}` is not being read, and holds up the others; read or drop it"
                );
            });
        }
    }
}

impl<T> State<T> {
    fn can_pull(&self) -> bool {
        self.stirred && self.feed.as_ref().is_some_and(|feed| feed.upstream.is_some())
    }

    fn room(&self) -> usize {
        let fullest = || self.queues.iter().map(|queue| queue.items.len() + queue.lent).max();
        self.window.size().saturating_sub(self.outstanding.or_else(fullest).unwrap_or(0))
    }
}

impl<T> Feed<T> {
    fn pull(
        &mut self,
        context: &StepContext,
        stir: &Waker,
        demand: Demand,
    ) -> Result<(Flow, usize), Stopped> {
        let pulled = catch(|| {
            let Some(upstream) = &mut self.upstream else { return Ok(Err(Stopped)) };
            let flow = upstream.pull(&mut Context::from_waker(stir), &mut self.items, demand);
            let count = self.items.len();
            if flow.is_ok() {
                (self.deal)(&mut self.items, &mut self.dealt)?;
            }
            self.upstream.take_if(|_| flow == Ok(Flow::End));
            Ok(flow.map(|flow| (flow, count)))
        });
        pulled.flatten().unwrap_or_else(|error| Err(context.fail(error)))
    }
}

/// One consumer's end of a splitter. Dropping it leaves its queue out.
pub(crate) struct Tap<T: Send + 'static> {
    splitter: Arc<Splitter<T>>,
    index: usize,
}

impl<T: Send + 'static> Pull<T> for Tap<T> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        self.splitter.pull(self.index, cx, out, demand)
    }
}

impl<T: Send + 'static> Drop for Tap<T> {
    fn drop(&mut self) {
        self.splitter.leave(self.index);
    }
}
