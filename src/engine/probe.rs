//! Keeps the time of a node that is watched from its start. Other nodes have no probe at all.
//!
//! A source, a `sync` step and a shape run inside their consumer's pull, and pull their own input
//! inside that. So a probe takes the time of the probes that run within it off its own.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use super::cpu::{Spent, Stretch};
use super::metrics::Phase;
use super::{Chunk, Demand, Flow, Meter, Pull, Pulled, Role, Sampler, wake_fn};

/// What the pulls within a timed pull have taken.
#[derive(Clone, Copy, Default)]
struct Inner {
    wall: Duration,
    /// Set if the timed pull is examined.
    spent: Option<Spent>,
}

thread_local! {
    /// Set while this thread is in a timed pull.
    static INNER: Cell<Option<Inner>> = const { Cell::new(None) };
}

/// Puts the outer pull's record back, even after a panic.
struct Outer(Option<Inner>);

impl Drop for Outer {
    fn drop(&mut self) {
        INNER.set(self.0);
    }
}

pub(super) struct Probe {
    meter: Arc<Meter>,
    /// The node has workers, which account for their own time.
    pooled: bool,
    sampler: Sampler,
    /// When the last sampled pull began.
    sampled_at: Instant,
    /// The time since the last pull is on the clock.
    timing_gap: bool,
    /// The consumer's waker, and the one that stands for it.
    wakers: (Waker, Waker),
    /// The waker has been called since the last pull began.
    woken: Arc<AtomicBool>,
}

pub(super) struct Probed<P: ?Sized> {
    node: Box<P>,
    probe: Probe,
}

impl Probe {
    /// `None` if the node is not watched, or has a probe already.
    pub(super) fn new(meter: &Arc<Meter>) -> Option<Self> {
        let now = meter.is_watched().then(Instant::now)?;
        meter.note(|usage| usage.pulls.open(now).then(|| usage.touch(now)))?;
        let mut probe = Self {
            meter: meter.clone(),
            pooled: meter.note(|usage| usage.workers.is_kept()),
            sampler: Sampler::default(),
            sampled_at: now,
            timing_gap: true,
            wakers: (Waker::noop().clone(), Waker::noop().clone()),
            woken: Arc::default(),
        };
        probe.sampler.switch(true);
        probe.relay(Waker::noop());
        Some(probe)
    }

    pub(super) fn on<P: ?Sized>(self, node: Box<P>) -> Probed<P> {
        Probed { node, probe: self }
    }

    /// Makes a waker that ends a wait in the books, and then calls `consumer`.
    #[cold]
    fn relay(&mut self, consumer: &Waker) {
        let (meter, woken, next) = (self.meter.clone(), self.woken.clone(), consumer.clone());
        let relay = wake_fn(move || {
            meter.note(|usage| {
                woken.store(true, Relaxed);
                if usage.pulls.is_waiting() {
                    usage.pulls.change(Instant::now(), Some(Phase::Ready), 1.0);
                }
            });
            next.wake_by_ref();
        });
        self.wakers = (consumer.clone(), relay);
    }

    #[inline]
    fn pull(
        &mut self,
        cx: &Context<'_>,
        mut pull: impl FnMut(&mut Context<'_>) -> Pulled,
    ) -> Pulled {
        if !self.wakers.0.will_wake(cx.waker()) {
            self.relay(cx.waker());
        }
        self.woken.store(false, Relaxed);
        let sampled = self.sampler.is_due();
        if sampled || self.timing_gap || INNER.get().is_some() {
            return self.pull_timed(sampled, &mut pull);
        }
        let pulled = pull(&mut Context::from_waker(&self.wakers.1));
        if !matches!(pulled, Ok(Flow::More)) {
            self.rest(Instant::now(), pulled, None);
        }
        pulled
    }

    #[inline(never)]
    fn pull_timed(
        &mut self,
        sampled: bool,
        pull: &mut dyn FnMut(&mut Context<'_>) -> Pulled,
    ) -> Pulled {
        let (entered, meter) = (Instant::now(), &*self.meter);
        if sampled || self.timing_gap {
            let phase = if sampled { Phase::Pulled } else { Phase::Unseen };
            meter.note(|usage| usage.pulls.change(entered, Some(phase), 1.0));
        }
        let (mut outer, finished) = (Outer(INNER.get()), meter.finished.get());
        let inline = sampled && meter.profile.role != Role::Source && !self.pooled;
        let examined =
            outer.0.is_some_and(|outer| outer.spent.is_some()) || inline && meter.examines(entered);
        let stretch = examined.then(|| Stretch::start(true)).flatten();
        INNER.set(
            sampled.then(|| Inner { spent: examined.then(Spent::default), ..Inner::default() }),
        );

        // The time that it takes to examine is nobody's.
        let began = if examined { Instant::now() } else { entered };
        let pulled = pull(&mut Context::from_waker(&self.wakers.1));
        let ended = Instant::now();
        let spent = stretch.map(Stretch::end);
        let left = if examined { Instant::now() } else { ended };

        if let Some(outer) = &mut outer.0 {
            outer.wall += left - entered;
            outer.spent.iter_mut().zip(spent).for_each(|(sum, spent)| *sum += spent);
        }
        let sample = INNER.get().map(|inner| {
            let (own, weight) = ((ended - began).saturating_sub(inner.wall), self.sampler.weight());
            self.sampler.space_out((ended - self.sampled_at) / weight);
            self.sampled_at = ended;
            if let Some((spent, inner)) = spent.zip(inner.spent).filter(|_| inline) {
                meter.add_cpu(spent - inner);
            }
            // A worker step times its items by itself.
            let items = u32::try_from(meter.finished.get() - finished).unwrap_or(u32::MAX);
            if inline && items > 0 && !matches!(meter.profile.role, Role::Work(_)) {
                meter.add_samples(std::iter::once((own / items, items.saturating_mul(weight))));
            }
            (own, inner.wall, f64::from(weight))
        });
        self.timing_gap = false;
        if sampled || !matches!(pulled, Ok(Flow::More)) {
            self.rest(left, pulled, sample);
        }
        pulled
    }

    /// Starts the clock on the time until the next pull. A `sample` is the last pull's own time,
    /// its inner time, and its weight. Every wait is timed, so it stands only for itself.
    fn rest(&mut self, now: Instant, pulled: Pulled, sample: Option<(Duration, Duration, f64)>) {
        let (own, inner, weight) = sample.unwrap_or_default();
        self.timing_gap = true;
        self.meter.note_move(now, |usage| {
            usage.pulls.working += own.as_secs_f64() * weight;
            usage.pulls.starved += inner.as_secs_f64() * weight;
            let (next, weight) = match pulled {
                Ok(Flow::More) => (Some(Phase::Ready), weight),
                Ok(Flow::Wait) if self.woken.load(Relaxed) => (Some(Phase::Ready), 1.0),
                Ok(Flow::Wait) => (Some(Phase::Waiting { own: self.meter.has_work() }), 1.0),
                Ok(Flow::End) | Err(_) => (None, 1.0),
            };
            usage.pulls.change(now, next, weight);
        });
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        let now = Instant::now();
        self.meter.note(|usage| usage.end_pulls(now));
    }
}

impl<T, P: Pull<T> + ?Sized> Pull<T> for Probed<P> {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<T>, demand: Demand) -> Pulled {
        self.probe.pull(cx, |cx| self.node.pull(cx, out, demand))
    }

    /// Stands for a pull that is not timed.
    fn next_now(&mut self) -> Option<T> {
        if self.probe.timing_gap || self.probe.sampler.is_next_due() {
            return None;
        }
        self.node.next_now().inspect(|_| _ = self.probe.sampler.pass(1))
    }

    fn makes_items(&self) -> bool {
        self.node.makes_items()
    }

    fn joint(&self) -> Option<&dyn Any> {
        self.node.joint()
    }
}
